"""Index the fronts of a tree of levels: which entry of which Hessian goes where. In NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_ila.geometry.sparsity.probing import Responds
from numpyro_ila.recentring.cholesky import Block
from numpyro_ila.recentring.coupling import ABSENT
from numpyro_ila.recentring.dependence import as_mask
from numpyro_ila.recentring.effects import Effects
from numpyro_ila.recentring.levels import Level, Tree
from numpyro_ila.recentring.map import ConditionalMap, Indices, Structure
from numpyro_ila.recentring.selection import Selection
from numpyro_ila.recentring.split import Split

#: In place of a column's index: the column that holds the slope.
SLOPE = -2
#: Groups that meet others from anywhere get so many colours. Those of one colour are moved with
#: random signs, so what they add to each other's blocks averages out.
_COUPLED_COLOURS = 128


class Pattern(NamedTuple):
    """The entries of all fronts, one after another, over the coordinates or over the effects."""

    rows: np.ndarray
    columns: np.ndarray
    #: Whether an entry lies in a group's own block. The others stand for their transposes too.
    is_own: np.ndarray
    #: Whether it is kept for C and G. Leaving out whole blocks keeps those positive.
    is_kept: np.ndarray
    #: Columns of one colour share no row, so one difference of gradients measures them all.
    colours: np.ndarray


class Plan(NamedTuple):
    """Everything about a map but C and G."""

    #: The identity, with the map's shapes and indices.
    blank: ConditionalMap
    tree: Tree
    effects: Effects
    of_coordinates: Pattern
    of_effects: Pattern
    #: The coordinates whose y₀ is zero, since hyperparameters multiply them.
    scaled: np.ndarray
    #: Whether c and F are quadratic as they stand, and whether either has a kinked term.
    is_fixed_quadratic: bool
    is_likelihood_quadratic: bool
    has_kinks: bool

    @property
    def inner(self) -> np.ndarray:
        return self.blank.inner

    @property
    def is_gaussian(self) -> bool:
        """Whether y is exactly Gaussian given the hyperparameters."""
        return self.blank.structure.is_gaussian

    @property
    def in_prior(self) -> np.ndarray:
        """Which coordinates p reads."""
        return self.blank.indices.prior_colours != ABSENT

    @property
    def is_coupled(self) -> bool:
        """Whether groups of one level meet each other in a way that the map leaves out."""
        return any(level.lag is None and not level.is_rotated for level in self.tree.levels)


def _colours(levels: Sequence[Level], indices: Sequence[np.ndarray], size: int) -> np.ndarray:
    colours, count = np.full(size + 1, ABSENT), 0
    for level, own in zip(levels, indices, strict=True):
        period = _COUPLED_COLOURS if level.lag is None else 2 * level.lag + 1
        phases = np.arange(own.shape[1]) % period
        colours[own] = count + np.arange(len(own))[:, None] + len(own) * phases
        count += len(own) * int(phases.max() + 1)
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
    is_in_prior = [np.any(in_prior & level.mask(in_prior.size)) for level in tree.levels]
    blocks = []
    for number, level in enumerate(tree.levels):
        # If a prior's mean is in the root, the effects must follow it as their scale shrinks.
        follows_root = is_in_prior[number] and is_in_prior[root]
        has_root = number != root and tree.levels[root].indices.size
        ancestors = [*level.ancestors]
        if has_root and (level.is_rooted or follows_root):
            ancestors.append(root)
        block = Block(
            num_groups=level.indices.shape[1],
            group_size=len(level.indices),
            num_effects=len(effects.entries[number]),
            lag=level.lag or 0,
            ancestors=tuple(ancestors),
            is_scaled_only=effects.is_scaled_only[number],
        )
        blocks.append(block)
    return tuple(block for block in blocks if block.group_size)


def _merged_colours(affected: np.ndarray) -> np.ndarray:
    """Give one colour to sets of columns that affect different rows. Those with none get none."""
    taken: list[np.ndarray] = []
    colours = np.full(len(affected), ABSENT)
    for number in np.flatnonzero(affected.any(1)):
        own = affected[number]
        free = (colour for colour, others in enumerate(taken) if not np.any(own & others))
        colours[number] = next(free, len(taken))
        if colours[number] == len(taken):
            taken.append(np.zeros_like(own))
        taken[colours[number]] |= own
    return colours


def _prior_colouring(
    pattern: Pattern, in_prior: np.ndarray, responds: Responds | None
) -> tuple[np.ndarray, Selection]:
    """Colour the coordinates for P, and find each entry of its fronts among the products.

    P is far sparser than G. If ∇p can be probed, one colour for each of a group's coordinates
    suffices.
    """
    dim = in_prior.size
    colours = np.full(dim, ABSENT)
    colours[in_prior] = np.unique(pattern.colours[in_prior], return_inverse=True)[1]
    moved = colours == np.arange(colours.max() + 1)[:, None]
    rows = np.ones_like(moved) if responds is None else (responds(moved) | moved) & in_prior
    merged = np.append(_merged_colours(rows), ABSENT)
    count = merged.max() + 1

    colour = np.where(pattern.columns >= 0, colours[pattern.columns], ABSENT)
    exists = np.vstack([rows, np.zeros(dim, bool)])[colour, pattern.rows]
    index = np.where(exists, merged[colour] * dim + pattern.rows, ABSENT)
    index = np.where(pattern.columns == SLOPE, count * dim + pattern.rows, index)
    index = np.where(pattern.rows == ABSENT, ABSENT, index)
    return merged[colours], Selection.of(index, (count + 1) * dim)


def _effect_colouring(
    levels: Sequence[Level], effects: Effects, dim: int, size: int
) -> tuple[np.ndarray, Selection]:
    """Colour the coordinates for A, and find each entry of its blocks among the products."""
    kept = np.concatenate([entries.ravel() for entries in effects.entries])
    merged = _merged_colours(np.vstack(effects.affected)[:, kept[kept != ABSENT]])
    ends = np.cumsum([len(level.indices) for level in levels])
    colours, blocks = np.full(dim + 1, ABSENT), []
    for number, (level, own) in enumerate(zip(levels, np.split(merged, ends), strict=False)):
        colours[level.indices] = own[:, None]
        entries = effects.entries[number]
        exists = effects.affected[number][:, entries] & (entries != ABSENT)
        index = np.where(exists, own[:, None, None] * size + entries, ABSENT).swapaxes(0, 1)
        blocks.append(index.max(1) if effects.is_scaled_only[number] else index)
    index = np.concatenate([np.zeros(0, int), *(block.ravel() for block in blocks)])
    return colours[:dim], Selection.of(index, (merged.max(initial=ABSENT) + 1) * size)


def lay_out(
    split: Split,
    tree: Tree,
    effects: Effects,
    nuisance: np.ndarray,
    prior_responds: Responds | None,
    dim: int,
) -> Plan:
    """Build the index arrays of a map.

    :param nuisance: the hyperparameters whose effect on F the map is to follow.
    :param prior_responds: which entries of ∇p change when some coordinates move, if that is known.
    """
    in_prior = as_mask(split.dependence_of(split.prior_terms).reads & split.spec.inner, dim)
    blocks = _blocks(tree, effects, in_prior)
    levels = tree.levels[: len(blocks)]
    of_coordinates = _pattern(levels, blocks, [level.indices for level in levels], dim)
    prior_colours, prior_entries = _prior_colouring(of_coordinates, in_prior, prior_responds)
    effect_colours, effect_entries = _effect_colouring(levels, effects, dim, split.num_effects)
    indices = Indices(
        coordinates=Selection.of(np.concatenate([level.indices.ravel() for level in levels]), dim),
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
        spec=split.spec,
        blocks=blocks,
        num_effects=split.num_effects,
        effect_colours=int(effect_colours.max() + 1),
        prior_colours=int(prior_colours.max() + 1),
        is_gaussian=split.is_quadratic(split.fixed_terms + split.likelihood_terms),
        rotated=next((number for number, level in enumerate(levels) if level.is_rotated), None),
    )
    positions = effects.positions[: len(blocks)]
    return Plan(
        blank=ConditionalMap.identity(structure, indices),
        tree=tree,
        effects=effects,
        of_coordinates=of_coordinates,
        of_effects=_pattern(levels, blocks, positions, effects.expansion.shape[1]),
        scaled=as_mask(split.dependence_of(split.likelihood_terms).scaled, dim),
        is_fixed_quadratic=split.is_quadratic(split.fixed_terms),
        is_likelihood_quadratic=split.is_quadratic(split.likelihood_terms),
        has_kinks=bool(split.kinked_terms),
    )
