"""Changes of coordinates, from the chain's x to the model's z, as a sequence of stages.

``interface``  What a stage is.
``kinds``      One file for each kind of stage, and their list.
``reading``    What a stage may ask about the model.
``mapped``     The target under all stages, in JAX.
``target``     The same in NumPy, for set-up and the diagnosis.
"""

from typing import NamedTuple

import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.transforms.interface import LearntStage, ModelStage, Stage


class Transforms(NamedTuple):
    """A chain's coordinates."""

    #: From the chain to the model. The learnt ones come first.
    stages: tuple[Stage, ...] = ()
    #: Masked-out coordinates that nothing read at set-up. They get a standard normal, since a
    #: chain would wander off along them.
    unused: AnyArray = None

    @property
    def learnt(self) -> tuple[LearntStage, ...]:
        return tuple(stage for stage in self.stages if isinstance(stage, LearntStage))

    @property
    def from_model(self) -> tuple[ModelStage, ...]:
        return tuple(stage for stage in self.stages if isinstance(stage, ModelStage))

    def with_learnt(self, learnt: tuple[LearntStage, ...]) -> "Transforms":
        return self._replace(stages=(*learnt, *self.from_model))

    @property
    def without_learnt(self) -> "Transforms":
        return self.with_learnt(())

    @property
    def is_empty(self) -> bool:
        return not self.stages and self.unused is None

    @property
    def recentring(self) -> ModelStage | None:
        """The stage that standardises the model's effects given its hyperparameters, if any."""
        return next((stage for stage in self.from_model if stage.effects is not None), None)

    @property
    def has_gaussian_effects(self) -> bool:
        return self.recentring is not None and self.recentring.is_gaussian

    def forward(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Apply the learnt stages to x. Also return their log Jacobian."""
        total = 0 * x[..., 0]
        for stage in self.learnt:
            x, log_det = stage.forward(x)
            total += log_det
        return x, total

    def inverse(self, y: AnyArray) -> AnyArray:
        """Undo the learnt stages."""
        for stage in reversed(self.learnt):
            y = stage.inverse(y)
        return y

    @property
    def learnt_cost(self) -> float:
        return sum(stage.cost for stage in self.learnt)

    def blank(self) -> "Transforms":
        """Return the identity, with the same shapes."""
        unused = None if self.unused is None else np.zeros_like(self.unused)
        return Transforms(stages=tuple(stage.blank() for stage in self.stages), unused=unused)

    def padded(self, template: "Transforms") -> "Transforms":
        """Return the same map with the stages and shapes of ``template``, which must be blank."""
        own = {type(stage): stage for stage in self.stages}
        stages = (
            own[type(room)].padded(room) if type(room) in own else room for room in template.stages
        )
        has_both = self.unused is not None and template.unused is not None
        return Transforms(stages=tuple(stages), unused=self.unused if has_both else template.unused)
