"""Which groups of one array meet which groups of another, from the gradient alone.

An entry of the gradient stays the same to the last bit when coordinates that it does not read are
moved. So moving the groups whose number has a certain bit, and then the others, spells out the
number of the one group that an entry reads, or shows that it reads several.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: For each row of masks, which outputs change when the masked coordinates are moved.
Responds = Callable[[np.ndarray], np.ndarray]

#: In place of a group's number.
NONE, SEVERAL = -1, -2
#: The most coordinates in a group, and in the band of a series.
MAX_WIDTH = 16
#: An array of up to this size is not worth splitting into groups.
_SMALL = 8


class Factor(NamedTuple):
    """Coordinates that come in groups of equal size."""

    #: A column for each group.
    indices: np.ndarray
    #: How many of the next groups each one meets. None if it meets groups from anywhere.
    lag: int | None

    @property
    def num_groups(self) -> int:
        return self.indices.shape[1]


class Couplings(NamedTuple):
    factors: list[Factor]
    #: ``meets[i][j]`` has, for each group of factor i, the group of factor j that it meets.
    meets: list[list[np.ndarray]]
    #: The coordinates that belong to no factor.
    loose: np.ndarray

    def are_coupled(self, i: int, j: int) -> bool:
        return bool(np.any(self.meets[i][j] != NONE))

    def is_nested(self, i: int, j: int) -> bool:
        return self.are_coupled(i, j) and not np.any(self.meets[i][j] == SEVERAL)


def _moving(indices: np.ndarray, groups: np.ndarray, dim: int) -> np.ndarray:
    masks = np.zeros((len(groups), dim), bool)
    masks[:, indices] = groups[:, None, :]
    return masks


def group_read(responds: Responds, indices: np.ndarray, dim: int) -> np.ndarray:
    """For each output, the group of ``indices`` that it reads, or NONE or SEVERAL."""
    powers = 2 ** np.arange(max(indices.shape[1] - 1, 1).bit_length())
    has_bit = np.arange(indices.shape[1]) & powers[:, None] > 0
    ones, zeros = (responds(_moving(indices, groups, dim)) for groups in (has_bit, ~has_bit))
    found = np.where(np.any(ones & zeros, axis=0), SEVERAL, powers @ ones)
    # Rounding may hide a move, and leave a number that cannot be read.
    is_legible = np.all(ones | zeros, axis=0) | (found == SEVERAL)
    return np.where(is_legible, found, NONE)


def _of_groups(read: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """What each group of ``indices`` reads, given what each of its coordinates does."""
    each = read[indices]
    highest = each.max(0)
    return np.where(np.any((each != highest) & (each != NONE), axis=0), SEVERAL, highest)


def _in_groups(arrays: list[np.ndarray], inner: np.ndarray) -> list[np.ndarray]:
    """Arrays that cover part of y without overlap. Their groups lie along the longest axis."""
    free, found = inner.copy(), []
    for indices in arrays:
        if not free[indices].all():
            indices = indices[free[indices]]
        if indices.size > _SMALL:
            grouped = np.moveaxis(indices, np.argmax(indices.shape), -1)
            grouped = grouped.reshape(-1, max(indices.shape))
            found.append(grouped if len(grouped) <= MAX_WIDTH else indices.reshape(1, -1))
        free[indices] = False
    return found


def _reach(responds: Responds, source: np.ndarray, other: np.ndarray, dim: int) -> int | None:
    """How far apart coupled groups of two arrays of one length are. None if none are coupled."""
    groups = np.arange(source.shape[1])
    moved = np.quantile(groups, [0.05, 0.3, 0.5, 0.7, 0.95]).astype(int)[:, None]
    changed = responds(_moving(source, groups == moved, dim))[:, other].any(1)
    return int(np.abs(groups - moved)[changed].max()) if changed.any() else None


def _merged(responds: Responds, arrays: list[np.ndarray], dim: int) -> list[np.ndarray]:
    """Arrays that are coupled group by group are one factor, as intercepts and slopes are."""
    factors: list[np.ndarray] = []
    for indices in arrays:
        for number, other in enumerate(factors):
            width = len(indices) + len(other)
            if other.shape[1] != indices.shape[1] or width > MAX_WIDTH:
                continue
            reach = _reach(responds, indices, other, dim)
            if reach is not None and reach <= 1:
                # What reaches other groups comes last, so that the map leaves the rest unmixed.
                is_tangled = _reach(responds, other, other, dim)
                factors[number] = np.vstack([indices, other] if is_tangled else [other, indices])
                break
        else:
            factors.append(indices)
    return factors


def _lag(responds: Responds, indices: np.ndarray, read: np.ndarray, dim: int) -> int | None:
    own = _of_groups(read, indices)
    if np.all((own == NONE) | (own == np.arange(own.size))):
        return 0
    reach = _reach(responds, indices, indices, dim)
    is_band = reach and len(indices) * (reach + 1) <= MAX_WIDTH and 4 * reach < own.size
    return reach if is_band else None


def find_couplings(responds: Responds, arrays: list[np.ndarray], inner: np.ndarray) -> Couplings:
    """The factors come in order of size, the largest first."""
    dim = inner.size
    grouped = _merged(responds, _in_groups(arrays, inner), dim)
    grouped.sort(key=lambda indices: (-indices.shape[1], -indices.size))
    reads = [group_read(responds, indices, dim) for indices in grouped]
    loose = inner.copy()
    factors = []
    for indices, read in zip(grouped, reads, strict=True):
        loose[indices] = False
        factors.append(Factor(indices=indices, lag=_lag(responds, indices, read, dim)))
    meets = [[_of_groups(read, indices) for read in reads] for indices in grouped]
    return Couplings(factors=factors, meets=meets, loose=np.flatnonzero(loose))
