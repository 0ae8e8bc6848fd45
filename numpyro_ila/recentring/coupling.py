"""Find which groups of effects meet, or share an entry of the Hessian, from the gradient alone.

It moves the groups whose number has a certain bit, and then the others, and sees which entries of
the gradient change. That spells out the number of the one group that an entry reads, or shows that
it reads several.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from numpyro_ila.geometry.sparsity.probing import Responds
from numpyro_ila.recentring.dependence import SMALL

#: In place of an index or a group's number: none, as in padding, and more than one.
ABSENT, SEVERAL = -1, -2
#: The most coordinates in a group, and in the band of a series.
MAX_GROUP_SIZE, _MAX_BAND = 32, 16


class Factor(NamedTuple):
    """Coordinates that come in groups, such as each subject's intercept and slope."""

    #: A column for each group. Smaller groups are padded with ``ABSENT``.
    indices: np.ndarray
    #: How many of the next groups each one meets. None if it meets groups from anywhere.
    lag: int | None

    @property
    def num_groups(self) -> int:
        return self.indices.shape[1]

    @property
    def coordinates(self) -> np.ndarray:
        return self.indices[self.indices != ABSENT]


class Couplings(NamedTuple):
    #: In the order of elimination, so those with most groups come first.
    factors: list[Factor]
    #: ``meets[i][j]`` has, for each group of factor i, the group of factor j that it meets.
    meets: list[list[np.ndarray]]
    #: The coordinates that belong to no factor.
    loose: np.ndarray

    def are_coupled(self, i: int, j: int) -> bool:
        return bool(np.any(self.meets[i][j] != ABSENT))

    def is_nested(self, i: int, j: int) -> bool:
        return self.are_coupled(i, j) and not np.any(self.meets[i][j] == SEVERAL)


def by_group(groups: np.ndarray, count: int) -> np.ndarray:
    """List each group's members as a column, given each member's group or a negative number."""
    members = np.flatnonzero(groups >= 0)
    members = members[np.argsort(groups[members], kind="stable")]
    ranks = np.arange(members.size) - np.searchsorted(groups[members], groups[members])
    found = np.full((ranks.max(initial=-1) + 1, count), ABSENT)
    found[ranks, groups[members]] = members
    return found


def _moving(indices: np.ndarray, groups: np.ndarray, dim: int) -> np.ndarray:
    """Turn masks over the groups into masks over the coordinates."""
    masks = np.zeros((len(groups), dim + 1), bool)
    masks[:, indices] = groups[:, None, :]
    return masks[:, :dim]


def group_read(responds: Responds, indices: np.ndarray, dim: int) -> np.ndarray:
    """Find the group of ``indices`` that each output reads, or ``ABSENT`` or ``SEVERAL``."""
    powers = 2 ** np.arange(max(indices.shape[1] - 1, 1).bit_length())
    has_bit = np.arange(indices.shape[1]) & powers[:, None] > 0
    ones, zeros = (responds(_moving(indices, groups, dim)) for groups in (has_bit, ~has_bit))
    found = np.where(np.any(ones & zeros, axis=0), SEVERAL, powers @ ones)
    # Rounding may hide a move, and leave a number that cannot be read.
    is_legible = np.all(ones | zeros, axis=0) | (found == SEVERAL)
    return np.where(is_legible, found, ABSENT)


def common_group(each: np.ndarray) -> np.ndarray:
    """Reduce each column of groups to the one that it holds, or ``ABSENT`` or ``SEVERAL``."""
    highest = each.max(0)
    return np.where(np.any((each != highest) & (each != ABSENT), axis=0), SEVERAL, highest)


