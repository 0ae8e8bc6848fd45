"""The step size: how long a step each kind of move tolerates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.options import Options
from numpyro_ila.step import bias
from numpyro_ila.step.frame import Move
from numpyro_ila.step.size import identity_step_size

#: The share of trajectories that may be rejected for their step, and the same for single steps.
_STRAIN, _SINGLE_STEP_STRAIN = 0.11, 0.35
#: The relative error of a variance that θ ≠ ½ may cause.
_THETA_BIAS = 0.05
#: The most that one draw counts for. Without a cap, rare errors make the step vary between seeds.
_MAX_LOAD = 10
#: The weight of each draw during burn-in, when the step may have to change by many powers of ten.
_BURN_IN_RATE = 0.25
#: A chain that cannot move at any step must not drive it to zero, nor a Gaussian to infinity.
_STEP_RANGE = (1e-12, 4)


class Tuning(NamedTuple):
    #: The step that would just meet the target. It may lie above the ceiling.
    tolerable_step: Array
    #: The first step size, which warm-up never exceeds.
    max_step: Array
    #: Draws since the geometry last changed.
    age: Array
    roughness: bias.Roughness
    #: The recent share of rejections that no step would have avoided.
    blocked: Array


def start_tuning(step_size: Array, like: Array) -> Tuning:
    zero = jnp.zeros_like(step_size)
    return Tuning(step_size, step_size, zero, bias.no_roughness(like), zero)


def unbiased_step(theta: float, extremes: Array) -> Array | float:
    """The longest unadjusted step at which θ leaves a Gaussian's variances nearly right."""
    return jnp.inf if theta == 0.5 else 2 * _THETA_BIAS / (abs(theta - 0.5) * extremes[1])


def ceiling(options: Options, tuning: Tuning, extremes: Array, exact: Array) -> Array:
    """The largest step worth taking even on a Gaussian."""
    longest = for_exact = tuning.max_step
    if options.fits_preconditioner and options.step_size is None:
        for_exact = jnp.full_like(longest, identity_step_size(options.theta))
        # ĥ fits the widest direction. Beyond this step the stiffest one's spread mixes slower.
        longest = jnp.minimum(longest, for_exact * jnp.sqrt(2 / jnp.prod(extremes)))
    return jnp.where(exact, for_exact, jnp.minimum(longest, unbiased_step(options.theta, extremes)))


def tune(
    options: Options,
    tuning: Tuning,
    step_size: Array,
    exact: Array,
    move: Move,
    roughness: bias.Roughness,
    i: Array,
    burning_in: Array,
) -> Tuning:
    """Move the tolerable step towards a mean load of 1."""
    age, memory = tuning.age + 1, jnp.clip(i / 4, 4, 200).astype(step_size.dtype)
    sums = jax.tree.map(lambda old, new: old + (new - old) / memory, tuning.roughness, roughness)
    overshoot = tuning.tolerable_step / step_size

    # The squared energy error grows as h². Average load / h², and solve for h.
    load = bias.worst_error(roughness.energy_error, sums) / bias.ERROR_TARGET
    load = jnp.where(move.diverging, _MAX_LOAD, jnp.minimum(load, _MAX_LOAD))
    rate = jnp.where(burning_in, _BURN_IN_RATE, 1.2 / (age + 5))
    unadjusted = (1 - rate + rate * load * overshoot**2) ** -0.5

    # Rejections grow as h at first and then level off, so this is a Robbins-Monro step in log h.
    allowed = _SINGLE_STEP_STRAIN if options.steps_per_draw == 1 else _STRAIN
    load = jnp.minimum(move.strain / allowed * overshoot, _MAX_LOAD)
    adjusted = jnp.exp(jnp.where(burning_in, _BURN_IN_RATE, 2 / (age + 10)) * (1 - load))

    blocked = jnp.where(exact, jnp.maximum(1 - move.accept_prob - move.strain, 0), 0)
    return Tuning(
        tolerable_step=tuning.tolerable_step * jnp.where(exact, adjusted, unadjusted),
        max_step=tuning.max_step,
        age=jnp.where(burning_in, 0, age),
        roughness=sums,
        blocked=tuning.blocked + (blocked - tuning.blocked) / memory,
    )


def bounded(tuning: Tuning, highest: Array) -> tuple[Tuning, Array]:
    """The tuning within its range, and the step to take."""
    tolerable = jnp.clip(tuning.tolerable_step, _STEP_RANGE[0] * highest, _STEP_RANGE[1] * highest)
    return tuning._replace(tolerable_step=tolerable), jnp.minimum(tolerable, highest)


def after_refit(tuning: Tuning, old_scale: Array, new_scale: Array, exact: Array) -> Tuning:
    """Keep the length of an unadjusted move in the rough coordinates, whatever their new scale."""
    weights = tuning.roughness.by_coordinate
    shrinkage = jnp.nan_to_num(weights @ jnp.log(old_scale / new_scale) / jnp.sum(weights))
    growth = jnp.where(exact, 1, jnp.exp(2 * jnp.maximum(shrinkage, 0)))
    return tuning._replace(
        tolerable_step=tuning.tolerable_step * growth, age=jnp.zeros_like(tuning.age)
    )
