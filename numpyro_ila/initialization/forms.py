"""What a model's code offers to a fit, each part read when it is first asked for."""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry import choice
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.jax_tools.oracle import Programs
from numpyro_ila.model import gibbs
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.options import Options
from numpyro_ila.surrogate.cut import Cut, Recipe
from numpyro_ila.surrogate.layout import Plan
from numpyro_ila.surrogate.reading import Parts
from numpyro_ila.surrogate.roles import Roles, find_roles
from numpyro_ila.surrogate.survey import plan_unseen, survey
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.mapped import Setting
from numpyro_ila.transforms.target import HostTarget

T = TypeVar("T")


def _unless_it_fails(function: Callable[[], T | None]) -> T | None:
    """A graph may hold any operation, and one that cannot be cut must not cost the user a fit."""
    try:
        return function()
    except Exception:
        logging.getLogger(__name__).debug("The model gets no surrogate.", exc_info=True)
        return None


class ModelForms:
    """A :class:`~numpyro_ila.fitting.task.Forms`. ``target`` is None if the data are traced."""

    def __init__(
        self,
        bound: BoundPosterior,
        options: Options,
        root: np.ndarray | None,
        programs: Programs,
        target: HostTarget | None,
    ) -> None:
        self._bound = bound
        self._options = options
        self._root = root
        self._programs = programs
        self._target = target
        #: The last that was made.
        self.last_plan: Plan | None = None

    @cached_property
    def _graph(self) -> Graph:
        potential = self._bound.potential
        return Graph(potential.computation.jaxpr, potential.data)

    @property
    def _price(self) -> float:
        return self._bound.evaluate.computation.price

    @cached_property
    def roles(self) -> Roles | None:
        """A Gibbs block's target moves, and a batch of rows gives no likelihood to read."""
        bound = self._bound
        if not self._options.recenter or gibbs.is_block(bound.kwargs) or bound.plate is not None:
            return None
        return _unless_it_fails(lambda: find_roles(self._graph))

    @cached_property
    def movable(self) -> np.ndarray | None:
        sites = self._bound.sites
        if sites is None or not self._options.recenter:
            return None
        mask = sites.mask(self._bound.non_centring.names)
        return mask if mask.any() else None

    def _checked(self, make_plan: Callable[[], Plan | None]) -> Plan | None:
        def traceable() -> Plan | None:
            plan = make_plan()
            if plan is not None:
                self._programs("parts", plan.blank.structure.recipe)
                self._programs("evaluate", Setting(Transforms(surrogate=plan.blank)))
            return plan

        self.last_plan = _unless_it_fails(traceable)
        return self.last_plan

    def plan(self, target: HostTarget, z: np.ndarray, rng: Generator) -> Plan | None:
        assert self.roles is not None
        inner = self.roles.inner

        def cut_by(recipe: Recipe) -> Cut:
            return Cut(self._graph, recipe)

        def parts_of(cut: Cut) -> Parts:
            return Parts(target.oracle.query("parts", cut.recipe), z.size, cut.num_effects)

        return self._checked(lambda: survey(cut_by, parts_of, inner, target, z, self._price, rng))

    def plan_unseen(self) -> Plan | None:
        """For traced data, which cannot be probed."""
        assert self.roles is not None
        recipe = Recipe(inner=self.roles.inner, exact_priors=True)
        dim = self._bound.flat.size
        return self._checked(lambda: plan_unseen(Cut(self._graph, recipe), dim, self._price))

    @cached_property
    def _plain_unit(self) -> Preconditioner:
        kind, dim = self._options.kind, self._bound.flat.size
        with np.errstate(all="ignore"):
            if kind == "auto":
                return choice.by_price(self._target, dim, self._price, is_nearly_white=False)
            return choice.as_asked(kind, self._root, self._target, dim)

    def unit(self, plan: Plan | None) -> Preconditioner:
        """A surrogate adds no entries to the Hessian's pattern, so a sparse factor serves both."""
        if plan is None or plan.is_tangled or self._options.kind != "auto":
            return self._plain_unit
        price = self._price + plan.tree.price
        return choice.by_price(self._target, self._bound.flat.size, price, is_nearly_white=True)
