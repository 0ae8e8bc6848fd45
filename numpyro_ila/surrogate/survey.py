"""Plan a model's surrogate. The plan sets array shapes, so it is made before any fit."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.geometry.interface import Density
from numpyro_ila.surrogate.coupling import Couplings, Responds, find_couplings, group_read
from numpyro_ila.surrogate.cut import Cut, Recipe
from numpyro_ila.surrogate.flow import as_mask, as_set
from numpyro_ila.surrogate.layout import ABSENT, Effects, Plan, lay_out
from numpyro_ila.surrogate.levels import Tree, choose_tree
from numpyro_ila.surrogate.reading import SHIFT, Parts
from numpyro_ila.surrogate.rotation import MAX_ROTATED, has_fixed_eigenvectors

#: Each nuisance takes a reading of its own, so only the strongest so many are followed.
_MAX_NUISANCE = 24


def _responses(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, moved: np.ndarray
) -> Responds:
    def responds(masks: np.ndarray) -> np.ndarray:
        # A batch may round otherwise than a single point, so the base is part of each.
        found = function(np.where(np.vstack([np.zeros(x.size, bool), masks]), moved, x))
        return (found[1:] != found[0]) & np.isfinite(found[0])

    return responds


def _by_group(groups: np.ndarray, count: int) -> np.ndarray:
    """The places of each group's members as a column, padded to the longest."""
    members = np.flatnonzero(groups >= 0)
    members = members[np.argsort(groups[members], kind="stable")]
    ranks = np.arange(members.size) - np.searchsorted(groups[members], groups[members])
    found = np.full((ranks.max(initial=-1) + 1, count), ABSENT)
    found[ranks, groups[members]] = members
    return found


def _group_effects(cut: Cut, tree: Tree, responds: Responds, dim: int) -> Effects:
    """Each effect goes with the one group that it is made of."""
    reads = np.array([group_read(responds, level.indices, dim) for level in tree.levels])
    root = tree.levels[-1].indices[:, 0]
    # A spectrum may have underflowed where it was probed, so the graph has its say as well.
    in_root = [
        np.full(effect.size, np.isin(np.flatnonzero(as_mask(effect.sources, dim)), root).all())
        for effect in cut.effect_arrays
    ]
    reads[-1, np.concatenate([np.zeros(0, bool), *in_root])] = 0
    reads[:, np.sum(reads >= 0, axis=0) > 1] = ABSENT
    indices = [
        _by_group(read, level.indices.shape[1])
        for read, level in zip(reads, tree.levels, strict=True)
    ]
    is_diagonal = False
    if root.size and indices[-1].size == root.size:
        pattern = responds(np.arange(dim) == root[:, None])[:, indices[-1][:, 0]]
        is_diagonal = not np.any(pattern & ~np.eye(root.size, dtype=bool))
    return Effects(indices=indices, root_is_diagonal=is_diagonal)


def _read_by_likelihood(cut: Cut, dim: int) -> np.ndarray:
    return np.flatnonzero(as_mask(cut.flow_of(cut.likelihood_terms).reads & ~cut.recipe.inner, dim))


def _nuisance(cut: Cut, parts: Parts, z: np.ndarray) -> np.ndarray:
    """The hyperparameters that F still depends on once it is given e."""
    suspects = _read_by_likelihood(cut, z.size)
    shifts = SHIFT * (np.arange(z.size) == np.append(-1, suspects)[:, None])
    slopes = parts.likelihood_gradient(z + shifts, parts.effects(z))
    changes = np.nansum(np.abs(slopes[1:] - slopes[0]), axis=1)
    strongest = np.argsort(-changes)[:_MAX_NUISANCE]
    return np.sort(suspects[strongest[changes[strongest] > 0]])


def _recipe_for(tree: Tree, cut: Cut, dim: int) -> Recipe:
    """In a tangled level, no few passes would give the blocks of P, or of a matrix in A."""
    tangled = [level.indices for level in tree.levels if level.lag is None]
    in_prior = as_mask(cut.flow_of(cut.prior_terms).reads, dim)
    singles = [indices[0] for indices in tangled if len(indices) == 1]
    return Recipe(
        inner=cut.recipe.inner,
        exact_priors=not any(in_prior[indices].any() for indices in tangled),
        ungrouped=as_set(np.concatenate([np.zeros(0, int), *singles])),
    )


def _untangled(
    tree: Tree,
    effects: Effects,
    parts: Parts,
    target: Density,
    z: np.ndarray,
    steps: np.ndarray,
    rng: Generator,
) -> Tree:
    """With its one tangled level rotated, if the hyperparameters scale all its groups alike."""
    tangled = [number for number, level in enumerate(tree.levels) if level.lag is None]
    if len(tangled) != 1:
        return tree
    indices, own = tree.levels[tangled[0]].indices, effects.indices[tangled[0]]
    if len(indices) != 1 or indices.size > MAX_ROTATED or np.any(own == ABSENT):
        return tree
    coordinates = indices[0]
    moved = z + rng.uniform(0, SHIFT, z.size)
    for level in tree.levels:
        moved[level.indices] = z[level.indices]
    growth = parts.scales(moved, coordinates, own) / parts.scales(z, coordinates, own)
    if not np.allclose(growth / growth[:, :1], 1, rtol=1e-3):
        return tree
    if not has_fixed_eigenvectors(
        target, z, moved, coordinates, np.median(steps[coordinates]), rng
    ):
        return tree
    return tree.rotated(tangled[0])


def survey(
    cut_by: Callable[[Recipe], Cut],
    parts_of: Callable[[Cut], Parts],
    inner: int,
    target: Density,
    z: np.ndarray,
    gradient_price: float,
    rng: Generator,
) -> Plan | None:
    """The model is probed around z. None if no elimination is affordable."""
    cut, is_inner = cut_by(Recipe(inner=inner, exact_priors=True)), as_mask(inner, z.size)
    steps = rng.uniform(0.3, 0.6, z.size) * np.minimum(conditional_sds(target, z, rng), 1)
    responds = _responses(lambda points: target(points).grad, z, z + steps)
    tree = choose_tree(find_couplings(responds, cut.arrays, is_inner), gradient_price)
    if tree is None:
        return None
    recipe = _recipe_for(tree, cut, z.size)
    if recipe != cut.recipe:
        cut = cut_by(recipe)
    parts, a = parts_of(cut), np.where(is_inner, 0, z)
    effects = _group_effects(cut, tree, _responses(parts.effects, a, a + steps), z.size)
    tree = _untangled(tree, effects, parts, target, z, steps, rng)
    prior_responds = _responses(parts.prior_gradient, z, z + steps)
    return lay_out(cut, tree, effects, _nuisance(cut, parts, z), prior_responds, z.size)


def plan_unseen(cut: Cut, dim: int, gradient_price: float) -> Plan | None:
    """For traced data, which cannot be probed: one dense root, if that is affordable."""
    inner = np.flatnonzero(as_mask(cut.recipe.inner, dim))
    tree = choose_tree(Couplings(factors=[], meets=[], loose=inner), gradient_price)
    if tree is None:
        return None
    effects = Effects(indices=[np.arange(cut.num_effects)[:, None]], root_is_diagonal=False)
    return lay_out(cut, tree, effects, _read_by_likelihood(cut, dim)[:_MAX_NUISANCE], None, dim)
