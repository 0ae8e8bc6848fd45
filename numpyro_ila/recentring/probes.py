"""Probes that read which of a model's effects are coupled, around one point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.interface import Density
from numpyro_ila.geometry.sparsity.probing import Responds, responses
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.recentring.coupling import Couplings, Factor, find_couplings
from numpyro_ila.recentring.dependence import as_set
from numpyro_ila.recentring.terms import Terms


@dataclass(frozen=True)
class Probes:
    """A model, and a point around which to probe it."""

    graph: Graph
    target: Density
    gradient_cost: float
    #: Which coordinates are effects.
    inner: np.ndarray
    z: np.ndarray
    #: A move of each coordinate by about half its conditional sd.
    steps: np.ndarray
    rng: Generator

    def responds(self, function: Callable[[np.ndarray], np.ndarray]) -> Responds:
        return responses(function, self.z, self.z + self.steps)

    @property
    def gradient_responds(self) -> Responds:
        return self.responds(lambda points: self.target(points).grad)

    def is_sparse(self, factor: Factor) -> bool:
        """Whether a factor's middle group is coupled with under half of the factor."""
        moved = np.isin(np.arange(self.z.size), factor.indices[:, factor.num_groups // 2])
        share = self.gradient_responds(moved[None])[0, factor.coordinates].mean()
        return bool(share < 0.5)

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.graph, as_set(np.flatnonzero(self.inner)))

    @cached_property
    def couplings(self) -> Couplings:
        """The grouping factors among the effects, and how the Hessian couples them."""
        return find_couplings(self.gradient_responds, self.terms.arrays, self.inner)
