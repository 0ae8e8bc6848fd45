"""One draw: move, tune the step during warm-up, and observe. Pure JAX."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.control_flow import select, strongly_typed, when
from numpyro_ila.model.expansion import DRAWS_PER_BATCH
from numpyro_ila.options import Options
from numpyro_ila.sampling.monitor import Monitor, observe, start_monitor
from numpyro_ila.sampling.state import AdaptState, Cursor, ILAState, key_mark
from numpyro_ila.sampling.tuning import tune
from numpyro_ila.step import bias, pace
from numpyro_ila.step.draw import Draw, Pace, take_draw
from numpyro_ila.step.frame import Frame
from numpyro_ila.target import Point, flatten, unflattener
from numpyro_ila.transforms.target import FAR, Mapped, ModelFunctions

#: New data under an old key show only as a run of rejections. This many prompt a fresh look.
_RECHECK_EVERY = 25
#: The weight of each warm-up draw in the origin of the monitor's sums.
_CENTRE_RATE = 0.05


def advance(options: Options, model: ModelFunctions, state: ILAState) -> ILAState:
    options, resumed = (
        state.adapt_state.kind.narrow(options),
        key_mark(state.rng_key) != state.cursor.key_mark,
    )
    plan, cursor = _resumed_plan(options, model, state, resumed), state.cursor
    target, warming_up = Mapped(model, plan.transforms), state.i < plan.num_warmup
    point, stale = _current_point(target, state, resumed)

    frame = Frame.at(target.__call__, plan.preconditioner, plan.curvature, point)
    draw = take_draw(
        options,
        frame,
        stale,
        _pace(options, plan, warming_up),
        cursor.carry,
        state.rng_key,
        plan.modes,
    )
    move, moved = draw.move, jnp.any(draw.move.end.point.x != point.x)

    roughness, error_slope = bias.measure(frame, draw, cursor.error_slope, plan.scale)
    restart = resumed | (state.i == plan.num_warmup)
    monitor = _monitored(state, point, draw, moved, roughness, warming_up, restart)
    if options.adapt_step_size:
        tuned = tune(
            options, plan.tuning, plan.adjusted, move, roughness.energy_error, monitor.roughness
        )
        tuned, step_size = select(
            warming_up, (tuned, tuned.step_size), (plan.tuning, plan.step_size)
        )
        plan = plan._replace(tuning=tuned, step_size=step_size)

    mean_accept_prob = jnp.where(restart, 0, state.mean_accept_prob)
    state = state._replace(
        i=state.i + 1,
        diverging=move.diverging,
        num_grad_evals=move.num_grads,
        solver_residual=move.residual,
        energy_error=move.energy_error,
        accept_prob=move.accept_prob,
        adapt_state=plan,
        rng_key=draw.key,
        energy=move.hamiltonian,
        mean_accept_prob=mean_accept_prob
        + (move.accept_prob - mean_accept_prob) / monitor.num_draws,
        num_steps=draw.num_steps,
        monitor=monitor,
        cursor=Cursor(
            point=point,
            stale=jnp.zeros((), bool),
            key_mark=key_mark(draw.key),
            draws_in_place=jnp.where(moved, 0, cursor.draws_in_place + 1),
            carry=move.carry,
            error_slope=error_slope,
        ),
    )
    return strongly_typed(_with_next_batch(with_point(state, move.end.point)))


def _pace(options: Options, plan: AdaptState, warming_up: Array) -> Pace:
    """The chain starts in the bulk, so warm-up needs only enough moves to tune the step."""
    h, theta = plan.step_size, options.theta
    if not options.adapt_step_size:
        return Pace(
            h, plan.adjusted, jnp.full_like(h, options.steps_per_draw or 1), plan.moves_per_draw
        )
    steps = pace.steps_per_move(h, theta, plan.width, plan.curvature)
    extremes = plan.extremes.at[0].divide(plan.width**2)
    small = jnp.where(plan.adjusted, 1, pace.theta_steps_per_draw(h, theta, extremes))
    most = pace.MAX_STEPS_PER_DRAW / jnp.where(plan.adjusted, steps, 1)
    moves = jnp.where(warming_up, 1, jnp.minimum(plan.moves_per_draw * small, most))
    return Pace(h, plan.adjusted, steps, moves)


def _resumed_plan(
    options: Options, model: ModelFunctions, state: ILAState, resumed: Array
) -> AdaptState:
    """New data may read a coordinate that was unused, even without giving it a slope."""
    plan, unused = state.adapt_state, state.adapt_state.transforms.unused
    if options.adjusted != "auto":
        plan = plan._replace(adjusted=jnp.full_like(plan.adjusted, options.adjusted))
    if unused is None:
        return plan

    def still_unused(unused: Array) -> Array:
        z = flatten(state.z)
        flat = unused & (model.evaluate(z).grad == 0)
        shifted = z + jnp.array([[0], [FAR], [-FAR]], z.dtype) * flat
        return flat & (jnp.ptp(jax.lax.map(lambda y: model.evaluate(y).energy, shifted)) == 0)

    return plan._replace(
        transforms=plan.transforms._replace(unused=when(resumed, still_unused, unused))
    )


def _with_next_batch(state: ILAState) -> ILAState:
    plan, due = state.adapt_state, state.i % DRAWS_PER_BATCH == 0
    if plan.expansion is None:
        return state
    key = jax.random.fold_in(state.rng_key, 2)
    return state._replace(
        adapt_state=plan._replace(expansion=when(due, lambda e: e.renewed(key), plan.expansion)),
        cursor=state.cursor._replace(stale=due),
    )


def with_point(state: ILAState, point: Point) -> ILAState:
    unflatten, seen = unflattener(state.z), point.in_model
    return state._replace(
        z=unflatten(seen.x),
        z_grad=unflatten(seen.grad),
        potential_energy=seen.energy + state.adapt_state.energy_offset,
        cursor=state.cursor._replace(point=point._replace(original=None)),
    )


def refreshed(model: ModelFunctions, state: ILAState) -> ILAState:
    """Evaluated anew at the model's position z, which stays exactly as it is."""
    target, z = Mapped(model, state.adapt_state.transforms), flatten(state.z)
    point = target(target.locate(z))
    return with_point(state, point._replace(original=point.in_model._replace(x=z)))


