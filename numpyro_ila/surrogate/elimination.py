"""Cholesky's factor H = Rᵀ R of a tree of levels, all of a level's groups at once.

A level's front holds its rows of H, with the groups along the last axis. The columns are the
group's own, those of the next groups of a series, those of its ancestors, and last the slope.
Every pivot is made positive, so R is invertible whatever H is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

#: Sums of up to so many products are written out. A call to BLAS or LAPACK would take longer.
WRITTEN_OUT = 6
_LEAST_PIVOT = 1e-30


class Block(NamedTuple):
    """The shape of a level."""

    num_groups: int
    #: The coordinates in a group, and its effects.
    width: int
    num_effects: int
    lag: int
    #: The later levels that its front has columns for. The root is among them if it is kept.
    ancestors: tuple[int, ...]
    #: Whether each effect is one coordinate, scaled. Its A is then held as one column.
    is_scaled_only: bool

    @property
    def uses_lapack(self) -> bool:
        return self.num_groups == 1 and self.width > WRITTEN_OUT


def _product(a: Array, b: Array) -> Array:
    if a.shape[1] <= WRITTEN_OUT:
        terms = (a[:, k, None] * b[k] for k in range(a.shape[1]))
        return sum(terms, jnp.zeros((len(a), b.shape[1], a.shape[2]), a.dtype))
    if b.shape[-1] == 1:
        return jnp.einsum("ikn,kj->ijn", a, b[..., 0])
    return jnp.stack([jnp.stack([(row * b[:, j]).sum(0) for j in range(b.shape[1])]) for row in a])


def _summed_product(a: Array, b: Array) -> Array:
    """Of aᵀ b, over all groups."""
    return jnp.einsum("kin,kjn->ij", a, b)[..., None]


@jax.custom_vjp
def product(a: Array, b: Array) -> Array:
    """The matrix product in each group. ``b`` may have one group for all.

    Autodiff would sum over short leading axes, which XLA does ten times slower than this.
    """
    return _product(a, b)


def _product_backwards(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    a, b = factors
    by_a = _product(cotangent, b.swapaxes(0, 1))
    if b.shape[-1] < a.shape[-1]:
        return by_a, _summed_product(a, cotangent)
    return by_a, _product(a.swapaxes(0, 1), cotangent)


product.defvjp(lambda a, b: (_product(a, b), (a, b)), _product_backwards)


def of_ancestor(values: Array, groups: Array | None) -> Array:
    """An ancestor's values for each group below it. ``groups`` is None for the root."""
    if groups is None:
        return values
    return values.at[..., groups].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _positive(pivot: Array, diagonal: Array) -> Array:
    """A pivot cannot be known better than the last digits of the diagonal that it came from."""
    least = 4 * jnp.finfo(pivot.dtype).eps * jnp.abs(diagonal) + _LEAST_PIVOT
    return jnp.maximum(jnp.abs(pivot), jax.lax.stop_gradient(least))


class _Groups(NamedTuple):
    """R for independent groups. Each has so few rows that they are written out."""

    #: From just right of the diagonal.
    rows: list[Array]
    #: One over the diagonal.
    scales: list[Array]

    @classmethod
    def of(cls, front: Array, diagonal: Array) -> tuple["_Groups", Array]:
        width = len(front)
        rows: list[Array] = []
        scales = []
        for i in range(width):
            row = front[i, i:]
            for k, above in enumerate(rows):
                row -= above[i - k - 1] * above[i - k - 1 :]
            scales.append(jax.lax.rsqrt(_positive(row[0], diagonal[i])))
            rows.append(row[1:] * scales[i])
        right = jnp.stack([row[width - i - 1 :] for i, row in enumerate(rows)])
        return cls([row[: width - i - 1] for i, row in enumerate(rows)], scales), right

    def solve(self, right: Array) -> Array:
        found: list[Array] = []
        for i in reversed(range(len(right))):
            known = sum(self.rows[i][k] * value for k, value in enumerate(found))
            found.insert(0, (right[i] - known) * self.scales[i])
        return jnp.stack(found)

    def times(self, y: Array) -> Array:
        rows = enumerate(zip(self.rows, self.scales, strict=True))
        return jnp.stack([y[i] / scale + (row * y[i + 1 :]).sum(0) for i, (row, scale) in rows])

    def log_det(self) -> Array:
        return -jnp.sum(sum(map(jnp.log, self.scales)))


