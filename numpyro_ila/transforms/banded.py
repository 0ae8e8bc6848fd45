"""Cholesky factors of a banded matrix with a dense border.

Independent effects give a diagonal, series give a narrow band, and what they share gives the
border. A small dense matrix is all border. The band's two loops are LAPACK's in NumPy, where a
batch of bands is one long band, and scans in JAX.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from numpyro_ila.jax_tools.arrays import AnyArray, namespace

#: Wider bands and borders are never worth their arithmetic.
_MAX_WIDTH, _MAX_BORDER = 12, 160


class Shape(NamedTuple):
    """Where a symmetric matrix may be non-zero, once its rows are put in ``order``."""

    order: np.ndarray
    #: The number of diagonals below the main one, and of dense rows, which come last.
    width: int
    num_border: int

    @classmethod
    def dense(cls, dim: int) -> "Shape":
        return cls(np.arange(dim), 0, dim)

    @property
    def num_band(self) -> int:
        return self.order.size - self.num_border

    @property
    def price(self) -> float:
        """Of a factorisation and its solves, with their derivatives."""
        n, b, m = self.num_band, self.width, self.num_border
        loops = 20_000 + n * (100 + 10 * b * (b + m)) if b else 10 * n
        return loops + (10_000 + n * m * (2 + m / 3) + 30 * m**2 + m**3 / 3 if m else 0)

    @property
    def colours(self) -> np.ndarray:
        """Columns of one colour share no row of the band."""
        band = np.arange(self.num_band) % (2 * self.width + 1)
        border = band.max(initial=-1) + 1 + np.arange(self.num_border)
        return np.append(band, border)[np.argsort(self.order)]

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns: the band column by column, and then the border's own columns. Where
        the band runs off its end, the diagonal stands in."""
        n, dim = self.num_band, self.order.size
        columns, below = np.divmod(np.arange(n * (self.width + 1)), self.width + 1)
        rows = np.where(columns + below < n, columns + below, columns)
        dense, every = np.divmod(np.arange(self.num_border * dim), dim)
        return self.order[np.append(rows, every)], self.order[np.append(columns, n + dense)]

    def unpack(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The band and the border, from rows of values at :attr:`entries`."""
        n, lead, width = self.num_band, values.shape[:-1], self.width + 1
        band = values[..., : n * width].reshape(*lead, n, width)
        border = values[..., n * width :].reshape(*lead, self.num_border, self.order.size).copy()
        border[..., n:] = (border[..., n:] + border[..., n:].mT) / 2
        return band * (np.add.outer(np.arange(n), np.arange(width)) < n), border


def cheapest_shape(pattern: Any) -> Shape | None:
    """Try the fullest rows as the border, and Cuthill and McKee's order for the rest."""
    dim, shapes = pattern.shape[0], []
    degrees = np.diff(pattern.indptr)
    ranked = np.argsort(-degrees, kind="stable")
    drops = np.flatnonzero(np.diff(degrees[ranked[: _MAX_BORDER + 1]])) + 1
    for count in (0, *drops):
        rest = np.sort(ranked[count:])
        inner = sparse.csr_matrix(pattern[rest][:, rest])
        if inner.nnz <= rest.size * (2 * _MAX_WIDTH + 1):
            order = reverse_cuthill_mckee(inner, symmetric_mode=True)
            width = np.abs(np.subtract(*np.argsort(order)[np.stack(inner.nonzero())])).max(
                initial=0
            )
            shapes.append(Shape(np.append(rest[order], ranked[:count]), int(width), int(count)))
    shapes = [shape for shape in shapes if shape.width <= _MAX_WIDTH]
    shapes += [Shape.dense(dim)] * (dim <= _MAX_BORDER)
    return min(shapes, key=lambda shape: shape.price, default=None)


def _shifted(rows: Array) -> Array:
    return jnp.concatenate([rows[1:], jnp.zeros_like(rows[:1])])


def _band_cholesky(band: AnyArray) -> AnyArray:
    """Row i of a band holds column i of the matrix, from the diagonal down."""
    width = band.shape[-1] - 1
    if not width:
        return namespace(band).sqrt(band)
    if isinstance(band, np.ndarray):
        factor, failed = lapack.dpbtrf(band.reshape(-1, width + 1).T, lower=1)
        return factor.T.reshape(band.shape) * (np.nan if failed else 1)

    def eliminate(pending: Array, column: Array) -> tuple[Array, Array]:
        column -= jnp.append(pending[0], 0)
        column *= jax.lax.rsqrt(column[0])
        return jnp.pad(pending[1:, 1:], (0, 1)) + jnp.outer(column[1:], column[1:]), column

    return jax.lax.scan(eliminate, jnp.zeros((width, width), band.dtype), band)[1]


def _band_solve(band: AnyArray, right: AnyArray, transposed: bool = False) -> AnyArray:
    """``right`` has a row for each of the band's."""
    width = band.shape[-1] - 1
    if not width:
        return right / band
    if isinstance(band, np.ndarray):
        arguments = band.reshape(-1, width + 1).T, right.reshape(-1, right.shape[-1])
        return lapack.dtbtrs(*arguments, "L", "T" if transposed else "N")[0].reshape(right.shape)

    def forwards(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = row[1] - pending[0]
        return _shifted(pending) + row[0][:, None] * solved, solved

    def backwards(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = row[1] - jnp.sum(row[0][:, None] * later, 0)
        return jnp.concatenate([solved[None], later[:-1]]), solved

    # With a unit diagonal the loops are small enough for XLA to make one kernel of each.
    below, zeros = band[:, 1:] / band[:, :1], jnp.zeros((width, right.shape[-1]), band.dtype)
    if transposed:
        return jax.lax.scan(backwards, zeros, (below, right / band[:, :1]), reverse=True)[1]
    return jax.lax.scan(forwards, zeros, (below, right))[1] / band[:, :1]


def _dense_cholesky(matrix: AnyArray) -> AnyArray:
    if not isinstance(matrix, np.ndarray):
        return jnp.linalg.cholesky(matrix) if matrix.size else matrix
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan


def _dense_solve(lower: AnyArray, right: AnyArray, transposed: bool = False) -> AnyArray:
    if not right.size:
        return right
    if not isinstance(lower, np.ndarray):
        return solve_triangular(lower, right, lower=True, trans=int(transposed))
    # NumPy has no batched triangular solve, and substitution is quicker than its general one.
    solved, size = np.array(right), right.shape[-1]
    for k in reversed(range(size)) if transposed else range(size):
        known = slice(k + 1, size) if transposed else slice(k)
        row = lower[..., known, k] if transposed else lower[..., k, known]
        solved[..., k] = (solved[..., k] - np.vecdot(row, solved[..., known])) / lower[..., k, k]
    return solved


class Factor(NamedTuple):
    """L, with L Lᵀ the matrix. Its blocks are [[band, 0], [crossᵀ, corner]]."""

    band: AnyArray
    cross: AnyArray
    corner: AnyArray

    @classmethod
    def of(cls, band: AnyArray, border: AnyArray, right: AnyArray) -> tuple["Factor", AnyArray]:
        """Also L⁻¹ ``right``, which shares the loop that the border needs."""
        n, xp, lower = band.shape[-2], namespace(band), _band_cholesky(band)
        both = xp.concatenate([right[..., :n, None], border[..., :n].mT], axis=-1)
        both = _band_solve(lower, both)
        cross = both[..., 1:]
        factor = cls(lower, cross, _dense_cholesky(border[..., n:] - cross.mT @ cross))
        return factor, factor._finished(both[..., 0], right[..., n:])

    def _finished(self, first: AnyArray, right: AnyArray) -> AnyArray:
        last = _dense_solve(self.corner, right - (first[..., None, :] @ self.cross)[..., 0, :])
        return namespace(first).concatenate([first, last], axis=-1)

    def solve(self, right: AnyArray) -> AnyArray:
        """L⁻¹ ``right``."""
        n = self.band.shape[-2]
        return self._finished(_band_solve(self.band, right[..., :n, None])[..., 0], right[..., n:])

    def solve_transposed(self, right: AnyArray) -> AnyArray:
        n = self.band.shape[-2]
        last = _dense_solve(self.corner, right[..., n:], transposed=True)
        first = right[..., :n, None] - self.cross @ last[..., None]
        first = _band_solve(self.band, first, transposed=True)[..., 0]
        return namespace(right).concatenate([first, last], axis=-1)

    def times_transposed(self, x: AnyArray) -> AnyArray:
        (n, width), xp = self.band.shape[-2:], namespace(x)
        ahead = np.minimum(np.add.outer(np.arange(n), np.arange(width)), x.shape[-1] - 1)
        first = xp.sum(self.band * x[..., ahead], -1) + (self.cross @ x[..., n:, None])[..., 0]
        return xp.concatenate([first, (x[..., None, n:] @ self.corner)[..., 0, :]], axis=-1)

    def log_det(self) -> AnyArray:
        xp = namespace(self.band)
        corner = xp.diagonal(self.corner, axis1=-2, axis2=-1)
        return xp.log(self.band[..., 0]).sum(-1) + xp.log(corner).sum(-1)
