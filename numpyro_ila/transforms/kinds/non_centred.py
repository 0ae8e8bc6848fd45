"""The non-centred form, in which each site is standardised by its prior's location and scale."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.transforms.interface import ModelStage, Proposal, Turn
from numpyro_ila.transforms.reading import Reading, Survey, listed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NonCentred(ModelStage):
    """It has nothing to fit. :mod:`numpyro_ila.model.non_centring` computes it."""

    tag = "non_centred"

    #: Which coordinates are standardised.
    mask: AnyArray

    @classmethod
    def turn(cls, model: Reading) -> Turn | None:
        return Turn.IF_NOT_GAUSSIAN

    @classmethod
    def propose(cls, model: Reading, survey: Survey | None) -> Proposal | None:
        if not model.has_parents.any():
            return None
        stage = cls(model.has_parents)
        return Proposal(blank=stage.blank(), fit=lambda *_: stage)

    def functions(self, bound: BoundPosterior) -> Any:
        return bound.non_centred_maps

    def forward(self, x: Array, functions: Any = None) -> tuple[Array, Array]:
        if functions is None:
            return x, 0 * x[0]
        return functions["forward"](self.mask, x)

    def inverse(self, y: Array, functions: Any = None) -> Array:
        return y if functions is None else functions["inverse"](self.mask, y)

    def blank(self) -> "NonCentred":
        return NonCentred(np.zeros_like(self.mask))

    def describe(self, model: Reading) -> str:
        if not self.mask.any():
            return ""
        return f"Non-centred by their priors: {listed(model.sites_of(self.mask))}."