def _of_groups(read: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return common_group(np.append(read, ABSENT)[indices])


def reach(responds: Responds, source: np.ndarray, other: np.ndarray, dim: int) -> int | None:
    """Measure how far apart coupled groups of two arrays of one length are. None if none are."""
    groups = np.arange(source.shape[1])
    moved = np.quantile(groups, [0.05, 0.3, 0.5, 0.7, 0.95]).astype(int)[:, None]
    changed = responds(_moving(source, groups == moved, dim))[:, other].any(1)
    return int(np.abs(groups - moved)[changed].max()) if changed.any() else None


def _grouped(responds: Responds, indices: np.ndarray, dim: int) -> np.ndarray:
    """Lay an array out with a column for each group.

    The groups lie along an axis on which they do not meet, or else along the longest.
    """
    axes = np.argsort(indices.shape, kind="stable")[::-1]
    layouts = [np.moveaxis(indices, axis, -1).reshape(-1, indices.shape[axis]) for axis in axes]
    layouts = [layout for layout in layouts if len(layout) <= MAX_GROUP_SIZE]
    if len(layouts) > 1:
        layouts.sort(key=lambda layout: bool(reach(responds, layout, layout, dim)))
    return layouts[0] if layouts else indices.reshape(1, -1)


def _in_groups(responds: Responds, arrays: list[np.ndarray], inner: np.ndarray) -> list[np.ndarray]:
    """Choose arrays that cover part of y without overlap, and lay each out in groups."""
    free, found = inner.copy(), []
    for indices in arrays:
        if not free[indices].all():
            indices = indices[free[indices]]
        if indices.size > SMALL:
            found.append(_grouped(responds, indices, inner.size))
        free[indices] = False
    return found


def _side_by_side(responds: Responds, arrays: list[np.ndarray], dim: int) -> list[np.ndarray]:
    """Join arrays that are coupled group by group, as intercepts and slopes are."""
    factors: list[np.ndarray] = []
    for indices in arrays:
        for number, other in enumerate(factors):
            group_size = len(indices) + len(other)
            if other.shape[1] != indices.shape[1] or group_size > MAX_GROUP_SIZE:
                continue
            distance = reach(responds, indices, other, dim)
            if distance is not None and distance <= 1:
                # What reaches other groups comes last, so that the map leaves the rest unmixed.
                is_coupled = reach(responds, other, other, dim)
                factors[number] = np.vstack([indices, other] if is_coupled else [other, indices])
                break
        else:
            factors.append(indices)
    return factors


def _lag(responds: Responds, indices: np.ndarray, read: np.ndarray, dim: int) -> int | None:
    own = _of_groups(read, indices)
    if np.all((own == ABSENT) | (own == np.arange(own.size))):
        return 0
    lag = reach(responds, indices, indices, dim)
    is_band = lag and len(indices) * (lag + 1) <= _MAX_BAND and 4 * lag < own.size
    return lag if is_band else None


def _rank(factor: Factor) -> tuple[bool, int, int]:
    """Order factors for elimination. A small one whose groups all meet is best left to the root."""
    is_fixed_effects = factor.lag is None and factor.indices.size <= MAX_GROUP_SIZE
    return is_fixed_effects, -factor.num_groups, -factor.indices.size


def _couplings(responds: Responds, grouped: list[np.ndarray], inner: np.ndarray) -> Couplings:
    dim = inner.size
    reads = [group_read(responds, indices, dim) for indices in grouped]
    factors = [
        Factor(indices=indices, lag=_lag(responds, indices, read, dim))
        for indices, read in zip(grouped, reads, strict=True)
    ]
    loose = inner.copy()
    for factor in factors:
        loose[factor.coordinates] = False
    order = sorted(range(len(factors)), key=lambda k: _rank(factors[k]))
    meets = [[_of_groups(reads[j], grouped[i]) for j in order] for i in order]
    return Couplings(factors=[factors[k] for k in order], meets=meets, loose=np.flatnonzero(loose))


def find_couplings(responds: Responds, arrays: list[np.ndarray], inner: np.ndarray) -> Couplings:
    """Divide the model's ``arrays`` of coordinates into factors, and find how those meet.

    :param responds: which entries of the gradient change when some coordinates move.
    :param inner: which coordinates belong to y.
    """
    grouped = _side_by_side(responds, _in_groups(responds, arrays, inner), inner.size)
    return _couplings(responds, grouped, inner)


def _under_parents(factor: Factor, parents: np.ndarray, count: int) -> np.ndarray:
    """Regroup a factor by its groups' parents. Groups without data go where there is room."""
    parents = parents.copy()
    sizes = np.bincount(parents[parents >= 0], minlength=count)
    for group in np.flatnonzero(parents == ABSENT):
        parents[group] = sizes.argmin()
        sizes[parents[group]] += 1
    padded = np.pad(factor.indices, ((0, 0), (0, 1)), constant_values=ABSENT)
    return padded[:, by_group(parents, count)].reshape(-1, count)


def with_interactions_merged(
    responds: Responds, couplings: Couplings, inner: np.ndarray
) -> Iterator[Couplings]:
    """Yield the other ways to group the same coordinates, if there are interactions.

    ``state:age`` and ``state:race`` cross each other, but both are nested in ``state``. With all
    three in one block for each state, no two blocks meet.
    """
    factors = couplings.factors
    independent = [k for k, factor in enumerate(factors) if factor.lag == 0]
    for parent in independent:
        children = [k for k in independent if k < parent and couplings.is_nested(k, parent)]
        pairs = ((i, j) for i in children for j in children if i < j)
        if all(couplings.is_nested(i, j) or not couplings.are_coupled(i, j) for i, j in pairs):
            continue
        count = factors[parent].num_groups
        parts = [_under_parents(factors[k], couplings.meets[k][parent], count) for k in children]
        merged = np.vstack([*parts, factors[parent].indices])
        others = [f.indices for k, f in enumerate(factors) if k not in (*children, parent)]
        yield _couplings(responds, [merged, *others], inner)
