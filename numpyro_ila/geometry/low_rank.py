"""A preconditioner that is diagonal plus low rank."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import FLATTEST, Density, Imposed, Moves, Whitening, is_positive
from numpyro_ila.jax_tools.arrays import AnyArray, put, times
from numpyro_ila.target import Point

MAX_RANK = 32
#: ĥ hardly depends on how finely the log-linear spectrum is drawn.
_SPECTRUM_POINTS = 500
#: Directions found under a scale that was off by this log factor no longer mean much.
_OUTDATED = 0.7
#: They are then found anew, from the mean Hessian at so many draws.
_NUM_HESSIANS = 4


class LowRank(NamedTuple):
    """L = diag(scale) (I + Uᵀ diag(stretch - 1) U), where U has orthonormal rows, or none."""

    scale: AnyArray
    directions: AnyArray
    stretch: AnyArray

    @classmethod
    def diagonal(cls, scale: np.ndarray, rank: int = 0) -> "LowRank":
        """Return L = diag(scale), with room for ``rank`` directions."""
        return cls(scale, np.zeros((rank, scale.size)), np.ones(rank))

    @classmethod
    def identity(cls, dim: int) -> "LowRank":
        return cls.diagonal(np.ones(dim), min(MAX_RANK, dim))

    def _stretched(self, v: AnyArray, stretch: AnyArray) -> AnyArray:
        if not stretch.size:
            return v
        return v + ((stretch - 1) * times(self.directions, v)) @ self.directions

    def push(self, u: AnyArray) -> AnyArray:
        return self.scale * self._stretched(u, self.stretch)

    def pull(self, grad: AnyArray) -> AnyArray:
        return self._stretched(self.scale * grad, self.stretch)

    def solve(self, x: np.ndarray) -> np.ndarray:
        return self._stretched(x / self.scale, 1 / self.stretch)

    def variances(self, weights: Any = 1.0) -> np.ndarray:
        shares = self.directions**2
        outside = np.maximum(1 - np.sum(shares, axis=0), 0)
        return weights * self.scale**2 * (outside + self.stretch**2 @ shares)

    def log_det(self) -> float:
        return np.sum(np.log(self.scale)) + np.sum(np.log(self.stretch))

    def widened(self, factors: Any) -> "LowRank":
        """Multiply the scale, and turn the directions so that they mean what they did.

        A stiff direction is a combination of the coordinates, and a wide one a displacement.
        Left as it was, one with stretch 1/100 would leak a 1% change of scale into all others.
        """
        if not self.directions.any():
            return self._replace(scale=self.scale * factors)
        powers = np.where(self.stretch < 1, 1.0, -1.0)
        basis, triangle = np.linalg.qr((self.directions * factors ** powers[:, None]).T)
        stretch = self.stretch * np.abs(np.diagonal(triangle)) ** -powers
        return LowRank(self.scale * factors, basis.T, stretch)

    def whiten(self, target: Density, x: np.ndarray, spacing: float, rng: Generator) -> Whitening:
        """Even out the rows of Lᵀ H(x) L, then renew the directions.

        The rows are measured with the old directions taken out, so that over a few rounds the
        diagonal comes to fit only what the directions cannot.
        """
        product = curvature.hessian_product(target, x, self.push, self.pull, spacing)
        norms = curvature.row_norms(product, x.size, rng, curvature.NUM_PROBES).clip(FLATTEST)
        # A direction that lies along a few axes hands its stretch over to them.
        logs = np.log(self.stretch) @ self.directions**2 - np.log(norms) / 2
        fitted, positive = self._replace(scale=self.scale * np.exp(logs)), True
        if self.stretch.size:
            fitted, positive = fitted.renew_directions(target, x, rng, FLATTEST, spacing)
        # Unlike a dense round, this one removes only part of the misfit, so it is held to less.
        return Whitening(fitted, 4 * np.abs(logs).max(), positive)

    def renew_directions(
        self,
        target: Callable[[np.ndarray], Point],
        x: np.ndarray,
        rng: Generator,
        flattest: float,
        spacing: float,
    ) -> tuple["LowRank", bool]:
        """Find the directions in which the diagonal fits H(x) worst.

        Also say if H(x) is positive.
        """
        scaled = self.scale.__mul__
        product = curvature.hessian_product(target, x, scaled, scaled, spacing)
        values, vectors = curvature.lanczos(product, x.size, rng, self.lanczos_steps)
        stretch = np.maximum(np.abs(values), flattest) ** -0.5
        worst = np.argsort(-np.abs(np.log(stretch)))[: self.stretch.size]
        return LowRank(self.scale, vectors[worst], stretch[worst]), is_positive(values)

    def _extremes(self, target: Density, x: np.ndarray, rng: Generator) -> np.ndarray:
        spacing = curvature.least_spacing(target)
        product = curvature.hessian_product(target, x, self.push, self.pull, spacing)
        sizes = np.abs(curvature.lanczos(product, x.size, rng, self.lanczos_steps)[0])
        return np.maximum([sizes.min(), sizes.max()], FLATTEST)

    def spectrum(self, target: Density, x: np.ndarray, rng: Generator) -> np.ndarray:
        """Return the paper's log-linear spectrum, between estimates of m and M."""
        m, M = self._extremes(target, x, rng)
        return np.geomspace(M, m, min(x.size, _SPECTRUM_POINTS))

    def under(self, factor: np.ndarray, target: Density, x: np.ndarray, rng: Generator) -> Imposed:
        imposed, diagonal = LowRank.diagonal(factor), (factor / self.scale) ** 2
        # A diagonal misses the stiff directions that decide stability.
        return Imposed(imposed, diagonal, np.append(diagonal, imposed._extremes(target, x, rng)))

    def _refitted_in_span(self, moves: Moves) -> "LowRank":
        """Refit as a dense matrix within the span of the directions, which stays as it is."""
        if not self.directions.any():
            return self
        inside = Moves(moves.u @ self.directions.T, moves.grad @ self.directions.T)
        turn, stretch, _ = np.linalg.svd(Dense(np.diag(self.stretch)).refit(inside).factor)
        return self._replace(directions=turn.T @ self.directions, stretch=stretch)

    def refit(self, moves: Moves, target: Density, xs: np.ndarray, rng: Generator) -> "LowRank":
        logs = moves.shrunk_log_scales()
        new = self._refitted_in_span(moves).widened(np.exp(logs))
        if not self.stretch.size or np.abs(logs).max() < _OUTDATED:
            return new

        def averaged(offset: np.ndarray) -> Point:
            return Point(
                offset, None, target(offset[..., None, :] + xs[:_NUM_HESSIANS]).grad.mean(-2)
            )

        # A few points' Hessian can be flat by chance, so it may not widen much beyond what is
        # known.
        flattest = min(0.1, self.stretch.max() ** -2)
        return new.renew_directions(
            averaged, 0 * xs[0], rng, flattest, curvature.least_spacing(target)
        )[0]

    @property
    def lanczos_steps(self) -> int:
        return min(2 * (self.stretch.shape[-1] or MAX_RANK), self.scale.shape[-1])

    @property
    def whitening_gradients(self) -> int:
        return 2 * (curvature.NUM_PROBES + (self.lanczos_steps if self.stretch.size else 0))

    @property
    def fitting_cost(self) -> float:
        return 4 * self.lanczos_steps * self.directions.size

    @property
    def cost(self) -> float:
        return 2 * self.directions.size + self.scale.size

    @property
    def limitation(self) -> str:
        return (
            f"The preconditioner is low rank, and corrects at most {MAX_RANK} directions. Try "
            "preconditioner='dense', or 'sparse', which says why if it cannot be used."
        )


