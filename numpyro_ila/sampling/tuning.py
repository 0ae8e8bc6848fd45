"""The step size, which is all that warm-up tunes in the chain itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.options import Options
from numpyro_ila.step import bias
from numpyro_ila.step.frame import Move

#: The share of trajectories that may be rejected for their step, and the same for single steps.
_STRAIN, _SINGLE_STEP_STRAIN = 0.11, 0.35
#: The most that one draw counts for. Without a cap, rare errors make the step vary between seeds.
_MAX_LOAD = 10
#: A chain that cannot move at any step must not drive it to zero, nor a Gaussian to infinity.
_STEP_RANGE = (1e-12, 4)


class Tuning(NamedTuple):
    #: The step that would just meet the target, and the longest that is worth taking.
    tolerable_step: AnyArray
    max_step: AnyArray
    #: Draws since the fit was made.
    age: AnyArray

    @property
    def step_size(self) -> Array:
        return jnp.minimum(self.tolerable_step, self.max_step)


def tune(
    options: Options, tuning: Tuning, exact: Array, move: Move, error: Array, sums: bias.Roughness
) -> Tuning:
    """Move the tolerable step towards a mean load of 1. ``error`` is the draw's squared energy
    error, and ``sums`` say how it is shared among the coordinates."""
    age, overshoot = tuning.age + 1, tuning.tolerable_step / tuning.step_size

    def unadjusted() -> Array:
        """The squared energy error grows as h². Average load / h², and solve for h."""
        load = bias.worst_error(error, sums) / bias.ERROR_TARGET
        load, rate = (
            jnp.where(move.diverging, _MAX_LOAD, jnp.minimum(load, _MAX_LOAD)),
            1.2 / (age + 5),
        )
        return jax.lax.rsqrt(1 - rate + rate * load * overshoot**2)

    def adjusted() -> Array:
        """Rejections grow as h at first and then level off: a Robbins-Monro step in log h."""
        allowed = _SINGLE_STEP_STRAIN if options.steps_per_draw == 1 else _STRAIN
        return jnp.exp(
            2 / (age + 10) * (1 - jnp.minimum(move.strain / allowed * overshoot, _MAX_LOAD))
        )

    if options.adjusted == "auto":
        factor = jnp.where(exact, adjusted(), unadjusted())
    else:
        factor = adjusted() if options.adjusted else unadjusted()
    bounds = (share * tuning.max_step for share in _STEP_RANGE)
    return Tuning(jnp.clip(tuning.tolerable_step * factor, *bounds), tuning.max_step, age)
