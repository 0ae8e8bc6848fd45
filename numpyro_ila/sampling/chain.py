"""The transition: makes a draw, tunes the step during warm-up, and updates the monitor."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.arrays import namespace, take
from numpyro_ila.jax_tools.control_flow import select, strongly_typed, when
from numpyro_ila.model.expansion import DRAWS_PER_BATCH
from numpyro_ila.options import Options
from numpyro_ila.sampling.monitor import Monitor, observe
from numpyro_ila.sampling.state import Cursor, Fitted, History, ILAState, key_mark
from numpyro_ila.step import bias, lengths
from numpyro_ila.step.draw import Draw, DrawSettings, take_draw
from numpyro_ila.step.frame import Frame
from numpyro_ila.step.tuning import tune
from numpyro_ila.target import Point, flatten, unflattener
from numpyro_ila.transforms.mapped import Mapped, ModelFunctions
from numpyro_ila.transforms.target import FAR

#: New data under an old key show only as a run of rejections. This many prompt a fresh look.
_RECHECK_EVERY = 25
#: The weight of each draw that tunes the step, in the origin of the monitor's sums.
CENTRE_RATE = 0.05


def advance(
    options: Options, model: ModelFunctions, state: ILAState, may_resume: bool = True
) -> ILAState:
    """Make one draw.

    :param may_resume: whether the user may have changed the state or the data since the last draw.
        If not, the inverse of the transforms is not compiled.
    """
    search, monitor, cursor = state.history
    resumed = key_mark(state.rng_key) != cursor.key_mark if may_resume else None
    fitted = _with_unused_checked(model, state, resumed)
    options = fitted.kind.narrow(options)
    adapt_state = state.adapt_state
    if options.adjusted != "auto":
        adapt_state = adapt_state._replace(adjusted=jnp.asarray(options.adjusted))

    target = Mapped(model, fitted.transforms)
    start = _current_point(target, state, resumed)
    resumed = jnp.zeros((), bool) if resumed is None else resumed
    is_stuck = cursor.draws_in_place % _RECHECK_EVERY == _RECHECK_EVERY - 1
    frame = Frame.at(target.__call__, fitted.preconditioner, fitted.curvature, start)
    draw = take_draw(
        options,
        frame,
        stale=resumed | cursor.stale | is_stuck,
        settings=draw_settings(
            options, fitted, adapt_state.step_size, adapt_state.adjusted, state.i
        ),
        carry=cursor.carry,
        key=state.rng_key,
        modes=fitted.modes,
    )
    move = draw.move
    moved = jnp.any(move.end.point.x != start.x)

    moves = take(move, None)
    roughness, error_slope = bias.measure(
        fitted.preconditioner,
        fitted.curvature,
        fitted.scale,
        draw.start.pulled,
        moves,
        cursor.error_slope,
    )
    restart = resumed | (state.i == fitted.num_warmup)
    monitor = _prepared(monitor, state, start, draw, restart)
    monitor = _observed(monitor, fitted, draw, moved, roughness)
    if options.adapt_step_size:
        tuned = tune(
            options,
            fitted.tuning,
            adapt_state.adjusted,
            moves,
            roughness.energy_error,
            monitor.roughness,
        )
        is_tuning = state.i < fitted.num_tuning
        fitted = fitted._replace(tuning=select(is_tuning, tuned, fitted.tuning))
        step_size = jnp.where(is_tuning, tuned.step_size, adapt_state.step_size)
        adapt_state = adapt_state._replace(step_size=step_size)
    fitted, has_new_batch = _with_next_batch(fitted, state.i + 1, draw.key)

    mean_accept_prob = jnp.where(restart, 0, state.mean_accept_prob)
    mean_accept_prob += (move.accept_prob - mean_accept_prob) / monitor.num_draws
    cursor = Cursor(
        point=move.end.point._replace(original=None),
        stale=has_new_batch,
        key_mark=key_mark(draw.key),
        draws_in_place=jnp.where(moved, 0, cursor.draws_in_place + draw.num_moves.clip(max=1)),
        carry=move.carry,
        error_slope=error_slope,
    )
    state = _showing(state, move.end.point.in_model)._replace(
        i=state.i + 1,
        diverging=move.diverging | move.edge.is_nan,
        num_grad_evals=move.num_grads,
        solver_residual=move.residual,
        energy_error=move.energy_error,
        accept_prob=move.accept_prob,
        adapt_state=adapt_state.with_fitted(fitted),
        rng_key=draw.key,
        energy=move.hamiltonian,
        mean_accept_prob=mean_accept_prob,
        num_steps=draw.num_steps,
    )
    return strongly_typed(state.with_history(History(search, monitor, cursor)))


def draw_settings(
    options: Options, fitted: Fitted, h: Array, exact: Array, i: Array
) -> DrawSettings:
    """Choose the next draw's moves. Warm-up makes only enough to tune the step size.

    This works in NumPy and in JAX. ``h`` is the step size, and ``i`` counts the draws so far.
    """
    xp = namespace(h)
    no_retries = xp.zeros((), xp.int32)
    if not options.adapt_step_size:
        steps = xp.full_like(h, options.steps_per_draw or 1)
        return DrawSettings(
            step_size=h,
            exact=exact,
            steps_per_move=steps,
            moves_per_draw=fitted.moves_per_draw,
            retries=no_retries,
        )
    is_warming_up = i < fitted.num_warmup
    steps = lengths.steps_per_move(h, options.theta, fitted.width, fitted.curvature)
    extremes = fitted.extremes / xp.stack([fitted.width**2, xp.ones_like(h)])
    theta_steps = lengths.theta_steps_per_draw(h, options.theta, extremes)
    moves = xp.minimum(
        fitted.moves_per_draw * xp.where(exact, 1, theta_steps),
        lengths.MAX_STEPS_PER_DRAW / xp.where(exact, steps, 1),
    )
    may_retry = exact & (options.steps_per_draw is None)
    return DrawSettings(
        step_size=h,
        exact=exact,
        steps_per_move=steps,
        moves_per_draw=xp.where(is_warming_up, i < fitted.num_tuning, moves),
        retries=xp.where(may_retry, lengths.affordable_retries(moves * steps), no_retries),
    )


def _with_unused_checked(model: ModelFunctions, state: ILAState, resumed: Array | None) -> Fitted:
    """Stop treating coordinates as unused if new data have made the model read them."""
    fitted = state.fitted
    if fitted.transforms.unused is None or resumed is None:
        return fitted

    def evaluate(z: Array) -> Point:
        return model.evaluate(z, jnp.ones((), jnp.int32))

    def still_unused(unused: Array) -> Array:
        z = flatten(state.z)
        flat = unused & (evaluate(z).grad == 0)
        shifted = z + jnp.array([[0], [FAR], [-FAR]], z.dtype) * flat
        return flat & (jnp.ptp(jax.lax.map(lambda y: evaluate(y).energy, shifted)) == 0)

    unused = when(resumed, still_unused, fitted.transforms.unused)
    return fitted._replace(transforms=fitted.transforms._replace(unused=unused))


def _with_next_batch(fitted: Fitted, i: Array, key: Array) -> tuple[Fitted, Array]:
    """Move a subsampled plate on to its next batch. Also return whether the batch is new."""
    if fitted.expansion is None:
        return fitted, jnp.zeros((), bool)
    is_due = i % DRAWS_PER_BATCH == 0
    expansion = when(is_due, lambda old: old.renewed(jax.random.fold_in(key, 2)), fitted.expansion)
    return fitted._replace(expansion=expansion), is_due


def _showing(state: ILAState, point: Point) -> ILAState:
    """Set the state's public fields from a point in the model's coordinates."""
    unflatten = unflattener(state.z)
    return state._replace(
        z=unflatten(point.x),
        z_grad=unflatten(point.grad),
        potential_energy=point.energy + state.fitted.energy_offset,
    )


def refreshed(model: ModelFunctions, state: ILAState) -> ILAState:
    """Re-evaluate the state at its position z, which stays exactly as it is."""
    target = Mapped(model, state.fitted.transforms)
    z = flatten(state.z)
    point = target(target.inverse(z))
    cursor = state.cursor._replace(point=point._replace(original=None))
    state = _showing(state, point.in_model._replace(x=z))
    return state.with_history(state.history._replace(cursor=cursor))


def _current_point(target: Mapped, state: ILAState, resumed: Array | None) -> Point:
    """Return where the draw starts.

    A resumed run starts from z, which the user may have changed.
    """
    stored = state.cursor.point
    z = flatten(state.z)
    x = stored.x if resumed is None else jnp.where(resumed, z, stored.x)
    if target.transforms.is_empty:
        return stored._replace(x=x)
    energy = state.potential_energy - state.fitted.energy_offset
    original = Point(x=z, energy=energy, grad=flatten(state.z_grad))
    if resumed is not None:
        x = when(resumed, target.inverse, x)
    return stored._replace(x=x, original=original)


def _prepared(
    monitor: Monitor, state: ILAState, start: Point, draw: Draw, restart: Array
) -> Monitor:
    """Reset the monitor at the start of a run, and recentre it while the step is being tuned."""
    fitted = state.fitted
    rate = jnp.where(state.i < fitted.num_tuning, CENTRE_RATE, 0).astype(start.x.dtype)
    monitor = monitor._replace(centre=monitor.centre + rate * (start.x - monitor.centre))
    if monitor.batch_noise is not None:
        # If the batch is new, two have now given the gradient at the same point.
        gap = _force(fitted, draw.first_grad - state.cursor.point.grad) / fitted.scale
        noise = jnp.where(state.i % DRAWS_PER_BATCH == 0, gap**2 / 2, 0)
        monitor = monitor._replace(batch_noise=monitor.batch_noise + DRAWS_PER_BATCH * noise)
    return select(restart, monitor.emptied(start.x), monitor)


def _force(fitted: Fitted, grad: Array) -> Array:
    return fitted.preconditioner.push(fitted.preconditioner.pull(grad) / fitted.curvature)


def _observed(
    monitor: Monitor, fitted: Fitted, draw: Draw, moved: Array, roughness: bias.Roughness
) -> Monitor:
    end = draw.move.end
    if fitted.modes is None:
        force = fitted.preconditioner.push(end.pulled / fitted.curvature)
    else:
        force = _force(fitted, end.point.grad)
        logs = fitted.modes.log_responsibilities(end.point.x)
        monitor = monitor._replace(visits=monitor.visits + (jnp.arange(logs.size) == logs.argmax()))
    return observe(
        monitor, take(draw.move, None), moved[None], roughness, force[None], fitted.scale
    )
