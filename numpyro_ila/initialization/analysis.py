"""The structure of a model, read from its code when a fit first asks for it."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.analysis import Analysis
from numpyro_ila.geometry import choice
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.evaluator import Programs
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.model import gibbs
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.options import Options
from numpyro_ila.recentring.dependence import as_set
from numpyro_ila.recentring.hierarchy import Hierarchy, find_hierarchy, named_hierarchy
from numpyro_ila.recentring.layout import Plan
from numpyro_ila.recentring.parts import Parts
from numpyro_ila.recentring.planning import plan_dense_map, plan_map
from numpyro_ila.recentring.split import Split
from numpyro_ila.target import named_leaves
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.mapped import Setting
from numpyro_ila.transforms.target import HostTarget


class ModelAnalysis(Analysis):
    """The analysis of a model with its arguments. ``target`` is None if the data are traced."""

    def __init__(
        self,
        bound: BoundPosterior,
        options: Options,
        user_factor: np.ndarray | None,
        programs: Programs,
        target: HostTarget | None,
    ) -> None:
        self._bound = bound
        self._options = options
        self._user_factor = user_factor
        self._programs = programs
        self._target = target
        self.last_plan: Plan | None = None

    @cached_property
    def graph(self) -> Graph:
        potential = self._bound.potential
        return Graph(potential.computation.jaxpr, potential.data)

    @property
    def _gradient_cost(self) -> float:
        return self._bound.evaluate.computation.cost

    def _named_hyperparameters(self, names: tuple[str, ...]) -> int:
        sizes = {name: leaf.size for name, leaf in named_leaves(self._bound.like).items()}
        if unknown := [name for name in names if name not in sizes]:
            raise ValueError(
                f"hyperparameters names {unknown}, which the model does not sample. Choose from "
                f"its continuous latent sites: {list(sizes)}."
            )
        is_named = np.repeat([name in names for name in sizes], list(sizes.values()))
        return as_set(np.flatnonzero(is_named))

    @cached_property
    def found_hierarchy(self) -> Hierarchy | None:
        """The hierarchy that the user named or the graph shows, whether or not it can be used."""
        if self._options.hyperparameters is None:
            return self.attempt(lambda: find_hierarchy(self.graph))
        named = self._named_hyperparameters(self._options.hyperparameters)
        return named_hierarchy(named, self._bound.flat.size)

    @cached_property
    def hierarchy(self) -> Hierarchy | None:
        """The hierarchy to recentre. A Gibbs block and a subsampled model have none.

        A block's target changes with the other blocks, and a batch of rows has no fixed likelihood
        to approximate.
        """
        bound = self._bound
        if not self._options.recenter or gibbs.is_block(bound.kwargs) or bound.plate is not None:
            return None
        return self.found_hierarchy

    @cached_property
    def non_centred(self) -> np.ndarray | None:
        sites = self._bound.sites
        if sites is None or not self._options.recenter:
            return None
        mask = sites.mask(self._bound.non_centring.names)
        return mask if mask.any() else None

    def _traced(self, plan: Plan) -> Plan:
        """Trace the plan's programs at once, so that any error counts as one of recentring."""
        self._programs("parts", plan.blank.structure.spec)
        self._programs("evaluate", Setting(Transforms(conditional_map=plan.blank)))
        self.last_plan = plan
        return plan

    def plan(self, target: HostTarget, z: np.ndarray, rng: Generator) -> Plan:
        """Plan the conditional map, probing the target near z for the groups' structure."""
        assert self.hierarchy is not None

        def parts_of(split: Split) -> Parts:
            return Parts(
                evaluate=target.evaluator.query("parts", split.spec),
                dim=z.size,
                num_effects=split.num_effects,
                has_kinks=bool(split.kinked_terms),
            )

        inner, cost = self.hierarchy.inner, self._gradient_cost
        return self._traced(plan_map(self.graph, parts_of, inner, target, z, cost, rng))

    def dense_plan(self) -> Plan:
        """Plan a map without probes, as traced data need."""
        assert self.hierarchy is not None
        inner, dim = self.hierarchy.inner, self._bound.flat.size
        return self._traced(plan_dense_map(self.graph, inner, dim, self._gradient_cost))

    @cached_property
    def _plain_identity(self) -> Preconditioner:
        kind, dim = self._options.kind, self._bound.flat.size
        with np.errstate(all="ignore"):
            if kind == "auto":
                return choice.by_cost(self._target, dim, self._gradient_cost)
            return choice.as_asked(kind, self._user_factor, self._target, dim)

    def identity(self, plan: Plan | None) -> Preconditioner:
        """Return the identity preconditioner of the kind that suits the target under ``plan``.

        A map adds no entries to the Hessian's pattern, so one sparse factor serves with or without
        it.
        """
        if plan is None or plan.is_coupled or self._options.kind != "auto":
            return self._plain_identity
        # Each hyperparameter has its own direction, and one along which the effects follow it.
        rank = 2 * int(np.sum(~plan.inner)) if plan.tree.is_exact else None
        with np.errstate(all="ignore"):
            return choice.for_mapped(self._target, self._bound.flat.size, rank)
