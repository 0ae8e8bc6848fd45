"""Plan a model's map, by probing its gradient. The plan fixes the shapes of all arrays."""

import dataclasses
from collections.abc import Callable

import numpy as np

from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.recentring import coupling
from numpyro_ila.recentring.coupling import ABSENT, Couplings
from numpyro_ila.recentring.dependence import as_mask, as_set
from numpyro_ila.recentring.effects import Effects, assign_effects
from numpyro_ila.recentring.hierarchy import NotRecentred, Reason
from numpyro_ila.recentring.layout import Plan, lay_out
from numpyro_ila.recentring.levels import Level, Tree, choose_tree
from numpyro_ila.recentring.parts import Parts
from numpyro_ila.recentring.probes import Probes
from numpyro_ila.recentring.quadratic import SHIFT
from numpyro_ila.recentring.rotation import MAX_ROTATED, has_fixed_eigenvectors
from numpyro_ila.recentring.split import Split, SplitSpec

#: At most ``_MAX_CANDIDATES`` hyperparameters are tested for a direct effect on F. The map models
#: that of the ``_MAX_NUISANCE`` strongest.
_MAX_NUISANCE, _MAX_CANDIDATES = 24, 256


#: Compiles the parts of a split.
PartsOf = Callable[[Split], Parts]


def _nuisance_candidates(split: Split, dim: int) -> np.ndarray:
    """List the hyperparameters that F may read. Those of the smallest arrays come first."""
    reads = as_mask(split.dependence_of(split.likelihood_terms).reads & ~split.spec.inner, dim)
    order = np.concatenate([indices.ravel() for indices in reversed(split.arrays)])
    order = order[np.sort(np.unique(order, return_index=True)[1])]
    return order[reads[order]][:_MAX_CANDIDATES]


def _nuisance(split: Split, parts: Parts, z: np.ndarray) -> np.ndarray:
    """Find the hyperparameters that F still depends on once it is given e."""
    candidates, e = _nuisance_candidates(split, z.size), parts.effects(z)
    slope = parts.likelihood_gradient(z, e, e)
    changes = np.zeros(candidates.size)
    for number, candidate in enumerate(candidates):
        shifted = z + SHIFT * (np.arange(z.size) == candidate)
        changes[number] = np.nansum(np.abs(parts.likelihood_gradient(shifted, e, e) - slope))
    strongest = np.argsort(-changes, kind="stable")[:_MAX_NUISANCE]
    return np.sort(candidates[strongest[changes[strongest] > 0]])


def _set_of(arrays: list[np.ndarray]) -> int:
    indices = np.concatenate([np.zeros(0, int), *(x.ravel() for x in arrays)])
    return as_set(indices[indices != ABSENT])


def _spec_for(spec: SplitSpec, couplings: Couplings, tree: Tree) -> SplitSpec:
    """Record which coordinates an operation may combine and still count as part of e.

    No entry of e may depend on two groups of one level, or A would not be block diagonal.
    """
    independent = [factor.indices for factor in couplings.factors if factor.lag == 0]
    coupled = [level.indices for level in tree.levels if level.lag is None]
    return dataclasses.replace(
        spec,
        ungrouped=_set_of([indices for indices in coupled if len(indices) == 1]),
        independent=_set_of([couplings.loose, *independent]),
        dense=_set_of([tree.levels[-1].indices]),
    )


def _can_be_rotated(probes: Probes, level: Level) -> bool:
    """Whether one basis diagonalises a level's block of H, whatever the hyperparameters are."""
    if len(level.indices) != 1 or level.indices.size > MAX_ROTATED:
        return False
    (coordinates,), z = level.indices, probes.z
    moved = np.where(probes.inner, z, z + probes.rng.uniform(0, SHIFT, z.size))
    spacing = np.median(probes.steps[coordinates])
    return has_fixed_eigenvectors(probes.target, z, moved, coordinates, spacing, probes.rng)


