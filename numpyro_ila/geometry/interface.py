"""The interface of a preconditioner.

A preconditioner is a change of coordinates x = L u, where L Lᵀ approximates the posterior
covariance. It *whitens* the posterior if u is close to a standard normal. The step needs only
``push`` and ``pull``, which run in JAX and in NumPy. The other methods fit L, in NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.random import Generator

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.jax_tools.evaluator import CostMeter
from numpyro_ila.target import Point

#: One round changes a curvature by a bounded factor, so a flat direction stays finite.
FLATTEST = 1e-6
#: An eigenvalue this far below zero, relative to the largest, is beyond the differences' error.
_NEGATIVE = 1e-3
#: A change of scale is believed once it is this many times its noise.
_STANDARD_ERRORS = 2


class Density(Protocol):
    """A target that NumPy can evaluate, at many points at once."""

    def __call__(self, x: np.ndarray) -> Point: ...

    @property
    def dtype(self) -> np.dtype:
        """The precision that the model computes in."""

    @property
    def meter(self) -> CostMeter:
        """The running count of its gradients and their cost."""

    def decoupled(self, origin: np.ndarray) -> Callable[[np.ndarray], Point]:
        """Return the target with its sums of many terms held at their values at ``origin``."""


class Whitening(NamedTuple):
    preconditioner: Any
    #: The largest |log eigenvalue| of the Hessian under the old preconditioner.
    change: float
    #: Whether the Hessian was positive semi-definite.
    positive: bool


class Moves(NamedTuple):
    """Centred draws of u and of the gradient in u, as rows.

    For a Gaussian, g = H u, so the matrix geometric mean of Cov(u) and Cov(g)⁻¹ is H⁻¹ however
    the points are spread. Each preconditioner's ``refit`` is a form of that estimate.
    """

    u: np.ndarray
    grad: np.ndarray
    #: What to add to each coordinate's gradient variance, for jumps that the gradient cannot see.
    unseen: Any = 0.0

    def log_scales(self) -> np.ndarray:
        """Return log (Var u / Var g)^¼, bounded so that a window that hardly moved does no harm."""
        logs = np.log(np.mean(self.u**2, 0) / (np.mean(self.grad**2, 0) + self.unseen)) / 4
        return np.clip(np.nan_to_num(logs, nan=0, posinf=3, neginf=-3), -5, 3)

    def shrunk_log_scales(self) -> np.ndarray:
        """Return ``log_scales``, with those that are within their noise shrunk to zero.

        Among thousands of coordinates that are already white, the noise alone would set the step.
        A coordinate's noise is in proportion to the share of its gradient's variance that its own
        position leaves unexplained. The two halves of the draws give the constant.
        """
        logs, middle = self.log_scales(), len(self.u) // 2
        first, second = (
            Moves(self.u[half], self.grad[half], self.unseen).log_scales()
            for half in (slice(middle), slice(middle, None))
        )
        products = np.sum(self.u**2, 0) * np.sum(self.grad**2, 0)
        unexplained = 1 - np.nan_to_num(np.sum(self.u * self.grad, 0) ** 2 / products)
        noise = unexplained * np.mean((first - second) ** 2 / 4) / (np.mean(unexplained) + 1e-12)
        return logs * np.clip(1 - _STANDARD_ERRORS**2 * noise / (logs**2 + 1e-12), 0, 1)


class Preconditioner(Protocol):
    """A NamedTuple of arrays, with these methods. Vectors lie along the last axis."""

    def push(self, u: AnyArray) -> AnyArray:
        """Return L u."""

    def pull(self, grad: AnyArray) -> AnyArray:
        """Return Lᵀ g."""

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Return L⁻¹ x."""

    def variances(self, weights: Any = 1.0) -> np.ndarray:
        """Return the diagonal of L diag(weights) Lᵀ."""

    def log_det(self) -> float: ...

    def widened(self, factors: Any) -> Self:
        """Lengthen each coordinate of u by its factor, as nearly as this kind can."""

    def whiten(self, target: Density, x: np.ndarray, spacing: float, rng: Generator) -> Whitening:
        """Refit L to bring Lᵀ H(x) L nearer the identity, using the absolute eigenvalues of H.

        H comes from central differences of the gradient, ``spacing`` to each side.
        """

    def spectrum(self, target: Density, x: np.ndarray, rng: Generator) -> np.ndarray:
        """Return the eigenvalues of Lᵀ H(x) L, or an estimate of them."""

    def under(
        self, factor: np.ndarray, target: Density, x: np.ndarray, rng: Generator
    ) -> "Imposed":
        """Return the user's preconditioner ``factor`` with its curvature, given that L whitens
        H(x).
        """

    def refit(self, moves: Moves, target: Density, xs: np.ndarray, rng: Generator) -> Self:
        """Refit L to a pilot's draws. ``xs`` are a few of them, at which to take Hessians."""

    @property
    def whitening_gradients(self) -> int:
        """The gradients that :meth:`whiten` takes."""

    @property
    def fitting_cost(self) -> float:
        """The cost of the linear algebra in :meth:`whiten` or :meth:`refit`."""

    @property
    def cost(self) -> float:
        """The cost of one push and one pull, in the units of ``jax_tools.cost``."""

    @property
    def limitation(self) -> str:
        """What to tell a user whose chain mixes slowly, if this kind may be the cause."""


class Imposed(NamedTuple):
    preconditioner: Preconditioner
    #: A diagonal estimate of Lᵀ H L, and eigenvalues that cover its range.
    curvature: np.ndarray
    spectrum: np.ndarray


def is_positive(ascending: np.ndarray) -> bool:
    return bool(ascending[0] > -_NEGATIVE * ascending[-1])
