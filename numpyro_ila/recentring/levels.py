"""Arrange the factors in a tree for elimination, as exactly as its cost allows.

Each factor is a *level*, whose groups are eliminated all at once into those that they are nested
in. The last level is the *root*: one dense group, of the fixed effects and the small factors. A
factor that is crossed with a larger one keeps only its own blocks, and the preconditioner corrects
for the rest.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from numpyro_ila.recentring.coupling import MAX_GROUP_SIZE, Couplings

#: In nanoseconds: the fixed cost of a level, of a number in its rows, and of a number in a band.
_LEVEL, _ENTRY, _BAND_ENTRY = 4000, 4, 100
#: The cost of a dense root, over the cube of its size and over the square.
_CUBIC, _SQUARE = 0.4, 15
#: What an elimination may cost, in gradients of the model and in nanoseconds beside them. An exact
#: one may cost more, since it saves most of the steps.
_ALLOWED, _ALLOWED_IF_EXACT = (1, 30_000), (8, 1_000_000)


class Level(NamedTuple):
    #: The coordinates, with a column for each group. Smaller groups are padded with ``ABSENT``.
    indices: np.ndarray
    #: As in ``coupling.Factor``.
    lag: int | None
    #: For each later level that it is nested in, other than the root, the index there of each
    #: group's enclosing group.
    ancestors: dict[int, np.ndarray]
    #: Whether its coupling with the root is kept.
    is_rooted: bool
    #: Whether its groups meet, but not once they are rotated to a fixed basis.
    is_rotated: bool = False

    def mask(self, dim: int) -> np.ndarray:
        """Return which coordinates belong to the level."""
        return np.isin(np.arange(dim), self.indices)


class Tree(NamedTuple):
    #: From the finest to the root, which may be empty.
    levels: list[Level]
    #: Whether no coupling is left out.
    is_exact: bool

    @property
    def cost(self) -> float:
        """The estimated cost of the map with its derivative."""
        root = self.levels[-1].indices.size
        total = _LEVEL + _CUBIC * root**3 + _SQUARE * root**2
        for level in self.levels[:-1]:
            group_size, count = level.indices.shape
            columns = group_size * (1 + (level.lag or 0)) + 1
            columns += sum(len(self.levels[k].indices) for k in level.ancestors)
            shared = root * level.is_rooted
            total += _LEVEL + count * group_size * (_ENTRY * (columns + shared) + shared**2 / 8)
            if level.lag:
                total += _BAND_ENTRY * count * group_size * columns
        return total

    def with_rotation(self, number: int) -> "Tree":
        """Mark a level as rotated. It keeps its coupling with the root, if no other level does."""
        levels = list(self.levels)
        is_rooted = not any(level.is_rooted for level in levels)
        levels[number] = levels[number]._replace(is_rotated=True, is_rooted=is_rooted)
        return Tree(levels=levels, is_exact=len(levels) == 2)


def _can_be_parent(couplings: Couplings, members: list[int], tops: list[int], new: int) -> bool:
    """Return whether a new factor can be the parent of a set of nested factors, called a forest.

    Every member that it meets must be nested in it. So must that member's outermost ancestor so
    far, which ``tops`` gives, and that ancestor's groups must not meet each other.
    """
    met = [member for member in members if couplings.are_coupled(member, new)]
    if not all(couplings.is_nested(member, new) for member in met):
        return False
    return all(top in met and couplings.factors[top].lag == 0 for top in (tops[k] for k in met))


def _forest_to_root(couplings: Couplings, forests: list[list[int]], count: int) -> list[int]:
    """Choose the one of several crossed forests that keeps its coupling with the root.

    A small factor's scale matters most to the groups that are nested in it, so those come first.
    """
    small = range(count, len(couplings.factors))
    for forest in forests:
        if any(couplings.is_nested(member, factor) for member in forest for factor in small):
            return forest
    return forests[0]


def _tree(couplings: Couplings, count: int) -> Tree:
    """Build the tree with the ``count`` largest factors as levels, and the others in the root.

    The levels are sorted into forests of nested factors. Different forests cross each other.
    """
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
    small = (factor.coordinates for factor in couplings.factors[count:])
    root = np.sort(np.concatenate([couplings.loose, *small]))
    levels.append(Level(indices=root[:, None], lag=0, ancestors={}, is_rooted=False))
    return Tree(levels=levels, is_exact=len(forests[0]) == count)


def all_trees(couplings: Couplings) -> list[Tree]:
    """List the trees of some couplings, from the smallest root to the largest."""
    return [_tree(couplings, count) for count in range(len(couplings.factors), -1, -1)]


def choose_tree(
    couplings: Couplings, gradient_cost: float, alternatives: Iterable[Couplings] = ()
) -> Tree | None:
    """Choose the cheapest exact tree if it is affordable, or else the largest root that is.

    :param alternatives: other groupings of the same coordinates, which may give an exact tree.
    :return: None if there are no groups, and one dense block would be too expensive.
    """
    trees = all_trees(couplings)
    if any(tree.is_exact and tree.levels[-1].indices.size <= 2 * MAX_GROUP_SIZE for tree in trees):
        # With so small a root, an exact tree costs a few gradients at worst.
        return min((tree for tree in trees if tree.is_exact), key=lambda tree: tree.cost)

    def is_within(tree: Tree, allowance: tuple[int, int]) -> bool:
        return tree.cost < allowance[0] * gradient_cost + allowance[1]

    others = [tree for other in alternatives for tree in all_trees(other)]
    exact = min((tree for tree in trees + others if tree.is_exact), key=lambda tree: tree.cost)
    if is_within(exact, _ALLOWED_IF_EXACT):
        return exact
    affordable = [tree for tree in trees if is_within(tree, _ALLOWED)]
    if affordable:
        return affordable[-1]
    return trees[0] if couplings.factors else None