def _is_scaled_alike(probes: Probes, split: Split, parts: Parts, level: Level) -> bool:
    """Whether the hyperparameters scale all of a level's effects by one common factor."""
    moved = probes.z + probes.rng.uniform(0, SHIFT, probes.z.size)
    y = level.mask(probes.z.size)
    before, after = parts.effects(np.where(probes.inner, y, [probes.z, moved]))
    starts = np.cumsum([effect.size for effect in split.effect_arrays])
    growths = (x[np.isfinite(x)] for x in np.split(after / before, starts))
    return all(np.allclose(growth, growth[:1], rtol=1e-3) for growth in growths)


def _is_block_diagonal(probes: Probes, parts: Parts, levels: list[Level]) -> bool:
    """Whether P joins no two groups of these levels. Only then do a few products recover it."""
    responds = probes.responds(parts.prior_gradient)
    return not any(coupling.reach(responds, x.indices, x.indices, probes.z.size) for x in levels)


def _choose_split(probes: Probes, parts_of: PartsOf) -> tuple[Split, Tree]:
    """Choose the order of elimination, and what the map treats exactly."""
    responds, couplings = probes.gradient_responds, probes.couplings
    merged = coupling.with_interactions_merged(responds, couplings, probes.inner)
    tree = choose_tree(couplings, probes.gradient_cost, merged)
    if tree is None:
        raise NotRecentred(Reason.TOO_EXPENSIVE)
    spec = _spec_for(SplitSpec(inner=probes.terms.inner, exact_priors=True), couplings, tree)
    coupled = [number for number, level in enumerate(tree.levels) if level.lag is None]
    rotates = len(coupled) == 1 and _can_be_rotated(probes, tree.levels[coupled[0]])
    split = Split(probes.graph, spec)

    in_prior = as_mask(split.dependence_of(split.prior_terms).reads, probes.z.size)
    under_prior = [x for x in tree.levels if x.lag is None and in_prior[x.indices].any()]
    if under_prior and (rotates or not _is_block_diagonal(probes, parts_of(split), under_prior)):
        split = Split(probes.graph, dataclasses.replace(spec, exact_priors=False))
    if rotates and _is_scaled_alike(probes, split, parts_of(split), tree.levels[coupled[0]]):
        return split, tree.with_rotation(coupled[0])
    return split, tree


def plan_map(probes: Probes, parts_of: PartsOf) -> Plan:
    """Plan the map of a model.

    :raises NotRecentred: if the model can have no map.
    """
    z, rng = probes.z, probes.rng
    split, tree = _choose_split(probes, parts_of)
    if split.lacks_reverse_derivative:
        raise NotRecentred(Reason.NO_REVERSE_DERIVATIVE)
    parts = parts_of(split)
    effects = assign_effects(split, tree, parts.effects, z, rng)
    prior_responds = probes.responds(parts.prior_gradient)
    return lay_out(split, tree, effects, _nuisance(split, parts, z), prior_responds, z.size)


def plan_dense_map(graph: Graph, inner: int, dim: int, gradient_cost: float) -> Plan:
    """Plan a map with one dense block, for traced data, which cannot be probed.

    :raises NotRecentred: if the model can have no such map.
    """
    loose = np.flatnonzero(as_mask(inner, dim))
    tree = choose_tree(Couplings(factors=[], meets=[], loose=loose), gradient_cost)
    if tree is None:
        raise NotRecentred(Reason.TRACED)
    split = Split(graph, SplitSpec(inner=inner, exact_priors=True, dense=inner))
    if split.lacks_reverse_derivative:
        raise NotRecentred(Reason.NO_REVERSE_DERIVATIVE)
    effects = Effects.all_in_root(loose.size, split.num_effects)
    return lay_out(
        split, tree, effects, _nuisance_candidates(split, dim)[:_MAX_NUISANCE], None, dim
    )
