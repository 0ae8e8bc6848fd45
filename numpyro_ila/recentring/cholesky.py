"""The Cholesky factor H = Rᵀ R of a tree of levels. All groups of a level are eliminated at once.

As in multifrontal methods, a level's *front* holds its rows of H. The groups lie along its last
axis. Its columns are the group's own, those of the next groups if the level is banded, those of
the groups that it is nested in, and last the slope g.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.recentring import blocks
from numpyro_ila.recentring.blocks import positive_pivot, product, summed_gram
from numpyro_ila.recentring.series import SeriesFactor, Stages


class Block(NamedTuple):
    """The shape of a level."""

    num_groups: int
    #: The coordinates in a group, and its effects.
    width: int
    num_effects: int
    #: How many of the next groups each group meets.
    lag: int
    #: The later levels that its front has columns for. The root is among them if it is kept.
    ancestors: tuple[int, ...]
    #: Whether each effect is one coordinate, scaled. Its A is then held as one column.
    is_scaled_only: bool
    #: The size of the state, if the groups are the steps of a ``scan``.
    num_states: int = 0

    @property
    def uses_lapack(self) -> bool:
        return blocks.uses_lapack(self.width, 1 if self.num_states else self.num_groups)


def of_ancestor(values: Array, groups: Array | None) -> Array:
    """Give each group the values of the group that it is nested in. The root has no ``groups``."""
    if groups is None:
        return values
    return values.at[..., groups].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Groups(NamedTuple):
    """The diagonal blocks of R for independent groups."""

    #: R⁻ᵀ and R.
    inverse: Array
    upper: Array

    @classmethod
    def of(cls, front: Array, diagonal: Array) -> tuple["_Groups", Array]:
        own, rest = jnp.split(front, [len(front)], axis=1)
        factor = cls(*blocks.inverse_factor(own, diagonal))
        return factor, product(factor.inverse, rest)

    def solve(self, right: Array) -> Array:
        return product(self.inverse.swapaxes(0, 1), right[:, None])[:, 0]

    def times(self, y: Array) -> Array:
        return product(self.upper, y[:, None])[:, 0]

    def log_det(self) -> Array:
        is_diagonal = np.eye(len(self.inverse), dtype=bool)[..., None]
        return -jnp.sum(jnp.log(jnp.sum(is_diagonal * self.inverse, axis=0)))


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
            pivot = positive_pivot(left[0], row[0])
            update = jnp.outer(left[1:], left[1:] / pivot)
            return jnp.pad(pending[1:, 1:], (0, 1)) + update, left

        def forwards(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = row[1] - pending[0]
            return jnp.pad(pending[1:], ((0, 1), (0, 0))) + row[0][:, None] * solved, solved

        left = jax.lax.scan(eliminate, jnp.zeros((reach - 1,) * 2, band.dtype), band)[1]
        pivots = positive_pivot(left[:, :1], band[:, :1])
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


#: For each level, the groups of each of its ancestors. See :func:`of_ancestor`.
Lineage = Sequence[Sequence[Array | None]]


class Factorisation(NamedTuple):
    blocks: Sequence[Block]
    lineage: Lineage
    #: R's diagonal blocks, and the rest of its rows, with R⁻ᵀ g as their last column.
    own: list[_Groups | _Band | SeriesFactor]
    right: list[Array | None]

    def _offset(self, level: int, ys: Sequence[Array]) -> Array:
        """Return what the ancestors and the slope add to a level's rows of R y."""
        right = self.right[level]
        assert right is not None
        count = right.shape[2]
        pairs = zip(self.blocks[level].ancestors, self.lineage[level], strict=True)
        parts = [of_ancestor(ys[ancestor], groups) for ancestor, groups in pairs]
        parts.append(jnp.ones((1, 1), right.dtype))
        joined = jnp.vstack([jnp.broadcast_to(part, (len(part), count)) for part in parts])
        return product(right, joined[:, None])[:, 0]

    def _root_and_one(self, level: int, ys: Sequence[Array]) -> Array:
        root = (ys[ancestor][:, 0] for ancestor in self.blocks[level].ancestors)
        return jnp.concatenate([*root, jnp.ones(1, ys[level].dtype)])

    def forward(self, xs: Sequence[Array]) -> list[Array]:
        """Compute y = R⁻¹ x - H⁻¹ g, from the root down."""
        ys = list(xs)
        for level, own in reversed(list(enumerate(self.own))):
            if isinstance(own, SeriesFactor):
                ys[level] = own.solve(xs[level], self._root_and_one(level, ys))
            else:
                ys[level] = own.solve(xs[level] - self._offset(level, ys))
        return ys

    def inverse(self, ys: Sequence[Array]) -> list[Array]:
        """Compute x = R y + R⁻ᵀ g."""
        xs = []
        for level, own in enumerate(self.own):
            if isinstance(own, SeriesFactor):
                xs.append(own.times(ys[level], self._root_and_one(level, ys)))
            else:
                xs.append(own.times(ys[level]) + self._offset(level, ys))
        return xs

    def log_det(self) -> Array:
        """Return log det R."""
        return sum((own.log_det() for own in self.own[1:]), self.own[0].log_det())


def _schur_complement(first: Array, right: Array, groups: Array | None, count: int) -> Array:
    """Return what eliminating some groups subtracts from the front of their next ancestor.

    :param first: that ancestor's columns of their rows of R.
    :param right: those columns and all later ones.
    """
    if groups is None:
        return summed_gram(right)[: first.shape[1]]
    each = product(first.swapaxes(0, 1), right).transpose(2, 0, 1)
    return jax.ops.segment_sum(each, groups, count, mode="promise_in_bounds").transpose(1, 2, 0)


def factorise(
    shapes: Sequence[Block], lineage: Lineage, fronts: Sequence[Array | Stages]
) -> Factorisation:
    """Eliminate the levels in order. An ancestor's ancestors must be a level's own too."""
    remaining: list = list(fronts)
    found = Factorisation(blocks=shapes, lineage=lineage, own=[], right=[])
    for level, (block, front) in enumerate(zip(shapes, fronts, strict=True)):
        if isinstance(front, Stages):
            series, update = SeriesFactor.of(front, block.width)
            found.own.append(series)
            found.right.append(None)
            for root in block.ancestors:
                remaining[root] += update
            continue
        own: _Groups | _Band
        if block.lag:
            own, right = _Band.of(remaining[level], block.width * (block.lag + 1))
        else:
            own, right = _Groups.of(remaining[level], jnp.diagonal(front).T)
        found.own.append(own)
        found.right.append(right)
        for ancestor, groups in zip(block.ancestors, lineage[level], strict=True):
            width, lag = shapes[ancestor].width, shapes[ancestor].lag
            first, rest = jnp.split(right, [width], axis=1)
            update = _schur_complement(first, right, groups, shapes[ancestor].num_groups)
            if lag:
                later = jnp.zeros((width, width * lag, update.shape[2]), update.dtype)
                update = jnp.concatenate([update[:, :width], later, update[:, width:]], axis=1)
            remaining[ancestor] -= update
            right = rest
    return found
