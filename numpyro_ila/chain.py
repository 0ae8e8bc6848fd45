"""One draw: move, then adapt or observe. Pure JAX."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.chain_state import Cursor, ILAState, key_mark
from numpyro_ila.coordinates import Coordinates
from numpyro_ila.expansion import DRAWS_PER_BATCH
from numpyro_ila.jax_tools.control_flow import select, strongly_typed, when
from numpyro_ila.options import Options
from numpyro_ila.step import bias
from numpyro_ila.step.draw import Draw, take_draw
from numpyro_ila.step.frame import Frame
from numpyro_ila.step.monitor import Monitor, observe, start_monitor
from numpyro_ila.target import Point, flatten, unflattener
from numpyro_ila.warmup.adapt_state import decided
from numpyro_ila.warmup.adaptation import Adapted, adapt, pace

#: New data under an old key show only as a run of rejections. This many prompt a fresh look.
_RECHECK_EVERY = 25
#: The weight of each warm-up draw in the origin of the monitor's sums.
_CENTRE_RATE = 0.05


def advance(options: Options, coordinates: Coordinates, state: ILAState) -> ILAState:
    options = state.adapt_state.verdict.narrow(options)
    plan, cursor = decided(options, state.adapt_state), state.cursor
    warming_up = state.i < plan.num_warmup
    resumed = key_mark(state.rng_key) != cursor.key_mark
    point, reevaluated = _current_point(options, coordinates, state, resumed)

    frame = Frame.at(coordinates.target(plan.pseudo), plan.preconditioner, plan.curvature, point)
    draw = take_draw(options, frame, pace(options, plan, state.i), cursor.carry, state.rng_key)
    roughness, error_slope = bias.measure(frame, draw, cursor.error_slope, plan.scale)

    adapted = Adapted(plan, jnp.zeros((), jnp.int32), jnp.zeros((), bool))
    if options.adapts:
        adapted = when(
            warming_up,
            lambda _: adapt(options, coordinates, plan, state.i, frame.origin, draw, roughness),
            adapted,
        )
    restart = resumed | (state.i == plan.num_warmup)
    monitor = _monitored(state, point, draw, roughness, warming_up, restart)

    move = draw.move
    mean_accept_prob = jnp.where(restart, 0, state.mean_accept_prob)
    state = state._replace(
        i=state.i + 1,
        diverging=move.diverging,
        num_grad_evals=move.num_grads + adapted.num_grads + reevaluated,
        solver_residual=move.residual,
        energy_error=move.energy_error,
        accept_prob=move.accept_prob,
        adapt_state=adapted.state,
        rng_key=draw.key,
        energy=move.hamiltonian,
        mean_accept_prob=mean_accept_prob
        + (move.accept_prob - mean_accept_prob) / monitor.num_draws,
        num_steps=draw.num_steps,
        monitor=monitor,
        cursor=Cursor(
            point=None,
            stale=adapted.recentred,
            key_mark=key_mark(draw.key),
            draws_in_place=jnp.where(jnp.any(draw.delta != 0), 0, cursor.draws_in_place + 1),
            carry=move.carry,
            error_slope=error_slope,
        ),
    )
    return strongly_typed(_with_next_batch(with_point(state, move.end.point)))


def _with_next_batch(state: ILAState) -> ILAState:
    plan, due = state.adapt_state, state.i % DRAWS_PER_BATCH == 0
    if plan.expansion is None:
        return state
    key = jax.random.fold_in(state.rng_key, 2)
    return state._replace(
        adapt_state=plan._replace(expansion=when(due, lambda e: e.renewed(key), plan.expansion)),
        cursor=state.cursor._replace(stale=state.cursor.stale | due),
    )


def with_point(state: ILAState, point: Point) -> ILAState:
    unflatten, seen, plan = unflattener(state.z), point.in_model, state.adapt_state
    return state._replace(
        z=unflatten(seen.x),
        z_grad=unflatten(seen.grad),
        potential_energy=seen.energy + plan.energy_offset,
        cursor=state.cursor._replace(point=plan.kept(point)),
    )


def evaluate_at(coordinates: Coordinates, state: ILAState, z: Array) -> Point:
    """The point at the model's flat position z, which stays exactly as it is."""
    pseudo = state.adapt_state.pseudo
    point = coordinates.target(pseudo)(coordinates.from_model(pseudo, z))
    return (
        point if point.original is None else point._replace(original=point.original._replace(x=z))
    )


def _current_point(
    options: Options, coordinates: Coordinates, state: ILAState, resumed: Array
) -> tuple[Point, Array]:
    """Where this draw sets out from, and whether that took a gradient.

    The stored point is stale under a resumed run's new data, new coordinates, or a new batch of
    rows. The first draw of an adapting warm-up leaves a far start for the search's.
    """
    cursor, plan, z = state.cursor, state.adapt_state, flatten(state.z)
    stored = Point(z, state.potential_energy - plan.energy_offset, flatten(state.z_grad))
    if cursor.point is not None:
        stored = cursor.point._replace(original=stored if plan.has_own_coordinates else None)
    first = options.adapts & (state.i == 0) & (plan.num_warmup > 0)
    start = jnp.where(first, state.search.shortcut, z)
    stuck = cursor.draws_in_place % _RECHECK_EVERY == _RECHECK_EVERY - 1
    stale = resumed | cursor.stale | stuck | jnp.any(start != z)
    return when(stale, lambda _: evaluate_at(coordinates, state, start), stored), stale


def _monitored(
    state: ILAState,
    start: Point,
    draw: Draw,
    roughness: bias.Roughness,
    warming_up: Array,
    restart: Array,
) -> Monitor:
    """The sums restart with each run. Their origin follows the chain until sampling begins."""
    monitor, plan = state.monitor, state.adapt_state
    centre = monitor.centre + jnp.where(warming_up, _CENTRE_RATE * (start.x - monitor.centre), 0)
    if monitor.batch_noise is not None and state.cursor.point is not None:
        # If the batch is new, two have now given the gradient at the same point.
        earlier = state.cursor.point.grad
        gap = plan.preconditioner.push(
            plan.preconditioner.pull(start.grad - earlier) / plan.curvature
        )
        noise = jnp.where(state.i % DRAWS_PER_BATCH == 0, (gap / plan.scale) ** 2 / 2, 0)
        monitor = monitor._replace(batch_noise=monitor.batch_noise + DRAWS_PER_BATCH * noise)
    fresh = start_monitor(centre, start.x, monitor.batch_noise is not None)
    monitor = select(restart, fresh, monitor._replace(centre=centre))
    force = plan.preconditioner.push(draw.move.end.pulled / plan.curvature)
    return observe(monitor, draw, roughness, force, plan.scale)
