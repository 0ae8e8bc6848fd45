"""The conditional Gaussian map of effects that come in groups, as in a mixed model.

:mod:`numpyro_ila.recentring` has its mathematics.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.jax_tools.staging import Staged, stage_over
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.recentring import map as conditional
from numpyro_ila.recentring.cholesky import Block
from numpyro_ila.recentring.hierarchy import NotRecentred, Reason
from numpyro_ila.recentring.layout import Plan
from numpyro_ila.recentring.parts import Parts, evaluate_parts, input_size
from numpyro_ila.recentring.planning import plan_dense_map, plan_map
from numpyro_ila.recentring.quadratic import estimate_map
from numpyro_ila.recentring.selection import Selection
from numpyro_ila.recentring.split import Split, SplitSpec
from numpyro_ila.transforms.interface import ModelStage, Proposal, Turn
from numpyro_ila.transforms.reading import Reading, Survey, listed
from numpyro_ila.transforms.target import HostTarget


def _evaluate_parts(forward_mode: bool, potential: Staged, spec: SplitSpec, point: Array) -> Array:
    return evaluate_parts(Split(Graph.of(potential), spec), forward_mode, point)


#: By whether the model is differentiated in forward mode. Traces are cached by the function.
_EVALUATE_PARTS = {mode: partial(_evaluate_parts, mode) for mode in (False, True)}


class _PartsOfSplit(NamedTuple):
    spec: SplitSpec

    def program(self, bound: BoundPosterior) -> Staged:
        size = input_size(Split(Graph.of(bound.potential), self.spec))
        point = jax.ShapeDtypeStruct((size,), bound.flat.dtype)
        return stage_over(
            _EVALUATE_PARTS[bound.posterior.forward_mode], bound.potential, self.spec, point
        )


def _parts(target: HostTarget, split: Split) -> Parts:
    return Parts(
        evaluate=target.evaluator.query("parts", _PartsOfSplit(split.spec)),
        dim=split.dim,
        num_effects=split.num_effects,
        has_kinks=bool(split.kinked_terms),
    )


def _fit(plan: Plan, target: HostTarget, draws: np.ndarray, rng: Generator) -> "BlockMap | None":
    structure = plan.blank.structure
    parts = Parts(
        evaluate=target.evaluator.query("parts", _PartsOfSplit(structure.spec)),
        dim=draws.shape[1],
        num_effects=structure.num_effects,
        has_kinks=plan.has_kinks,
        unused=target.transforms.unused,
    )
    fitted = estimate_map(plan, parts, target, draws, rng)
    return None if fitted is None else BlockMap(fitted)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockMap(ModelStage):
    """Standardises grouped effects given their hyperparameters, by a block Cholesky factor."""

    tag = "block_map"
    records = {  # noqa: RUF012
        "conditional_map": conditional.ConditionalMap,
        "structure": conditional.Structure,
        "indices": conditional.Indices,
        "spec": SplitSpec,
        "block": Block,
        "selection": Selection,
    }
    has_forward_derivative = False

    fitted: conditional.ConditionalMap

    @classmethod
    def turn(cls, model: Reading) -> Turn | None:
        if not model.can_be_recentred:
            return None
        assert model.hierarchy is not None
        if model.hierarchy.has_product:
            # No quadratic follows the ridge along which one factor grows as the other shrinks.
            raise NotRecentred(Reason.PRODUCT_OF_EFFECTS)
        # Without group effects, all it can remove is the mild funnel of a regression's noise.
        return Turn.FIRST if model.hierarchy.has_effects else Turn.LAST

    @classmethod
    def propose(cls, model: Reading, survey: Survey | None) -> Proposal:
        assert model.hierarchy is not None
        if survey is None:
            plan = plan_dense_map(
                model.graph, model.hierarchy.inner, model.dim, model.gradient_cost
            )
        else:
            plan = plan_map(survey.probes(model), partial(_parts, survey.target))
        structure = plan.blank.structure
        return Proposal(
            blank=cls(plan.blank),
            fit=partial(_fit, plan),
            parts=_PartsOfSplit(structure.spec),
            whitens=plan.tree.is_exact,
            leaves_coupling=plan.is_coupled,
            has_kinks=plan.has_kinks,
            is_centred=structure.is_centred,
            is_approximate=bool(np.any(model.has_parents & ~plan.in_prior)),
        )

    def functions(self, bound: BoundPosterior) -> Staged:
        return bound.potential

    def _split(self, potential: Staged) -> Split:
        return Split(Graph.of(potential), self.fitted.structure.spec)

    def forward(self, x: Array, functions: Any = None) -> tuple[Array, Array]:
        return conditional.forward(self._split(functions), self.fitted, x)

    def inverse(self, y: Array, functions: Any = None) -> Array:
        return conditional.inverse(self._split(functions), self.fitted, y)

    def blank(self) -> "BlockMap":
        return BlockMap(self.fitted.blank())

    @property
    def effects(self) -> np.ndarray:
        return self.fitted.inner

    @property
    def is_gaussian(self) -> bool:
        return self.fitted.structure.is_gaussian

    @property
    def can_be_batched(self) -> bool:
        # On a CPU, a batched LAPACK call blocks a thread of XLA's pool while it waits for the
        # others, and two at once wait for ever.
        return not self.fitted.uses_lapack

    def _level_of(self, is_in_site: np.ndarray) -> int:
        """Return the level that holds most of a site. A series' first step may be in another."""
        sizes = [block.group_size * block.num_groups for block in self.fitted.structure.blocks]
        levels = np.full(is_in_site.size + 1, -1)
        levels[self.fitted.indices.coordinates.index] = np.repeat(np.arange(len(sizes)), sizes)
        return int(np.median(levels[:-1][is_in_site]))

    def describe(self, model: Reading) -> str:
        if not self.fitted.prior_weight or model.hierarchy is None:
            return ""
        blocks, given = self.fitted.structure.blocks, model.hyperparameters_by_site()
        level_of = {site: self._level_of(model.sites == site) for site in given}
        phrases = []
        for site, names in given.items():
            block = blocks[level_of[site]]
            parents = [k for k in block.ancestors if blocks[k].num_groups > 1][:1]
            notes = []
            if block.num_groups > 1:
                notes.append(f"{block.num_groups:,} {'steps' if block.lag else 'groups'}")
            if above := [other for other in given if level_of[other] in parents]:
                notes.append(f"nested in {listed(above)}")
            subject = f"{site} ({', '.join(notes)})" if notes else site
            phrases.append(f"{subject} given {listed(names)}")
        return f"Recentred: {'; '.join(phrases)}."
