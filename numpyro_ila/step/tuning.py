"""Tunes the step size. The pilot and each chain's own warm-up use the same rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.options import Options
from numpyro_ila.step import bias
from numpyro_ila.step.frame import Move

#: The share of trajectories that may be rejected for their step. The second is for single steps,
#: and for densities with kinks, where a shorter step lowers the energy error only slowly.
LOW_REJECTION, HIGH_REJECTION = 0.12, 0.35
#: A cap on one draw's error over its target. Without it, rare errors make the step vary by seed.
_MAX_ERROR_RATIO = 10
#: A chain that cannot move at any step must not drive it to zero, nor a Gaussian to infinity.
_STEP_RANGE = (1e-12, 4)


class Tuning(NamedTuple):
    """The state of step size adaptation."""

    #: The step that would just meet the target, and the longest that is worth taking.
    tolerable_step: AnyArray
    max_step: AnyArray
    #: Draws since the fit was made.
    age: AnyArray
    #: The share of trajectories that may be rejected for their step.
    rejection_target: AnyArray

    @property
    def step_size(self) -> AnyArray:
        return namespace(self.tolerable_step).minimum(self.tolerable_step, self.max_step)

    @property
    def _overshoot(self) -> AnyArray:
        return self.tolerable_step / self.step_size

    def _scaled(self, factor: AnyArray) -> "Tuning":
        least, most = (share * self.max_step for share in _STEP_RANGE)
        step = namespace(factor).clip(self.tolerable_step * factor, least, most)
        return self._replace(tolerable_step=step, age=self.age + 1)

    def after_exact(self, step_rejection: AnyArray, rate: AnyArray) -> "Tuning":
        """Take a Robbins-Monro step in log h towards the target rejection rate."""
        xp = namespace(step_rejection)
        error_ratio = xp.minimum(
            step_rejection / self.rejection_target * self._overshoot, _MAX_ERROR_RATIO
        )
        return self._scaled(xp.exp(rate * (1 - error_ratio)))

    def after_unadjusted(self, error_ratio: Array, rate: Array) -> "Tuning":
        """Update the step from the squared energy error over its target, which grows as h²."""
        error_ratio = jnp.minimum(error_ratio, _MAX_ERROR_RATIO) * self._overshoot**2
        return self._scaled(jax.lax.rsqrt(1 - rate + rate * error_ratio))


def tune(
    options: Options, tuning: Tuning, exact: Array, move: Move, error: Array, sums: bias.Roughness
) -> Tuning:
    """Update the step size after a draw of warm-up.

    :param error: the draw's squared energy error.
    :param sums: how that error is shared among the coordinates.
    """

    def unadjusted() -> Tuning:
        error_ratio = bias.worst_error(error, sums) / bias.ERROR_TARGET
        error_ratio = jnp.where(move.diverging, _MAX_ERROR_RATIO, error_ratio)
        return tuning.after_unadjusted(error_ratio, rate=1.2 / (tuning.age + 6))

    def adjusted() -> Tuning:
        return tuning.after_exact(move.step_rejection, rate=2 / (tuning.age + 11))

    if options.adjusted == "auto":
        return select(exact, adjusted(), unadjusted())
    return adjusted() if options.adjusted else unadjusted()
