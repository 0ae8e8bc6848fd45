"""The step size. The pilot and the chain's own warm-up tune it by the same rule."""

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
        """Rejections grow as h at first and then level off: a Robbins-Monro step in log h."""
        xp = namespace(step_rejection)
        load = xp.minimum(step_rejection / self.rejection_target * self._overshoot, _MAX_LOAD)
        return self._scaled(xp.exp(rate * (1 - load)))

    def after_unadjusted(self, load: Array, rate: Array) -> "Tuning":
        """The squared energy error grows as h². Average load / h², and solve for h."""
        load = jnp.minimum(load, _MAX_LOAD) * self._overshoot**2
        return self._scaled(jax.lax.rsqrt(1 - rate + rate * load))


def tune(
    options: Options, tuning: Tuning, exact: Array, move: Move, error: Array, sums: bias.Roughness
) -> Tuning:
    """After a draw of warm-up. ``error`` is its squared energy error, and ``sums`` say how that is
    shared among the coordinates."""

    def unadjusted() -> Tuning:
        load = bias.worst_error(error, sums) / bias.ERROR_TARGET
        load = jnp.where(move.diverging, _MAX_LOAD, load)
        return tuning.after_unadjusted(load, rate=1.2 / (tuning.age + 6))

    def adjusted() -> Tuning:
        return tuning.after_exact(move.step_rejection, rate=2 / (tuning.age + 11))

    if options.adjusted == "auto":
        return select(exact, adjusted(), unadjusted())
    return adjusted() if options.adjusted else unadjusted()