class _Band(NamedTuple):
    """R for a series, with a row for each coordinate in the order of the groups. A unit diagonal
    keeps the loops small enough for XLA to make one kernel of each."""

    diagonal: Array
    #: The entries right of the diagonal, over it.
    ratios: Array

    @classmethod
    def of(cls, front: Array, reach: int) -> tuple["_Band", Array]:
        width, _, count = front.shape
        rows = [jnp.pad(front[i, i:reach], ((0, i), (0, 0))) for i in range(width)]
        band = jnp.stack(rows).transpose(2, 0, 1).reshape(-1, reach)
        right = front[:, reach:].transpose(2, 0, 1).reshape(len(band), -1)

        def eliminate(pending: Array, row: Array) -> tuple[Array, Array]:
            left = row - jnp.append(pending[0], 0)
            pivot = _positive(left[0], row[0])
            update = jnp.outer(left[1:], left[1:] / pivot)
            return jnp.pad(pending[1:, 1:], (0, 1)) + update, left

        def forwards(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = row[1] - pending[0]
            return jnp.pad(pending[1:], ((0, 1), (0, 0))) + row[0][:, None] * solved, solved

        left = jax.lax.scan(eliminate, jnp.zeros((reach - 1,) * 2, band.dtype), band)[1]
        pivots = _positive(left[:, :1], band[:, :1])
        factor = cls(diagonal=jnp.sqrt(pivots), ratios=left[:, 1:] / pivots)
        zeros = jnp.zeros((reach - 1, right.shape[1]), band.dtype)
        solved = jax.lax.scan(forwards, zeros, (factor.ratios, right))[1] / factor.diagonal
        return factor, solved.reshape(count, width, -1).transpose(1, 2, 0)

    def solve(self, right: Array) -> Array:
        def backwards(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = row[1] - jnp.sum(row[0] * later)
            return jnp.concatenate([solved, later[:-1]]), solved

        rows = self.ratios, right.T.reshape(-1, 1) / self.diagonal
        solved = jax.lax.scan(backwards, 0 * self.ratios[0], rows, reverse=True)[1]
        return solved.reshape(right.T.shape).T

    def times(self, y: Array) -> Array:
        flat = jnp.pad(y.T.ravel(), (0, self.ratios.shape[1]))
        later = (ratio * flat[k + 1 : k + 1 + y.size] for k, ratio in enumerate(self.ratios.T))
        return (self.diagonal[:, 0] * sum(later, flat[: y.size])).reshape(y.T.shape).T

    def log_det(self) -> Array:
        return jnp.sum(jnp.log(self.diagonal))


@jax.custom_jvp
def _lower_factor(matrix: Array) -> Array:
    """Cholesky's factor of the lower triangle, or of the diagonal alone if there is none."""
    diagonal = jnp.diagonal(matrix)
    lift = 4 * jnp.finfo(matrix.dtype).eps * jnp.diag(diagonal)
    lower = jax.lax.linalg.cholesky(matrix + lift, symmetrize_input=False)
    return jnp.where(
        jnp.isnan(lower[-1, -1]), jnp.diag(_positive(diagonal, diagonal) ** 0.5), lower
    )


@_lower_factor.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = _lower_factor(*primals)
    half = solve_triangular(lower, tangents[0], lower=True)
    whole = solve_triangular(lower, half.T, lower=True)
    return lower, lower @ (jnp.tril(whole) - jnp.diag(jnp.diagonal(whole)) / 2)


class _Dense(NamedTuple):
    """Rᵀ for a large root."""

    lower: Array

    @classmethod
    def of(cls, front: Array) -> tuple["_Dense", Array]:
        matrix = front[:, :-1, 0]
        lower = _lower_factor((matrix + matrix.T) / 2)
        return cls(lower), solve_triangular(lower, front[:, -1], lower=True)[..., None]

    def solve(self, right: Array) -> Array:
        return solve_triangular(self.lower, right, lower=True, trans=1)

    def times(self, y: Array) -> Array:
        return self.lower.T @ y

    def log_det(self) -> Array:
        return jnp.sum(jnp.log(jnp.diagonal(self.lower)))


#: For each level, the groups of each of its ancestors. See :func:`of_ancestor`.
Lineage = Sequence[Sequence[Array | None]]


class Factorisation(NamedTuple):
    blocks: Sequence[Block]
    lineage: Lineage
    #: R's diagonal blocks, and the rest of its rows, with R⁻ᵀ g as their last column.
    own: list[_Groups | _Band | _Dense]
    right: list[Array]

    def _offset(self, level: int, ys: Sequence[Array | None]) -> Array:
        """What the ancestors and the slope add to R y."""
        right = self.right[level]
        total, start = right[:, -1], 0
        for ancestor, groups in zip(self.blocks[level].ancestors, self.lineage[level], strict=True):
            values = ys[ancestor]
            assert values is not None
            columns = right[:, start : start + len(values)]
            total += product(columns, of_ancestor(values, groups)[:, None])[:, 0]
            start += len(values)
        return total

    def place(self, xs: Sequence[Array]) -> list[Array]:
        """y = R⁻¹ x - H⁻¹ g, from the root down."""
        ys: list[Array] = list(xs)
        for level in reversed(range(len(xs))):
            ys[level] = self.own[level].solve(xs[level] - self._offset(level, ys))
        return ys

    def locate(self, ys: Sequence[Array]) -> list[Array]:
        return [own.times(ys[k]) + self._offset(k, ys) for k, own in enumerate(self.own)]

    def log_det(self) -> Array:
        return sum((own.log_det() for own in self.own[1:]), self.own[0].log_det())


def _schur_complement(rows: Array, columns: Array, groups: Array | None, count: int) -> Array:
    """What eliminating some groups takes from their ancestor's front."""
    if groups is None:
        return _summed_product(rows, columns)
    each = product(rows.swapaxes(0, 1), columns).transpose(2, 0, 1)
    return jax.ops.segment_sum(each, groups, count, mode="promise_in_bounds").transpose(1, 2, 0)


def factorise(blocks: Sequence[Block], lineage: Lineage, fronts: Sequence[Array]) -> Factorisation:
    """The levels are eliminated in order. An ancestor's ancestors must be a level's own too."""
    remaining = list(fronts)
    found = Factorisation(blocks=blocks, lineage=lineage, own=[], right=[])
    for level, block in enumerate(blocks):
        own: _Groups | _Band | _Dense
        if block.lag:
            own, right = _Band.of(remaining[level], block.width * (block.lag + 1))
        elif block.uses_lapack:
            own, right = _Dense.of(remaining[level])
        else:
            diagonal = jnp.stack([fronts[level][i, i] for i in range(block.width)])
            own, right = _Groups.of(remaining[level], diagonal)
        found.own.append(own)
        found.right.append(right)
        for ancestor, groups in zip(block.ancestors, lineage[level], strict=True):
            width, lag = blocks[ancestor].width, blocks[ancestor].lag
            update = _schur_complement(right[:, :width], right, groups, blocks[ancestor].num_groups)
            if lag:
                later = jnp.zeros((width, width * lag, update.shape[2]), update.dtype)
                update = jnp.concatenate([update[:, :width], later, update[:, width:]], axis=1)
            remaining[ancestor] -= update
            right = right[:, width:]
    return found
