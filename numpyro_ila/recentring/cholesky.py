"""The Cholesky factor H = Rᵀ R of a tree of levels. All groups of a level are eliminated at once.

As in multifrontal methods, a level's *front* holds its rows of H. The groups lie along its last
axis. Its columns are the group's own, those of the next groups if the level is banded, those of
the groups that it is nested in, and last the gradient g, called its *slope*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.recentring import blocks
from numpyro_ila.recentring.banded import Band
from numpyro_ila.recentring.blocks import product, summed_gram
from numpyro_ila.recentring.independent import Independent


class Block(NamedTuple):
    """The shape of a level."""

    num_groups: int
    #: The coordinates in a group, and its effects.
    group_size: int
    num_effects: int
    #: How many of the next groups each group meets.
    lag: int
    #: The later levels that its front has columns for. The root is among them if it is kept.
    ancestors: tuple[int, ...]
    #: Whether each effect is one coordinate, scaled. Its A is then held as one column.
    is_scaled_only: bool

    @property
    def uses_lapack(self) -> bool:
        return blocks.uses_lapack(self.group_size, self.num_groups)


def of_ancestor(values: Array, groups: Array | None) -> Array:
    """Give each group the values of the group that it is nested in. The root has no ``groups``."""
    if groups is None:
        return values
    return values.at[..., groups].get(mode="promise_in_bounds", wrap_negative_indices=False)


#: For each level, the groups of each of its ancestors. See :func:`of_ancestor`.
Lineage = Sequence[Sequence[Array | None]]


class Factorisation(NamedTuple):
    blocks: Sequence[Block]
    lineage: Lineage
    #: R's diagonal blocks, and the rest of its rows, with R⁻ᵀ g as their last column.
    own: list[Independent | Band]
    right: list[Array]

    def _offset(self, level: int, ys: Sequence[Array]) -> Array:
        """Return what the ancestors and the slope add to a level's rows of R y."""
        right = self.right[level]
        count = right.shape[2]
        pairs = zip(self.blocks[level].ancestors, self.lineage[level], strict=True)
        parts = [of_ancestor(ys[ancestor], groups) for ancestor, groups in pairs]
        parts.append(jnp.ones((1, 1), right.dtype))
        joined = jnp.vstack([jnp.broadcast_to(part, (len(part), count)) for part in parts])
        return product(right, joined[:, None])[:, 0]

    def forward(self, xs: Sequence[Array]) -> list[Array]:
        """Compute y = R⁻¹ x - H⁻¹ g, from the root down."""
        ys = list(xs)
        for level, own in reversed(list(enumerate(self.own))):
            ys[level] = own.solve(xs[level] - self._offset(level, ys))
        return ys

    def inverse(self, ys: Sequence[Array]) -> list[Array]:
        """Compute x = R y + R⁻ᵀ g."""
        return [own.times(ys[k]) + self._offset(k, ys) for k, own in enumerate(self.own)]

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


def factorise(shapes: Sequence[Block], lineage: Lineage, fronts: Sequence[Array]) -> Factorisation:
    """Eliminate the levels in order. An ancestor's ancestors must be a level's own too."""
    remaining = list(fronts)
    found = Factorisation(blocks=shapes, lineage=lineage, own=[], right=[])
    for level, (block, front) in enumerate(zip(shapes, fronts, strict=True)):
        own: Independent | Band
        if block.lag:
            own, right = Band.of(remaining[level], block.group_size * (block.lag + 1))
        else:
            own, right = Independent.of(remaining[level], jnp.diagonal(front).T)
        found.own.append(own)
        found.right.append(right)
        for ancestor, groups in zip(block.ancestors, lineage[level], strict=True):
            group_size, lag = shapes[ancestor].group_size, shapes[ancestor].lag
            first, rest = jnp.split(right, [group_size], axis=1)
            update = _schur_complement(first, right, groups, shapes[ancestor].num_groups)
            if lag:
                later = jnp.zeros((group_size, group_size * lag, update.shape[2]), update.dtype)
                update = jnp.concatenate(
                    [update[:, :group_size], later, update[:, group_size:]], axis=1
                )
            remaining[ancestor] -= update
            right = rest
    return found
