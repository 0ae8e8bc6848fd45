"""A preconditioner from a sparse Cholesky factor of the Hessian, with a low-rank correction."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import FLATTEST, Density, Imposed, Moves, Whitening
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.geometry.sparsity.factor import Layout, factorise
from numpyro_ila.geometry.sparsity.triangle import Triangle, solve_backwards, solve_forwards
from numpyro_ila.jax_tools.arrays import AnyArray, get, put, times
from numpyro_ila.target import Point

#: The directions to keep if the target has low-rank terms.
RANK = 8
#: One window changes the size of the differences by at most this factor.
_MAX_WIDENING = 20


class Sparse(NamedTuple):
    """L = M⁻ᵀ diag(scale) S, where M is unit triangular and S has a unit diagonal scale."""

    layout: Layout
    #: The fields of a ``Decomposition``. On the host, the first is a :class:`Triangle`.
    multipliers: Any
    border: AnyArray
    tail: AnyArray
    scale: AnyArray
    stretches: LowRank
    #: Each coordinate's sd given all others. It sets the size of the differences.
    conditional: AnyArray

    @classmethod
    def identity(cls, layout: Layout, rank: int) -> "Sparse":
        ones, zeros = np.ones(len(layout.places)), np.zeros(layout.filled.shape[1])
        border, stretches = np.zeros((layout.border.size, ones.size)), LowRank.diagonal(ones, rank)
        return cls(
            layout=layout,
            multipliers=Triangle(layout, zeros),
            border=border,
            tail=np.eye(layout.tail.size),
            scale=ones,
            stretches=stretches,
            conditional=ones,
        )

    def _solve(self, y: AnyArray, transposed: bool) -> AnyArray:
        if isinstance(self.multipliers, Triangle):
            return self.multipliers.solve(y, transposed)
        if y.ndim > 1:
            return jax.numpy.stack([self._solve(row, transposed) for row in y])
        solve = solve_backwards if transposed else solve_forwards
        return solve(y, self.layout.filled, self.multipliers)

    def _on_tail(self, y: AnyArray, transposed: bool) -> AnyArray:
        tail = self.layout.tail
        if not tail.size:
            return y
        part = get(y, tail)
        return put(y, tail, part @ self.tail if transposed else times(self.tail, part))

    def _push_factor(self, u: AnyArray) -> AnyArray:
        y = self.scale * u
        y = y + get(y, self.layout.border) @ self.border
        return self._solve(self._on_tail(y, True), True)

    def _pull_factor(self, grad: AnyArray) -> AnyArray:
        y, dense = self._on_tail(self._solve(grad, False), False), self.layout.border
        return self.scale * put(y, dense, get(y, dense) + times(self.border, y))

    def push(self, u: AnyArray) -> AnyArray:
        return self._push_factor(self.stretches.push(u))

    def pull(self, grad: AnyArray) -> AnyArray:
        return self.stretches.pull(self._pull_factor(grad))

    def solve(self, x: np.ndarray) -> np.ndarray:
        y, dense = x @ self.multipliers.matrix, self.layout.border
        if (tail := self.layout.tail).size:
            y[..., tail] = solve_triangular(self.tail, y[..., tail].T, lower=True, trans=1).T
        y -= y[..., dense] @ np.linalg.solve(
            np.eye(dense.size) + self.border[:, dense], self.border
        )
        return self.stretches.solve(y / self.scale)

    def variances(self, weights: Any = 1.0) -> np.ndarray:
        """Estimate the variances from random probes, and add three standard errors.

        Trajectories are lengthened for whichever coordinate seems widest, so none may be
        underrated.
        """
        rng, dim, sums = np.random.default_rng(0), self.scale.size, np.zeros((2, self.scale.size))
        count = curvature.NUM_PROBES
        for block in curvature.blocks(count, dim):
            squares = self.push(curvature.signs(rng, block.stop - block.start, dim)) ** 2
            sums += squares.sum(0) / count, np.sum(squares**2, 0) / count
        return weights * (sums[0] + 3 * np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0) / count))

    def log_det(self) -> float:
        return np.sum(np.log(self.scale)) + self.stretches.log_det()

    def widened(self, factors: Any) -> "Sparse":
        return self._replace(scale=self.scale * factors)

    @property
    def has_low_rank_terms(self) -> bool:
        return self.stretches.stretch.shape[-1] > 0

    def _entries(self, target: Density, x: np.ndarray, spacing: float) -> np.ndarray:
        """Measure the entries of the sparse part of H(x)."""
        (rows, columns), part = self.layout.measured, target
        if self.has_low_rank_terms:
            part = target.decoupled(x)  # type: ignore[assignment]
        offsets = spacing * self.conditional
        entries = curvature.entries(
            part, x, offsets, self.layout.colours, rows, columns, target.dtype
        )
        # As for any Hessian, an overflow means that the coordinate is far too long.
        shorter = np.where(rows == columns, -1e4 / self.conditional[rows] ** 2, 0)
        return np.where(np.isfinite(entries), entries, shorter)

    def _factorised(self, entries: np.ndarray) -> tuple["Sparse", bool]:
        factor, positive = factorise(self.layout, entries, self.has_low_rank_terms)
        diagonal = np.maximum(np.abs(entries[: self.scale.size]), FLATTEST / self.conditional**2)
        new = self._replace(**factor._asdict(), conditional=diagonal**-0.5)
        return new._replace(multipliers=Triangle(self.layout, factor.multipliers)), positive

    @property
    def _dense_axes(self) -> np.ndarray:
        return 1.0 * (np.arange(self.scale.size) == self.layout.border[:, None])

    @property
    def _marginal(self) -> np.ndarray:
        """The factor of the covariance of the dense rows, as hyperparameters have."""
        dense = self.layout.border
        return (np.eye(dense.size) + self.border[:, dense]).T * self.scale[dense]

    def _with_marginal(self, factor: np.ndarray) -> "Sparse":
        """Replace that factor. The other coordinates follow the dense rows as they did."""
        dense, columns = self.layout.border, self._dense_axes + self.border
        upper = np.linalg.qr(factor.T, mode="r")
        pivots = np.diagonal(upper)
        columns = upper / pivots[:, None] @ np.linalg.solve(columns[:, dense], columns)
        scale = put(self.scale, dense, np.abs(pivots))
        return self._replace(border=columns - self._dense_axes, scale=scale)

    def _with_low_rank_terms(self, target: Density, x: np.ndarray, rng: Generator) -> "Sparse":
        """Correct the sparse rows for the terms that the factor leaves out."""
        if not self.has_low_rank_terms:
            return self
        part, is_sparse = target.decoupled(x), ~self.layout.dense

        def left_out(u: np.ndarray) -> np.ndarray:
            y = x + self._push_factor(u)
            return is_sparse * self._pull_factor(target(y).grad - part(y).grad)

        def whitened(u: np.ndarray) -> Point:
            return Point(u, None, u + left_out(is_sparse * u))

        spacing = curvature.least_spacing(target)
        found = self.stretches.renew_directions(whitened, np.zeros_like(x), rng, 0.01, spacing)[0]
        if not self.border.size:
            return self._replace(stretches=found)
        # Newton's method restores the balance that a move of a dense row upsets. Under a stiff
        # term, one step would magnify the error of its direction.
        steps = np.zeros(self.border.shape)
        for _ in range(2):
            offsets = spacing * (self._dense_axes + steps)
            above, below = left_out(np.stack([offsets, -offsets]))
            steps -= found.push(found.pull(steps + (above - below) / (2 * spacing)))
            steps = np.where(np.isfinite(steps) & is_sparse, steps, 0)
        border = self.border + steps * self.scale / self.scale[self.layout.border, None]
        return self._replace(stretches=found, border=border)

    def whiten(self, target: Density, x: np.ndarray, spacing: float, rng: Generator) -> Whitening:
        new, positive = self._factorised(self._entries(target, x, spacing))
        if self.has_low_rank_terms and self.border.size:
            # Without those terms, the pivots of the dense rows mean nothing.
            new = new._with_marginal(self._marginal)._with_low_rank_terms(target, x, rng)
            columns = new.push(new._dense_axes)
            product = curvature.hessian_product(
                target, x, lambda u: u @ columns, lambda grad: grad @ columns.T, spacing
            )
            found = Dense(new._marginal).whitened(curvature.dense_matrix(product, len(columns)))
            new = new._with_marginal(found.preconditioner.factor)
            positive = positive and found.positive
        else:
            new = new._with_low_rank_terms(target, x, rng)
        return Whitening(new, 2 * np.abs(np.log(new.scale / self.scale)).max(), positive)

    def spectrum(self, target: Density, x: np.ndarray, rng: Generator) -> np.ndarray:
        return np.ones(1)

    def under(self, factor: np.ndarray, target: Density, x: np.ndarray, rng: Generator) -> Imposed:
        return LowRank.diagonal(self.conditional).under(factor, target, x, rng)

    def refit(self, moves: Moves, target: Density, xs: np.ndarray, rng: Generator) -> "Sparse":
        """Factorise the mean Hessian, from differences of a whole sd, which also see kinks.

        The pivots of the dense rows are small differences of large and noisy sums, so their
        covariance comes from the draws.
        """
        (rows, columns), mean = self.layout.measured, np.zeros(self.layout.measured.shape[1])
        # A difference that ran up an exponential must not outweigh the others.
        limit = _MAX_WIDENING**2 / (self.conditional[rows] * self.conditional[columns])
        for x in xs:
            entries = self._entries(target, x, 1)
            mean += np.where(np.abs(entries) > limit, (rows == columns) * limit, entries) / len(xs)
        new = self._factorised(mean)[0]._with_marginal(self._marginal)
        new = new._with_low_rank_terms(target, xs[0], rng)
        if (dense := self.layout.border).size:
            marginal = Dense(new._marginal)
            of_dense_rows = Moves(
                u=marginal.solve(moves.u[:, dense] @ self._marginal.T),
                grad=moves.grad @ self.solve(new.push(new._dense_axes)).T,
                unseen=np.broadcast_to(moves.unseen, self.scale.shape)[dense],
            )
            new = new._with_marginal(marginal.refit(of_dense_rows).factor)
        widest = _MAX_WIDENING * np.minimum(self.conditional, new.scale)
        return new._replace(conditional=np.minimum(new.conditional, widest))

    @property
    def whitening_gradients(self) -> int:
        correcting = 2 * self.stretches.lanczos_steps + 5 * self.layout.border.shape[-1]
        return 2 * (self.layout.palette.shape[-1] + correcting * self.has_low_rank_terms)

    @property
    def fitting_cost(self) -> float:
        return 100 * self.cost

    @property
    def cost(self) -> float:
        return (
            8 * self.layout.filled.shape[-1]
            + self.border.size
            + self.tail.size / 2
            + self.stretches.cost
        )

    @property
    def limitation(self) -> str:
        return ""