def _current_point(target: Mapped, state: ILAState, resumed: Array) -> tuple[Point, Array]:
    """Where this draw sets out from, and whether it must be evaluated anew. It must be
    under a resumed run's new data, and under a new batch of rows."""
    cursor, z, stored = state.cursor, flatten(state.z), state.cursor.point
    if not target.is_plain:
        energy = state.potential_energy - state.adapt_state.energy_offset
        stored = stored._replace(original=Point(z, energy, flatten(state.z_grad)))
    stuck = cursor.draws_in_place % _RECHECK_EVERY == _RECHECK_EVERY - 1
    x = jnp.where(resumed, z, stored.x)
    if not target.is_plain:
        x = when(resumed, target.locate, x)
    return stored._replace(x=x), resumed | cursor.stale | stuck


def _monitored(
    state: ILAState, start: Point, draw: Draw, moved: Array, roughness: bias.Roughness,
    warming_up: Array, restart: Array,
) -> Monitor:  # fmt: skip
    """The sums restart with each run. Their origin follows the chain until sampling begins."""
    monitor, plan, end = state.monitor, state.adapt_state, draw.move.end
    push, pull = plan.preconditioner.push, plan.preconditioner.pull
    centre = monitor.centre + jnp.where(warming_up, _CENTRE_RATE * (start.x - monitor.centre), 0)
    if monitor.batch_noise is not None:
        # If the batch is new, two have now given the gradient at the same point.
        gap = push(pull(draw.first_grad - state.cursor.point.grad) / plan.curvature)
        noise = jnp.where(state.i % DRAWS_PER_BATCH == 0, (gap / plan.scale) ** 2 / 2, 0)
        monitor = monitor._replace(batch_noise=monitor.batch_noise + DRAWS_PER_BATCH * noise)
    num_modes = 0 if plan.modes is None else plan.modes.shares.size
    fresh = start_monitor(centre, start.x, monitor.batch_noise is not None, num_modes)
    monitor, pulled = select(restart, fresh, monitor._replace(centre=centre)), end.pulled
    if plan.modes is not None:
        here = jnp.arange(num_modes) == plan.modes.region(end.point.x)
        monitor, pulled = monitor._replace(visits=monitor.visits + here), pull(end.point.grad)
    return observe(monitor, draw, moved, roughness, push(pulled / plan.curvature), plan.scale)
