"""A preconditioner from a sparse Cholesky factor of the Hessian, with a low-rank correction."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from numpy.random import Generator
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import FLATTEST, Density, Imposed, Moves, Whitening
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.geometry.sparsity.factor import SYMMETRIC, Layout, factorise
from numpyro_ila.jax_tools.arrays import AnyArray, put
from numpyro_ila.target import Point

#: The directions to keep if the target has low-rank terms.
RANK = 8
#: Without the Hessian's support, a dense row's scale is at most this many conditional sds. Nor
#: does one window change the size of the differences by more than this factor.
_MAX_WIDENING = 20


def _substitute(y: Array, targets: Array, sources: Array, values: Array, reverse: bool) -> Array:
    """Solve a triangular system one entry at a time. XLA compiles this to a few ns per entry."""

    def eliminate(y: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, None]:
        into, source, value = entry
        read = partial(jax.lax.dynamic_index_in_dim, y, allow_negative_indices=False)
        new = read(into) - value * read(source)
        return jax.lax.dynamic_update_index_in_dim(
            y, new, into, 0, allow_negative_indices=False
        ), None

    return jax.lax.scan(eliminate, y, (targets, sources, values), reverse=reverse)[0]


# Batched, each entry would be a scatter and take a thousand times as long.
_forward = sequential_vmap(lambda y, at, values: _substitute(y, at[0], at[1], values, False))
_backward = sequential_vmap(lambda y, at, values: _substitute(y, at[1], at[0], values, True))


class Triangle:
    """The unit triangular M as a SciPy matrix. As an array, it is M's off-diagonal entries."""

    def __init__(self, layout: Layout, multipliers: np.ndarray) -> None:
        self.layout, self.multipliers = layout, np.asarray(multipliers, float)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.multipliers, dtype)

    @cached_property
    def matrix(self) -> Any:
        dim = len(self.layout.places)
        below = sparse.csr_array((self.multipliers, tuple(self.layout.filled)), (dim, dim))
        return below + sparse.eye_array(dim)

    @cached_property
    def _solver(self) -> tuple[Any, np.ndarray]:
        order = np.argsort(self.layout.places)
        return splu(self.matrix[order][:, order].tocsc(), "NATURAL", **SYMMETRIC), order

    def solve(self, y: np.ndarray, transposed: bool) -> np.ndarray:
        if not self.multipliers.size:
            return y
        lu, order = self._solver
        found = lu.solve(y.reshape(-1, y.shape[-1])[:, order].T, "T" if transposed else "N")
        return found.T[:, self.layout.places].reshape(y.shape)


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
        return (_backward if transposed else _forward)(y, self.layout.filled, self.multipliers)

    def _on_tail(self, y: AnyArray, matrix: AnyArray) -> AnyArray:
        tail = self.layout.tail
        return put(y, tail, y[..., tail] @ matrix) if tail.size else y

    def _push_factor(self, u: AnyArray) -> AnyArray:
        y = self.scale * u
        y = y + y[..., self.layout.border] @ self.border
        return self._solve(self._on_tail(y, self.tail), True)

    def _pull_factor(self, grad: AnyArray) -> AnyArray:
        y, dense = self._on_tail(self._solve(grad, False), self.tail.T), self.layout.border
        return self.scale * put(y, dense, y[..., dense] + y @ self.border.T)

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

    def _stretched(self, target: Density, x: np.ndarray, rng: Generator) -> "Sparse":
        """Find the directions from the low-rank terms alone, taking the rest as whitened."""
        if not self.has_low_rank_terms:
            return self
        part, rows = target.decoupled(x), ~self.layout.dense

        def whitened(u: np.ndarray) -> Point:
            y = x + rows * self._push_factor(u)
            return Point(u, None, u + self._pull_factor(rows * (target(y).grad - part(y).grad)))

        spacing = curvature.least_spacing(target)
        found = self.stretches.renew_directions(whitened, np.zeros_like(x), rng, 0.01, spacing)[0]
        return self._replace(stretches=found)

    def whiten(self, target: Density, x: np.ndarray, spacing: float, rng: Generator) -> Whitening:
        new, positive = self._factorised(self._entries(target, x, spacing))
        change = 2 * np.abs(np.log(new.scale / self.scale)).max()
        return Whitening(new._stretched(target, x, rng), change, positive)

    def spectrum(self, target: Density, x: np.ndarray, rng: Generator) -> np.ndarray:
        return np.ones(1)

    def under(self, factor: np.ndarray, target: Density, x: np.ndarray, rng: Generator) -> Imposed:
        return LowRank.diagonal(self.conditional).under(factor, target, x, rng)

    def refit(self, moves: Moves, target: Density, xs: np.ndarray, rng: Generator) -> "Sparse":
        """Factorise the mean Hessian, from differences of a whole sd, which also see kinks. A
        dense row's pivot is a small difference of large and noisy sums, so its scale comes from
        the draws."""
        (rows, columns), mean = self.layout.measured, np.zeros(self.layout.measured.shape[1])
        # A difference that ran up an exponential must not outweigh the others.
        limit = _MAX_WIDENING**2 / (self.conditional[rows] * self.conditional[columns])
        for x in xs:
            entries = self._entries(target, x, 1)
            mean += np.where(np.abs(entries) > limit, (rows == columns) * limit, entries) / len(xs)
        new, positive = self._factorised(mean)
        # In an exponential tail the gradient hardly varies, and the spread is the better guide.
        drawn = self.scale * np.minimum(np.exp(moves.log_scales()), 2 * moves.u.std(0))
        # A marginal sd is at least the conditional one, and a drifting chain overrates it.
        widest = np.maximum(_MAX_WIDENING * new.conditional, positive * new.scale)
        drawn = np.clip(drawn, np.minimum(new.conditional, self.scale), widest)
        scale = np.where(self.layout.dense, drawn, new.scale)
        conditional = np.minimum(
            new.conditional, _MAX_WIDENING * np.minimum(self.conditional, scale)
        )
        return new._replace(scale=scale, conditional=conditional)._stretched(target, xs[0], rng)

    @property
    def whitening_gradients(self) -> int:
        stretching = 2 * self.stretches.lanczos_steps * self.has_low_rank_terms
        return 2 * (self.layout.palette.shape[-1] + stretching)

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
