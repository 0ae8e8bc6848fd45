"""Plan a model's map, by probing its gradient. The plan fixes the shapes of all arrays."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.geometry.interface import Density
from numpyro_ila.geometry.sparsity.probing import Responds, responses
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.recentring import coupling
from numpyro_ila.recentring.coupling import ABSENT, MAX_WIDTH, Couplings, Factor
from numpyro_ila.recentring.dependence import as_mask, as_set
from numpyro_ila.recentring.effects import Effects, assign_effects
from numpyro_ila.recentring.hierarchy import NotRecentred, Reason
from numpyro_ila.recentring.layout import Plan, lay_out
from numpyro_ila.recentring.levels import Level, Tree, choose_tree
from numpyro_ila.recentring.parts import Parts
from numpyro_ila.recentring.quadratic import SHIFT
from numpyro_ila.recentring.rotation import MAX_ROTATED, has_fixed_eigenvectors
from numpyro_ila.recentring.split import Split, SplitSpec

#: At most ``_MAX_CANDIDATES`` hyperparameters are tested for a direct effect on F. The map models
#: that of the ``_MAX_NUISANCE`` strongest.
_MAX_NUISANCE, _MAX_CANDIDATES = 24, 256


class Probes(NamedTuple):
    """A model, and a point around which to probe it."""

    graph: Graph
    #: Compiles the parts of a split.
    parts_of: Callable[[Split], Parts]
    target: Density
    gradient_cost: float
    inner: np.ndarray
    z: np.ndarray
    #: A move of each coordinate by about half its conditional sd.
    steps: np.ndarray
    rng: Generator

    def responds(self, function: Callable[[np.ndarray], np.ndarray]) -> Responds:
        return responses(function, self.z, self.z + self.steps)

    @property
    def gradient_responds(self) -> Responds:
        return self.responds(lambda points: self.target(points).grad)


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
    width = np.median(probes.steps[coordinates])
    return has_fixed_eigenvectors(probes.target, z, moved, coordinates, width, probes.rng)


def _is_scaled_alike(probes: Probes, split: Split, level: Level) -> bool:
    """Whether the hyperparameters scale all of a level's effects by one common factor."""
    moved = probes.z + probes.rng.uniform(0, SHIFT, probes.z.size)
    y = level.mask(probes.z.size)
    before, after = probes.parts_of(split).effects(np.where(probes.inner, y, [probes.z, moved]))
    starts = np.cumsum([effect.size for effect in split.effect_arrays])
    growths = (x[np.isfinite(x)] for x in np.split(after / before, starts))
    return all(np.allclose(growth, growth[:1], rtol=1e-3) for growth in growths)


def _series_steps(probes: Probes, split: Split, factors: list[Factor]) -> np.ndarray | None:
    """Find the coordinates of these factors that each step reads, as a column for each step."""
    length, dim = split.series_shape[0], probes.z.size
    responds = probes.responds(probes.parts_of(split).steps)
    rows = []
    for factor in factors:
        read = coupling.group_read(responds, factor.indices, dim).reshape(length, -1)
        groups = coupling.common_group(read.T)
        used = groups[groups != ABSENT]
        if used.size and used.min() >= 0 and np.unique(used).size == used.size:
            rows.append(np.where(groups == ABSENT, ABSENT, factor.indices[:, groups]))
    return np.vstack(rows) if rows else None


def _with_series(probes: Probes, split: Split, couplings: Couplings) -> tuple[Split, Tree] | None:
    """Make a level of the first ``scan`` that builds a series from innovations, if one does."""
    for number in split.linear_scans:
        own = Split(probes.graph, dataclasses.replace(split.spec, series=number))
        num_states = own.series_shape[1]
        reads = split.dependence_of(list(probes.graph.nodes[number].outputs)).reads
        # A scan whose state holds only the last few values gives a narrow band, which needs no
        # series level. A wider band only means that a longer memory has decayed below rounding.
        innovations = [
            factor
            for factor in couplings.factors
            if (factor.lag is None or factor.lag > num_states) and reads & _set_of([factor.indices])
        ]
        if not innovations or num_states > MAX_WIDTH or not own.series_effects.size:
            continue
        indices = _series_steps(probes, own, innovations)
        if indices is None:
            continue
        others = probes.inner & ~np.isin(np.arange(probes.z.size), indices)
        rest = coupling.find_couplings(probes.gradient_responds, split.arrays, others)
        tree = choose_tree(rest, probes.gradient_cost)
        if tree is not None:
            return own, tree.with_series(indices, num_states)
    return None


def _is_block_diagonal(probes: Probes, split: Split, levels: list[Level]) -> bool:
    """Whether P joins no two groups of these levels. Only then do a few products recover it."""
    responds = probes.responds(probes.parts_of(split).prior_gradient)
    return not any(coupling.reach(responds, x.indices, x.indices, probes.z.size) for x in levels)


def _choose_split(probes: Probes, inner: int) -> tuple[Split, Tree]:
    """Choose the order of elimination, and what the map treats exactly."""
    split = Split(probes.graph, SplitSpec(inner=inner, exact_priors=True))
    responds = probes.gradient_responds
    couplings = coupling.find_couplings(responds, split.arrays, probes.inner)
    merged = coupling.with_interactions_merged(responds, couplings, probes.inner)
    tree = choose_tree(couplings, probes.gradient_cost, merged)
    if tree is None:
        raise NotRecentred(Reason.TOO_EXPENSIVE)
    spec = _spec_for(split.spec, couplings, tree)
    coupled = [number for number, level in enumerate(tree.levels) if level.lag is None]
    # A rotation is far cheaper than a series, but allows for only one hyperparameter.
    scan_outputs = [v for k in split.linear_scans for v in probes.graph.nodes[k].outputs]
    num_in_scans = (split.dependence_of(scan_outputs).reads & ~inner).bit_count()
    rotates = len(coupled) == 1 and num_in_scans <= 1
    rotates = rotates and _can_be_rotated(probes, tree.levels[coupled[0]])
    split = Split(probes.graph, spec)
    if not rotates and (series := _with_series(probes, split, couplings)):
        return series

    in_prior = as_mask(split.dependence_of(split.prior_terms).reads, probes.z.size)
    under_prior = [x for x in tree.levels if x.lag is None and in_prior[x.indices].any()]
    if under_prior and (rotates or not _is_block_diagonal(probes, split, under_prior)):
        split = Split(probes.graph, dataclasses.replace(spec, exact_priors=False))
    if rotates and _is_scaled_alike(probes, split, tree.levels[coupled[0]]):
        return split, tree.with_rotation(coupled[0])
    return split, tree


def plan_map(
    graph: Graph,
    parts_of: Callable[[Split], Parts],
    inner: int,
    target: Density,
    z: np.ndarray,
    gradient_cost: float,
    rng: Generator,
) -> Plan:
    """Plan the map of a model, from probes around z.

    :param parts_of: compiles the parts of a split.
    :param inner: the set of coordinates y.
    :raises NotRecentred: if the model can have no map.
    """
    steps = rng.uniform(0.3, 0.6, z.size) * np.minimum(conditional_sds(target, z, rng), 1)
    probes = Probes(
        graph=graph,
        parts_of=parts_of,
        target=target,
        gradient_cost=gradient_cost,
        inner=as_mask(inner, z.size),
        z=z,
        steps=steps,
        rng=rng,
    )
    split, tree = _choose_split(probes, inner)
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
