"""Mirror images: modes that differ only by label switching or by signs."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

#: A site, and what to do to it.
Change = tuple[int, Callable[[np.ndarray], np.ndarray]]

#: The most components that a mixture is taken to have, and the most images tried for each count.
_MAX_COMPONENTS, _MAX_IMAGES = 12, 128


def mirrored(a: np.ndarray, b: np.ndarray, sds: np.ndarray, slack: float) -> np.ndarray:
    """Return which coordinates differ, if b is a with some values swapped or negated.

    If it is not, all are False. Values match within ``slack`` sds. Half of them matching is enough,
    since a simplex's unconstrained coordinates do not swap when its entries do.
    """
    differ = np.abs(a - b) > sds
    own, other = np.abs(a[differ]), np.sort(np.abs(b[differ]))
    if not own.size:
        return differ
    above = np.searchsorted(other, own).clip(max=own.size - 1)
    gaps = np.minimum(np.abs(other[above] - own), np.abs(other[(above - 1).clip(0)] - own))
    return differ & (np.mean(gaps < slack * sds[differ]) >= 0.5)


def _last_negated(x: np.ndarray) -> np.ndarray:
    """Negate the last stick-breaking coordinate, which swaps a simplex's last two entries."""
    return np.concatenate([x[..., :-1], -x[..., -1:]], axis=-1)


def _swaps(shapes: list[tuple[int, ...]], constrained: list[bool], count: int) -> Iterator[Change]:
    """Yield what swapping the last two of ``count`` components could do to each site."""
    order = [*range(count - 2), count - 1, count - 2]
    for site, shape in enumerate(shapes):
        for axis in np.flatnonzero(np.equal(shape, count)):
            yield site, lambda x, axis=axis: x.take(order, 1 + axis)  # type: ignore[misc]
        if constrained[site] and shape[-1] == count - 1:
            yield site, _last_negated


def _subsets(changes: list[Change]) -> Iterator[list[Change]]:
    """Yield subsets of the changes, starting with the smallest and their complements."""
    for size in range(len(changes) // 2 + 1):
        for some in map(list, itertools.combinations(changes, size)):
            yield from filter(None, (some, [change for change in changes if change not in some]))


def images(
    zs: np.ndarray, shapes: list[tuple[int, ...]], constrained: list[bool], limit: int = _MAX_IMAGES
) -> Iterator[np.ndarray]:
    """Yield the rows of ``zs`` with some sites negated, or with two components swapped.

    These need no search, so they also serve for a posterior that has no mode.

    :param limit: the most images of each kind.
    """
    shapes = [shape or (1,) for shape in shapes]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    parts = np.split(zs, ends[:-1], axis=1)
    families: list[list[Change]] = [[(k, np.negative) for k in range(len(shapes))]]
    families += [list(_swaps(shapes, constrained, n)) for n in range(2, _MAX_COMPONENTS + 1)]
    for family in families:
        for changes in itertools.islice(_subsets(family), limit):
            sites = [x.reshape(len(zs), *shape) for x, shape in zip(parts, shapes, strict=True)]
            for site, change in changes:
                sites[site] = change(sites[site])
            yield np.hstack([site.reshape(len(zs), site[0].size) for site in sites])
