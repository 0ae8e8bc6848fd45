"""Tunes the step size. The pilot and each chain's own warm-up use the same rule."""

from typing import NamedTuple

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
        return self._replace(tolerable_step=step)

    def after_exact(self, step_rejection: AnyArray, rate: AnyArray) -> "Tuning":
        """Take a Robbins-Monro step in log h towards the target rejection rate."""
        xp = namespace(step_rejection)
        error_ratio = xp.minimum(
            step_rejection / self.rejection_target * self._overshoot, _MAX_ERROR_RATIO
        )
        return self._scaled(xp.exp(rate * (1 - error_ratio)))

    def after_unadjusted(self, error_ratio: Array, rate: Array) -> "Tuning":
        """Update the step from the squared energy error over its target, which grows as h²."""
        error_ratio = namespace(rate).minimum(error_ratio, _MAX_ERROR_RATIO) * self._overshoot**2
        return self._scaled((1 - rate + rate * error_ratio) ** -0.5)


def tune(
    options: Options, tuning: Tuning, exact: Array, moves: Move, errors: Array, sums: bias.Roughness
) -> Tuning:
    """Update the step size after some draws of warm-up, in NumPy or in JAX.

    :param moves: with a leading axis of draws. They must be few beside those before them.
    :param errors: each draw's squared energy error.
    :param sums: how that error is shared among the coordinates.
    """
    xp, count = namespace(errors), len(errors)

    def unadjusted() -> Tuning:
        ratios = xp.minimum(bias.worst_error(errors, sums) / bias.ERROR_TARGET, _MAX_ERROR_RATIO)
        ratio = xp.where(moves.diverging, _MAX_ERROR_RATIO, ratios).mean()
        return tuning.after_unadjusted(ratio, rate=1.2 * count / (tuning.age + 5 + count))

    def adjusted() -> Tuning:
        rate = 2 * count / (tuning.age + 10 + count)
        return tuning.after_exact(moves.step_rejection.mean(), rate)

    if options.adjusted == "auto":
        tuned = select(exact, adjusted(), unadjusted())
    else:
        tuned = adjusted() if options.adjusted else unadjusted()
    return tuned._replace(age=tuning.age + count)
