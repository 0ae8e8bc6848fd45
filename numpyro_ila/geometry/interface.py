"""What every preconditioner offers. It is a change of coordinates x = L u, where L Lᵀ stands in
for the posterior covariance. The sampler works on increments, so none needs L⁻¹."""

from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from numpyro_ila.geometry.window import Window
from numpyro_ila.target import Target

#: One round changes a curvature by a bounded factor, so a flat direction stays finite.
FLATTEST = 1e-6
#: An eigenvalue this far below zero, relative to the largest, is beyond the differences' error.
_NEGATIVE = 1e-3


class Fit(NamedTuple):
    """A preconditioner that was fitted or refitted, and what that showed."""

    preconditioner: Any
    num_grads: Array | int
    #: After ``whiten``: the largest |log curvature| that the old one left.
    change: Array | None = None
    #: After ``whiten``: whether the Hessian was positive semi-definite.
    positive: Array | None = None
    #: After ``refit``: estimates of m and M, the extreme eigenvalues of Lᵀ H L.
    extremes: Array | None = None


class Preconditioner(Protocol):
    """A NamedTuple of arrays, with these methods. All are pure JAX."""

    def push(self, u: Array) -> Array:
        """L u."""

    def pull(self, grad: Array) -> Array:
        """Lᵀ g."""

    def variances(self, weights: Array) -> Array:
        """The diagonal of L diag(weights) Lᵀ. A fitted preconditioner gets equal weights."""

    def log_det(self) -> Array: ...

    def widened(self, factors: Array) -> Self:
        """Lengthen each coordinate of u by its factor, as nearly as this kind can."""

    def whiten(self, target: Target, x: Array, width: Array, key: Array) -> Fit:
        """Bring Lᵀ H(x) L nearer the identity, taking H's eigenvalues by their size. The
        differences reach ``width`` to each side."""

    def spectrum(self, target: Target, x: Array, key: Array) -> tuple[Any, int]:
        """Eigenvalues that stand for those of Lᵀ H(x) L after whitening, and their cost."""

    def under(self, root: Array, target: Target, x: Array, key: Array) -> "Imposed":
        """A user's preconditioner ``root``, given that this one whitens H(x)."""

    def products(self, centred: Array) -> Array:
        """What a window must sum for :meth:`refit`, from two rows: a u and a gradient."""

    def squares(self, sums: Array) -> Array:
        """The sums of squares of the coordinates of those two rows."""

    def curvatures(self, target: Target, x: Array) -> tuple[Array, int]:
        """Entries of H(x) that a window must average for :meth:`refit`, and their cost."""

    def refit(self, window: Window, extremes: Array, target: Target, x: Array, key: Array) -> Fit:
        """Learn from a window of warm-up, which ended at x."""

    @property
    def num_curvatures(self) -> int:
        """The length of :meth:`curvatures`."""

    @property
    def whitening_cost(self) -> int:
        """The gradients that :meth:`whiten` takes."""

    @property
    def limitation(self) -> str:
        """What to tell a user whose chain mixes slowly, if this kind may be the cause."""


class Imposed(NamedTuple):
    preconditioner: Preconditioner
    #: A diagonal estimate of Lᵀ H L, and eigenvalues that cover its range.
    curvature: Array
    spectrum: Array
    num_grads: int


def is_positive(ascending: Array) -> Array:
    return ascending[0] > -_NEGATIVE * ascending[-1]
