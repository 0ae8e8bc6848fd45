"""Arrange the factors in a tree for elimination, as exactly as a price allows.

Each factor is a level, whose groups are eliminated all at once into those that they are nested in.
The last level is the root: one dense group, of the fixed effects and the small factors. A factor
that is crossed with a larger one keeps only its own blocks, and the preconditioner takes the rest.
"""

from typing import NamedTuple

import numpy as np

from numpyro_ila.surrogate.coupling import Couplings

#: In nanoseconds: the fixed price of a level, of a number in its front, and of a step of a series.
_LEVEL, _ENTRY, _STEP = 4000, 4, 100
#: The price of a dense root, over the cube of its size and over the square.
_CUBIC, _SQUARE = 0.4, 15
#: What an elimination may cost, in gradients of the model and in nanoseconds beside them. An exact
#: one saves a few steps if it replaces crossed levels, and many if it replaces a tangled one.
_ALLOWED, _INSTEAD_OF_CROSSED, _INSTEAD_OF_TANGLED = (1, 30_000), (2, 60_000), (8, 700_000)


class Level(NamedTuple):
    #: The coordinates, with a column for each group.
    indices: np.ndarray
    #: As in ``coupling.Factor``.
    lag: int | None
    #: The later levels that it is nested in, other than the root, with each group's group there.
    ancestors: dict[int, np.ndarray]
    #: Whether its coupling with the root is kept.
    is_rooted: bool
    #: Whether its groups meet, but not once they are turned to a fixed basis.
    is_rotated: bool = False


class Tree(NamedTuple):
    #: From the finest to the root, which may be empty.
    levels: list[Level]
    #: Whether no coupling is left out.
    is_exact: bool

    @property
    def price(self) -> float:
        """Of the map with its derivative."""
        root = self.levels[-1].indices.size
        total = _LEVEL + _CUBIC * root**3 + _SQUARE * root**2
        for level in self.levels[:-1]:
            width, count = level.indices.shape
            columns = width * (1 + (level.lag or 0)) + 1
            columns += sum(len(self.levels[k].indices) for k in level.ancestors)
            shared = root * level.is_rooted
            total += _LEVEL + count * width * (_ENTRY * (columns + shared) + shared**2 / 4)
            if level.lag:
                total += _STEP * count * width * columns
        return total

    def rotated(self, number: int) -> "Tree":
        """With that level untangled. It keeps its coupling with the root, if no other does."""
        levels = list(self.levels)
        is_rooted = not any(level.is_rooted for level in levels)
        levels[number] = levels[number]._replace(is_rotated=True, is_rooted=is_rooted)
        return self._replace(levels=levels)


def _can_be_parent(couplings: Couplings, members: list[int], tops: list[int], new: int) -> bool:
    """Whether all that the new factor meets in a tree lies under tops that are nested in it."""
    met = [member for member in members if couplings.are_coupled(member, new)]
    if not all(couplings.is_nested(member, new) for member in met):
        return False
    return all(top in met and couplings.factors[top].lag == 0 for top in (tops[k] for k in met))


def _forest_to_root(couplings: Couplings, forests: list[list[int]], count: int) -> list[int]:
    """Of crossed forests, only one can keep its coupling with the root. A small factor's scale
    matters most to the groups that are nested in it, so those come first."""
    small = range(count, len(couplings.factors))
    for forest in forests:
        if any(couplings.is_nested(member, factor) for member in forest for factor in small):
            return forest
    return forests[0]


def _tree(couplings: Couplings, count: int) -> Tree:
    """With the ``count`` largest factors as levels, and the others in the root."""
    factors = couplings.factors[:count]
    ancestors: list[dict[int, np.ndarray]] = [{} for _ in factors]
    tops = list(range(count))
    forests: list[list[int]] = [[]]
    for new, factor in enumerate(factors):
        if factor.lag is None:
            continue
        fitting = (f for f in forests if _can_be_parent(couplings, f, tops, new))
        members = next(fitting, None)
        if members is None:
            forests.append([new])
            continue
        adopted = {tops[member] for member in members if couplings.are_coupled(member, new)}
        for member in members:
            if (top := tops[member]) in adopted:
                of_top = couplings.meets[top][new].clip(0)
                ancestors[member][new] = of_top if member == top else of_top[ancestors[member][top]]
                tops[member] = new
        members.append(new)

    rooted = _forest_to_root(couplings, forests, count)
    levels = [
        Level(indices=f.indices, lag=f.lag, ancestors=ancestors[k], is_rooted=k in rooted)
        for k, f in enumerate(factors)
    ]
    small = (factor.indices.ravel() for factor in couplings.factors[count:])
    root = np.sort(np.concatenate([couplings.loose, *small]))
    levels.append(Level(indices=root[:, None], lag=0, ancestors={}, is_rooted=False))
    return Tree(levels=levels, is_exact=len(forests[0]) == count)


def choose_tree(couplings: Couplings, gradient_price: float) -> Tree | None:
    """The cheapest exact tree if it is affordable, and otherwise the one with the largest root
    that is. None if even the least root is too dear."""
    trees = [_tree(couplings, count) for count in range(len(couplings.factors), -1, -1)]

    def is_within(tree: Tree, allowance: tuple[int, int]) -> bool:
        return tree.price < allowance[0] * gradient_price + allowance[1]

    exact = min((tree for tree in trees if tree.is_exact), key=lambda tree: tree.price)
    is_crossed = couplings.factors and all(f.lag is not None for f in couplings.factors)
    allowance = _INSTEAD_OF_CROSSED if is_crossed else _INSTEAD_OF_TANGLED
    # What has no dense part beyond the fixed effects costs a few gradients at worst.
    if is_within(exact, allowance) or (exact is trees[0] and couplings.factors):
        return exact
    affordable = [tree for tree in trees if is_within(tree, _ALLOWED)]
    if affordable:
        return affordable[-1]
    return trees[0] if couplings.factors else None
