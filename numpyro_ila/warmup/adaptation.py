"""Warm-up: when to refit the preconditioner, and how far to lower the step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.interface import LowRank, Preconditioner
from numpyro_ila.geometry.window import Window, empty_window, record, refit
from numpyro_ila.jax_tools.control_flow import select, when
from numpyro_ila.options import Settings
from numpyro_ila.step import bias
from numpyro_ila.step.size import identity_step_size
from numpyro_ila.step.theta import Transition
from numpyro_ila.target import Point, Target

# Fractions of warm-up. What follows the last window tunes the step alone.
_WINDOW_ENDS = (0.02, 0.04, 0.08, 0.14, 0.22, 0.36, 0.65)
_BURN_IN = 0.14
_MIN_WINDOW = 10
_TARGET_ACCEPTANCE = 0.65
#: The relative error of a variance that θ ≠ ½ may cause.
_THETA_BIAS = 0.05
#: The most that one step counts for. Without a cap, rare errors make the step vary between seeds.
_MAX_LOAD = 10


class AdaptState(NamedTuple):
    step_size: Array
    preconditioner: Preconditioner
    #: A diagonal estimate of Lᵀ H L.
    curvature: Array
    #: The sd of each coordinate under the Gaussian that these two describe.
    scale: Array
    #: Estimates of m and M, the extreme eigenvalues of Lᵀ H L.
    extremes: Array
    num_warmup: Array
    #: The step that would just meet the error target. It may lie above ĥ.
    tolerable_step: Array
    #: The first step size, which warm-up never exceeds.
    max_step: Array
    steps_since_refit: Array
    roughness: bias.Roughness
    window: Window


def refits(settings: Settings) -> bool:
    return settings.adapt_preconditioner and settings.kind != "fixed"


def adapts(settings: Settings) -> bool:
    return settings.adapt_step_size or refits(settings)


def start_adaptation(
    settings: Settings,
    step_size: Array,
    preconditioner: Preconditioner,
    curvature: Array,
    extremes: Array,
    num_warmup: Array,
) -> AdaptState:
    zero = jnp.zeros_like(step_size)
    return AdaptState(
        step_size=step_size,
        preconditioner=preconditioner,
        curvature=curvature,
        scale=jnp.sqrt(preconditioner.variances(1 / curvature)),
        extremes=extremes,
        num_warmup=num_warmup,
        tolerable_step=step_size,
        max_step=step_size,
        steps_since_refit=zero,
        roughness=bias.no_roughness(curvature),
        window=empty_window(preconditioner, curvature, refits(settings)),
    )


def is_burning_in(state: AdaptState, i: Array) -> Array:
    return i < _BURN_IN * state.num_warmup


def _ceiling(settings: Settings, state: AdaptState) -> Array:
    """The largest step worth taking even on a Gaussian."""
    m, M = state.extremes
    ceiling = state.max_step
    if settings.kind == "low_rank" and settings.step_size is None:
        # ĥ fits the widest direction. Beyond this step the stiffest one's spread mixes slower.
        balanced = identity_step_size(settings.theta) * jnp.sqrt(2 / (m * M))
        ceiling = jnp.minimum(ceiling, balanced)
    if settings.theta != 0.5 and not settings.adjusted:
        ceiling = jnp.minimum(ceiling, 2 * _THETA_BIAS / (abs(settings.theta - 0.5) * M))
    return ceiling


def _with_tolerable_step(settings: Settings, state: AdaptState, tolerable: Array) -> AdaptState:
    ceiling = _ceiling(settings, state)
    # A chain that cannot move at any step must not drive it to zero.
    tolerable = jnp.clip(tolerable, 1e-12 * ceiling, 4 * ceiling)
    return state._replace(step_size=jnp.minimum(tolerable, ceiling), tolerable_step=tolerable)


def _tune_step(
    settings: Settings, state: AdaptState, i: Array, step: Transition, roughness: bias.Roughness
) -> AdaptState:
    """Average load / hᵖ, where a load of 1 is on target and grows as hᵖ, and solve for h."""
    h, burning_in = state.step_size, is_burning_in(state, i)
    count = state.steps_since_refit + 1
    rate = jnp.where(burning_in, 0.25, 1.2 / (count + 5))
    sums = state.roughness
    if settings.adjusted:
        load, power = (1 - step.accept_prob) / (1 - _TARGET_ACCEPTANCE), 1.0
        load = jnp.where(burning_in, load**3, load)
    else:
        memory = jnp.clip(i / 4, 4, 200).astype(h.dtype)
        sums = jax.tree.map(lambda old, new: old + (new - old) / memory, sums, roughness)
        # On the way down from a far start, errors are judged against the fall in energy.
        fall = step.start.point.energy - step.end.point.energy
        allowance = jnp.where(burning_in, 0.1 * jnp.maximum(fall, 0), 0) ** 2
        load = bias.worst_error(roughness.energy_error, sums)
        load = jnp.minimum(load / (bias.ERROR_TARGET + allowance), _MAX_LOAD)
        load, power = jnp.where(step.diverging, _MAX_LOAD, load), 2.0
    relative = load * (state.tolerable_step / h) ** power
    tolerable = state.tolerable_step * (1 - rate + rate * relative) ** (-1 / power)
    return _with_tolerable_step(settings, state, tolerable)._replace(
        steps_since_refit=jnp.where(burning_in, 0, count), roughness=sums
    )


def _end_window(
    settings: Settings, state: AdaptState, target: Target, point: Point, key: Array
) -> tuple[AdaptState, Array]:
    old = state.preconditioner
    new = refit(old, state.window)
    num_grads = jnp.zeros((), jnp.int32)
    if isinstance(new, LowRank) and isinstance(old, LowRank):
        lanczos_cost = new.lanczos_cost
        # One point's Hessian can be flat by chance, so it may not widen much beyond what is known.
        flattest = jnp.minimum(0.1, jnp.max(old.stretch) ** -2)

        def renew(carry: tuple[LowRank, Array, Array]) -> tuple[LowRank, Array, Array]:
            fitted = carry[0].renew_directions(target, point.x, key, flattest)[0]
            return (
                fitted,
                fitted.extreme_eigenvalues(target, point.x, key),
                carry[2] + 2 * lanczos_cost,
            )

        # Directions found under a scale that was far off no longer mean much.
        outdated = jnp.max(jnp.abs(jnp.log(new.scale / old.scale))) > 0.7
        new, extremes, num_grads = when(outdated, renew, (new, state.extremes, num_grads))
        state = state._replace(extremes=extremes)
    scale = jnp.sqrt(new.variances(1 / state.curvature))
    sound = jnp.all(jnp.isfinite(scale) & (scale > 0))
    new, scale = select(sound, (new, scale), (old, state.scale))
    if settings.adapt_step_size and not settings.adjusted:
        # Keep the length of a move in the rough coordinates, whatever their new scale.
        weights = state.roughness.by_coordinate
        shrinkage = weights @ jnp.log(state.scale / scale) / jnp.sum(weights)
        tolerable = state.tolerable_step * jnp.exp(2 * jnp.maximum(jnp.nan_to_num(shrinkage), 0))
        state = _with_tolerable_step(settings, state, tolerable)
    state = state._replace(
        preconditioner=new,
        scale=scale,
        steps_since_refit=jnp.zeros_like(state.steps_since_refit),
        window=jax.tree.map(jnp.zeros_like, state.window),
    )
    return state, num_grads


def adapt(
    settings: Settings,
    state: AdaptState,
    i: Array,
    step: Transition,
    roughness: bias.Roughness,
    target: Target,
    key: Array,
) -> tuple[AdaptState, Array]:
    """Learn from warm-up step ``i``. Also return the gradients that this took."""
    num_grads = jnp.zeros((), jnp.int32)
    if settings.adapt_step_size:
        state = _tune_step(settings, state, i, step, roughness)
    if not refits(settings):
        return state, num_grads
    move = jnp.stack([step.end.delta, step.end.pulled - step.start.pulled])
    state = state._replace(window=record(state.window, state.preconditioner, move))
    ends = (jnp.array(_WINDOW_ENDS) * state.num_warmup).astype(i.dtype)
    return when(
        jnp.any(i + 1 == ends) & (state.window.length >= _MIN_WINDOW),
        lambda carry: _end_window(settings, carry[0], target, step.end.point, key),
        (state, num_grads),
    )