def from_columns(indices: np.ndarray, columns: np.ndarray) -> tuple[LowRank, bool]:
    """Whiten a symmetric matrix that is the identity but for a few rows and columns.

    :param columns: the matrix's columns at ``indices``, each as a row.
    :return: the preconditioner, with the directions that matter most first, and whether the matrix
        is positive definite.
    """
    count, dim = columns.shape
    diagonal = np.maximum(np.abs(columns[np.arange(count), indices]), FLATTEST)
    scale = put(np.ones(dim), indices, diagonal**-0.5)
    columns = scale[indices, None] * columns * scale
    own = (columns[:, indices] + columns[:, indices].T) / 2
    # It differs from the identity only on those axes, and on the span of the rest of the columns.
    others = np.setdiff1d(np.arange(dim), indices)
    span, cross = np.linalg.qr(columns[:, others].T)
    values, vectors = np.linalg.eigh(np.block([[own, cross.T], [cross, np.eye(len(cross))]]))
    directions = np.zeros((values.size, dim))
    directions[:, indices] = vectors[:count].T
    directions[:, others] = (span @ vectors[count:]).T
    stretch = np.maximum(np.abs(values), FLATTEST) ** -0.5
    order = np.argsort(-np.abs(np.log(stretch)))
    return LowRank(scale, directions[order], stretch[order]), bool(values[0] > 0)
