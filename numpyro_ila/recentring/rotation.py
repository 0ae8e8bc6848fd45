"""Diagonalise a level by the eigenvectors of its block of the Hessian. In NumPy.

Effects that share one scale and reach the rows through a matrix, as in a ``cumsum``, a kinship or a
ridge regression, have the precision α(a) I + β(a) K. Its eigenvectors are the same for every a, so
in that basis no two groups meet, and no matrix is factorised at a step.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import Density
from numpyro_ila.jax_tools.arrays import put

#: A product with the basis then takes about as long as the largest dense root.
MAX_ROTATED = 1000
#: Two precisions share their eigenvectors if they commute to within this share. Rounding in float32
#: has left 0.014, and a map's neighbours under unequal counts leave about 1.
_COMMUTING = 0.1


def _block_product(
    target: Density, z: np.ndarray, coordinates: np.ndarray, spacing: float
) -> curvature.LinearMap:
    """Return the product with the Hessian's block for these coordinates."""

    def push(v: np.ndarray) -> np.ndarray:
        return put(np.zeros((*v.shape[:-1], z.size)), coordinates, v)

    return curvature.hessian_product(target, z, push, lambda grad: grad[..., coordinates], spacing)


def has_fixed_eigenvectors(
    target: Density,
    z: np.ndarray,
    moved: np.ndarray,
    coordinates: np.ndarray,
    spacing: float,
    rng: Generator,
) -> bool:
    """Test whether a block of the Hessian at z commutes with the same block at ``moved``.

    :param moved: z with other hyperparameters.
    :param spacing: about a conditional sd of these coordinates.
    """
    # All coordinates move at once, and may all pull the rows the same way.
    spacing /= np.sqrt(coordinates.size)
    here, there = (
        _block_product(target, put(point, coordinates, 0), coordinates, spacing)
        for point in (z, moved)
    )

    def change(v: np.ndarray) -> np.ndarray:
        return there(v) - here(v)

    probes = rng.standard_normal((4, coordinates.size))
    one_way, other_way = here(change(probes)), change(here(probes))
    return bool(np.linalg.norm(one_way - other_way) < _COMMUTING * np.linalg.norm(one_way))


class Rotation(NamedTuple):
    """y = Q y′ on a level. Its effects e = A y turn by A Q A⁻¹, so that e′ = A y′ still."""

    coordinates: np.ndarray
    #: With a column for each coordinate.
    effects: np.ndarray
    #: Q, and A's entry for each effect.
    basis: np.ndarray
    scales: np.ndarray

    @classmethod
    def none(cls) -> "Rotation":
        nothing = np.zeros((1, 0), int)
        return cls(coordinates=nothing[0], effects=nothing, basis=np.eye(0), scales=nothing + 1.0)

    def of_coordinates(self, z: np.ndarray, inverse: bool = False) -> np.ndarray:
        basis = self.basis if inverse else self.basis.T
        return put(z, self.coordinates, z[..., self.coordinates] @ basis)

    def of_effects(self, e: np.ndarray, inverse: bool = False) -> np.ndarray:
        basis = self.basis if inverse else self.basis.T
        return put(e, self.effects, (e[..., self.effects] / self.scales) @ basis * self.scales)

    def pull_back(self, effects_gradient: np.ndarray) -> np.ndarray:
        return self._replace(scales=1 / self.scales).of_effects(effects_gradient, inverse=True)


def eigenvectors(
    target: Density, z: np.ndarray, coordinates: np.ndarray, rng: Generator
) -> np.ndarray:
    """Return the eigenvectors of the Hessian's block for these coordinates, as columns."""
    spacing = 0.25 * np.median(curvature.conditional_sds(target, z, rng)[coordinates])
    product = _block_product(target, z, coordinates, spacing)
    return np.linalg.eigh(curvature.dense_matrix(product, coordinates.size))[1]
