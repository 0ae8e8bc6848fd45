"""The interface of a transform that the pilot learns."""

from typing import Any, Protocol, Self

import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray


class Transform(Protocol):
    """A NamedTuple of arrays. It is a bijection whatever their values, so a poor fit can slow a
    chain but never change its posterior. Its file also holds the function that fits it."""

    def forward(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return y(x) and log |dy / dx|. JAX differentiates this in the step."""

    def inverse(self, y: AnyArray) -> AnyArray:
        """Return x(y)."""

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """Turn the gradient of f in y into that of f(y) - log |dy / dx| in x. NumPy only."""

    def padded(self, like: Self) -> Self:
        """Return the same map with the shapes of ``like``, so that chains' states can be
        stacked."""

    def blank(self) -> Self:
        """Return the identity, with the same shapes."""

    @property
    def cost(self) -> float:
        """What it adds to a gradient, in the units of ``jax_tools.cost``."""


def pad(array: np.ndarray, like: Any, value: float = 0) -> np.ndarray:
    widths = [(0, full - size) for size, full in zip(array.shape, like.shape, strict=True)]
    return np.pad(array, widths, constant_values=value)
