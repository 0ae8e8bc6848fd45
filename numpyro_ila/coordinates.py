"""The coordinates that the chain moves in, and the pseudo-data that they depend on.

Gaussian pseudo-data stand in for the likelihood of each hierarchical site. They only choose the
coordinates, so any values leave the posterior as it is. ``model/recenter`` builds the map.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from numpyro_ila.reshaping import Reshaping
from numpyro_ila.target import Point, Target


class PseudoData(NamedTuple):
    """A parabola for each coordinate: slope (z - centre) + precision (z - centre)² / 2."""

    centre: Array
    slope: Array
    precision: Array
    #: How the slopes change with each anchor, about its centre. Effects are confounded with an
    #: intercept, for one, and this lets them follow it.
    coupling: Array
    #: Masked-out coordinates that nothing reads. They get a standard normal, not a flat line.
    unused: Array


class Recentring(NamedTuple):
    #: (pseudo-data, z) to x.
    from_model: Callable[[PseudoData, Array], Array]
    #: (pseudo-data, point) to two rows: z, and the slope in z of all terms but its own prior.
    likelihood: Callable[[PseudoData, Point], Array]
    #: z to the pseudo-data of no information, which give the non-centred form.
    blank: Callable[[Array], PseudoData]
    #: Which coordinates are recentred.
    moved: Any
    #: The indices of some that are not, and so are the same in x and z.
    anchors: Any


class Coordinates(NamedTuple):
    """Staged functions of the pseudo-data, which are None if nothing is recentred."""

    evaluate: Callable[[PseudoData | None, Array], Point]
    recentring: Recentring | None = None
    #: The indices of the few coordinates that may be the log of a scale.
    scales: Any = None
    #: What warm-up has put in front of ``evaluate``.
    reshaping: Reshaping | None = None

    def target(self, pseudo: PseudoData | None) -> Target:
        """A pytree, whose leaves include the data."""
        target = Partial(operator.call, self.evaluate, pseudo)
        if self.reshaping is None:
            return target
        return Partial(Reshaping.evaluate, self.reshaping, target)

    def blank_target(self, like: Any) -> Target:
        """The target in the non-centred form."""
        if self.recentring is None:
            return self.target(None)
        blank = self.recentring.blank
        shapes = jax.eval_shape(lambda z: blank(z), like)
        return self.target(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))

    def from_model(self, pseudo: PseudoData | None, z: Array) -> Array:
        if self.recentring is not None and pseudo is not None:
            z = self.recentring.from_model(pseudo, z)
        return z if self.reshaping is None else self.reshaping.locate(z)

    def likelihood(self, pseudo: PseudoData, point: Point) -> Array:
        assert self.recentring is not None
        if self.reshaping and self.reshaping.rescaling:
            point = point._replace(grad=self.reshaping.rescaling.unscaled_grad(point))
        return self.recentring.likelihood(pseudo, point)
