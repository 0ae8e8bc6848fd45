"""Index the fronts of a tree of levels: which entry of which Hessian goes where. In NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_ila.surrogate.coupling import Responds
from numpyro_ila.surrogate.cut import Cut
from numpyro_ila.surrogate.elimination import Block
from numpyro_ila.surrogate.flow import as_mask
from numpyro_ila.surrogate.levels import Level, Tree
from numpyro_ila.surrogate.map import Indices, Selection, Structure, Surrogate

#: In place of an index: padding, and the column that holds the slope.
ABSENT, SLOPE = -1, -2
#: Groups that meet others from anywhere are read in so many colours. Those of one colour are moved
#: with random signs, so what they add to each other's blocks averages out.
_TANGLED_COLOURS = 128


class Pattern(NamedTuple):
    """The entries of all fronts, one after another, over the coordinates or over the effects."""

    rows: np.ndarray
    columns: np.ndarray
    #: Whether an entry lies in a group's own block. The others stand for their mirror images too.
    is_own: np.ndarray
    #: Whether it is kept for C and G. Leaving out whole blocks keeps those positive.
    is_kept: np.ndarray
    #: Columns of one colour share no row, so one difference of gradients measures them all.
    colours: np.ndarray


class Plan(NamedTuple):
    """A surrogate that has yet to be read."""

    #: The identity, with the shapes that any reading will have.
    blank: Surrogate
    tree: Tree
    of_coordinates: Pattern
    of_effects: Pattern
    #: The coordinates that are expanded about zero, since hyperparameters scale them.
    scaled: np.ndarray
    #: For each level, the indices into e, with a column for each group.
    effects: list[np.ndarray]

    @property
    def inner(self) -> np.ndarray:
        return self.blank.inner

    @property
    def in_prior(self) -> np.ndarray:
        """The coordinates that p reads."""
        return self.blank.indices.prior_colours != ABSENT

    @property
    def is_tangled(self) -> bool:
        """Whether groups of one level meet each other in a way that the map leaves out."""
        return any(level.lag is None and not level.is_rotated for level in self.tree.levels)


class Effects(NamedTuple):
    #: For each level, the indices into e, with a column for each group.
    indices: list[np.ndarray]
    #: Whether A is diagonal in the root, so that one pass gives it.
    root_is_diagonal: bool


def _selection(index: np.ndarray, size: int) -> Selection:
    inverse = np.full(size, index.size)
    inverse[index[index >= 0]] = np.flatnonzero(index >= 0)
    index = np.where(index >= 0, index, size)
    return Selection(index=index.astype(np.int32), inverse=inverse.astype(np.int32))


def _colours(levels: Sequence[Level], indices: Sequence[np.ndarray], size: int) -> np.ndarray:
    colours, count = np.full(size + 1, ABSENT), 0
    for level, own in zip(levels, indices, strict=True):
        period = _TANGLED_COLOURS if level.lag is None else 2 * level.lag + 1
        phases = np.arange(own.shape[1]) % period
        colours[own] = count + np.arange(len(own))[:, None] + len(own) * phases
        count += len(own) * (phases.max() + 1)
    return colours[:size]


def _pattern(
    levels: Sequence[Level], blocks: Sequence[Block], indices: Sequence[np.ndarray], size: int
) -> Pattern:
    fronts = []
    for level, block, own in zip(levels, blocks, indices, strict=True):
        padded = np.pad(own, ((0, 0), (0, block.lag)), constant_values=ABSENT)
        parts = [padded[:, lag : lag + block.num_groups] for lag in range(block.lag + 1)]
        kept = [True] * len(parts)
        for ancestor in block.ancestors:
            groups = level.ancestors.get(ancestor, np.zeros(block.num_groups, int))
            parts.append(indices[ancestor][:, groups])
            kept.append(ancestor in level.ancestors or level.is_rooted)
        columns = np.vstack([*parts, np.full(block.num_groups, SLOPE)])
        is_own = np.arange(len(columns)) < len(own)
        is_kept = np.repeat([*kept, True], [*map(len, parts), 1])
        fronts.append(np.broadcast_arrays(own[:, None], columns, is_own[:, None], is_kept[:, None]))
    rows, columns, is_own, is_kept = (
        np.concatenate([part.ravel() for part in parts]) for parts in zip(*fronts, strict=True)
    )
    return Pattern(
        rows=rows,
        columns=columns,
        is_own=is_own,
        is_kept=is_kept & (rows != ABSENT) & (columns != ABSENT),
        colours=_colours(levels, indices, size),
    )


def _blocks(tree: Tree, effects: Effects, in_prior: np.ndarray) -> tuple[Block, ...]:
    root = len(tree.levels) - 1
    blocks = []
    for number, level in enumerate(tree.levels):
        # A prior whose mean is in the root must follow that mean into its neck.
        follows_root = in_prior[level.indices].any() and in_prior[tree.levels[root].indices].any()
        has_root = number != root and tree.levels[root].indices.size
        ancestors = [*level.ancestors]
        if has_root and (level.is_rooted or follows_root):
            ancestors.append(root)
        block = Block(
            num_groups=level.indices.shape[1],
            width=len(level.indices),
            num_effects=len(effects.indices[number]),
            lag=level.lag or 0,
            ancestors=tuple(ancestors),
            is_scaled_only=number == root and effects.root_is_diagonal,
        )
        blocks.append(block)
    return tuple(block for block in blocks if block.width)


def _shared_passes(rows: np.ndarray) -> np.ndarray:
    """A pass for each colour, given the ``rows`` that it moves. Those that share none share it."""
    taken: list[np.ndarray] = []
    passes = np.zeros(len(rows), int)
    for colour, own in enumerate(rows):
        free = (number for number, others in enumerate(taken) if not np.any(own & others))
        passes[colour] = next(free, len(taken))
        if passes[colour] == len(taken):
            taken.append(np.zeros_like(own))
        taken[passes[colour]] |= own
    return passes


def _prior_passes(
    pattern: Pattern, in_prior: np.ndarray, responds: Responds | None
) -> tuple[np.ndarray, Selection]:
    """The pass that moves each coordinate, and where each entry is then found. P is far sparser
    than G. If ∇p can be probed, as many passes will do as a group has coordinates."""
    dim = in_prior.size
    colours = np.full(dim, ABSENT)
    colours[in_prior] = np.unique(pattern.colours[in_prior], return_inverse=True)[1]
    moved = colours == np.arange(colours.max() + 1)[:, None]
    rows = np.ones_like(moved) if responds is None else responds(moved) & in_prior
    passes = np.append(_shared_passes(rows), ABSENT)
    count = passes.max() + 1

    colour = np.where(pattern.columns >= 0, colours[pattern.columns], ABSENT)
    exists = np.vstack([rows, np.zeros(dim, bool)])[colour, pattern.rows]
    index = np.where(exists, passes[colour] * dim + pattern.rows, ABSENT)
    index = np.where(pattern.columns == SLOPE, count * dim + pattern.rows, index)
    return passes[colours], _selection(index, (count + 1) * dim)


def _effect_passes(
    levels: Sequence[Level], blocks: Sequence[Block], effects: Effects, dim: int, size: int
) -> tuple[np.ndarray, Selection]:
    """A couples no two groups, so a pass moves one coordinate of every group of every level."""
    colours, entries = np.full(dim, ABSENT), []
    for level, block, own in zip(levels, blocks, effects.indices, strict=False):
        passes = np.arange(1 if block.is_scaled_only else block.width)[:, None]
        if own.size:
            colours[level.indices] = passes
        places = np.where(own[:, None] == ABSENT, ABSENT, passes * size + own[:, None])
        entries.append(places.ravel())
    return colours, _selection(np.concatenate(entries), (colours.max() + 1) * size)


def lay_out(
    cut: Cut,
    tree: Tree,
    effects: Effects,
    nuisance: np.ndarray,
    prior_responds: Responds | None,
    dim: int,
) -> Plan:
    inner, size = cut.recipe.inner, cut.num_effects
    in_prior = as_mask(cut.flow_of(cut.prior_terms).reads & inner, dim)
    blocks = _blocks(tree, effects, in_prior)
    levels = tree.levels[: len(blocks)]
    of_coordinates = _pattern(levels, blocks, [level.indices for level in levels], dim)
    of_effects = _pattern(levels, blocks, effects.indices[: len(blocks)], size)
    prior_colours, prior_entries = _prior_passes(of_coordinates, in_prior, prior_responds)
    effect_colours, effect_entries = _effect_passes(levels, blocks, effects, dim, size)
    indices = Indices(
        coordinates=_selection(np.concatenate([level.indices.ravel() for level in levels]), dim),
        lineage=tuple(
            tuple(level.ancestors.get(ancestor) for ancestor in block.ancestors)
            for level, block in zip(levels, blocks, strict=True)
        ),
        effect_colours=effect_colours,
        effect_entries=effect_entries,
        prior_colours=prior_colours,
        prior_entries=prior_entries,
        nuisance=nuisance,
    )
    structure = Structure(
        recipe=cut.recipe,
        blocks=blocks,
        num_effects=size,
        effect_colours=int(effect_colours.max() + 1),
        prior_colours=int(prior_colours.max() + 1),
        indices=indices,
        rotated=next((number for number, level in enumerate(levels) if level.is_rotated), None),
    )
    return Plan(
        blank=Surrogate.identity(structure),
        tree=tree,
        of_coordinates=of_coordinates,
        of_effects=of_effects,
        scaled=as_mask(cut.flow_of(cut.likelihood_terms).scaled, dim),
        effects=effects.indices,
    )
