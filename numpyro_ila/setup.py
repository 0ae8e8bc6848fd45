"""Join a model to the fit of its posterior: what the fit is told, and what it may ask."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.starts import find_structure
from numpyro_ila.fitting.task import Task
from numpyro_ila.geometry import choice
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.geometry.sparsity.survey import generic_points, read_columns
from numpyro_ila.jax_tools.compilation import jit_briefly
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.jax_tools.host import Oracle, Programs, direct_oracle
from numpyro_ila.jax_tools.internals import eval_context
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model import gibbs, starts
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.model.posterior import Problem
from numpyro_ila.options import Options
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.conditional import MAX_BASIS_DIM, Form, choose_form
from numpyro_ila.transforms.scales import MAX_SCALES
from numpyro_ila.transforms.target import HostTarget

#: A template has room for this many scales if they cannot be counted beforehand, and otherwise
#: for the second number more than were counted.
UNCOUNTED_SCALES, _SPARE_SCALES = 8, 2


@dataclass(frozen=True)
class Setup:
    problem: Problem
    options: Options
    #: The square root of a fixed preconditioner.
    root: np.ndarray | None
    strategy: Callable[..., Any]

    @cached_property
    def flat(self) -> jax.ShapeDtypeStruct:
        return self.problem.flat

    @cached_property
    def _all_programs(self) -> Programs:
        def guesser() -> Callable[[Any], Any]:
            assert self.problem.sites is not None
            return starts.guesser(self.problem.model, self.problem.sites, self.strategy)

        return self.problem.programs(None, guesser)

    @property
    def is_concrete(self) -> bool:
        return not is_traced(self._all_programs["energy"]())

    @property
    def is_block(self) -> bool:
        return gibbs.is_block(self.problem.kwargs)

    @property
    def draws_guesses(self) -> bool:
        """Whether guesses come from the model, and not from NumPy."""
        return self.problem.sites is not None and starts.uniform_radius(self.strategy) is None

    def programs(self, expansion: Expansion | None = None, task: Task | None = None) -> Programs:
        """A trace compiles all it is given, so there they are only those that ``task`` needs."""
        found = dict(self._all_programs)
        if expansion is not None:
            found |= {k: v for k, v in self.problem.programs(expansion).items() if k != "guess"}
        if task is None or task.template is None:
            return found
        wanted = ["energy", *["decoupled"] * getattr(task.unit, "has_low_rank_terms", False)]
        wanted += ["non_centred", "place", "locate"] * (task.movable() is not None)
        return {name: found[name] for name in (*wanted, *["guess"] * self.draws_guesses)}

    def target(self, tick: Callable[[int], Any] = int) -> HostTarget:
        """Only for concrete data."""
        return HostTarget(direct_oracle(self._all_programs, self.flat.dtype, tick))

    def guesses(
        self, oracle: Oracle, given: np.ndarray | None, rng: Generator
    ) -> Callable[[], np.ndarray]:
        dim, seeds = self.flat.size, itertools.count()
        if given is not None:
            return lambda: given.astype(float)
        if (radius := starts.uniform_radius(self.strategy)) is not None:
            return lambda: rng.uniform(-radius, radius, dim)
        return lambda: oracle("guess", np.ones(dim + 1), np.full(dim, next(seeds)), 0)[1]

    def _mask(self, names: Callable[[Any], Any]) -> np.ndarray:
        sites = self.problem.sites
        return np.zeros(self.flat.size, bool) if sites is None else sites.mask(names(sites))

    def choose_unit(self) -> Preconditioner:
        target = self.target() if self.is_concrete else None
        with np.errstate(all="ignore"):
            return choice.choose(self.options.kind, self.root, target, self.flat.size)

    def task(self, unit: Preconditioner, num_warmup: int) -> Task:
        dim, price = self.flat.size, self._all_programs["energy"]().computation.price
        if plate := self.problem.plate:
            # The pilot reads a batch and the kept rows, each with two derivatives.
            price *= 3 * (plate.batch_size + 1000) / (20 * 2048)
        recentres = self.options.recenter

        @cache
        def movable() -> np.ndarray | None:
            mask = self._mask(lambda _: self.problem.non_centring().names if recentres else ())
            return mask if mask.any() else None

        def form(target: HostTarget | None) -> Form | None:
            pattern = choice.known_pattern(unit)
            if pattern is None and dim > MAX_BASIS_DIM:
                return None
            if pattern is None and target and (points := generic_points(target, dim)) is not None:
                pattern = read_columns(HostTarget(target.oracle), points)
            return choose_form(pattern, dim, price)

        return Task(
            self.options, num_warmup, unit, self.root, price + unit.price,
            [leaf.size for leaf in jax.tree.leaves(self.problem.like)],
            self._mask(lambda sites: sites.masked),
            self._mask(lambda sites: sites.transformed),
            self._mask(lambda sites: sites.angles),
            movable, form, MAX_SCALES * (recentres and not self.is_block), not self.is_block,
            self.problem.plate is not None,
        )  # fmt: skip

    def uniform(self, task: Task) -> tuple[Task, int]:
        """The task with a template, which no start may influence, and the gradients it took."""
        target, count = (
            self.target() if self.is_concrete else None,
            min(task.max_scales, UNCOUNTED_SCALES),
        )
        with np.errstate(all="ignore"):
            if count and target and (points := generic_points(target, task.dim)) is not None:
                count = len(find_structure(target, points[0], np.random.default_rng(0))[2])
                count += _SPARE_SCALES * (count > 0)
            form = task.form(target) if count else None  # type: ignore[arg-type]
        movable, masked = task.movable() is not None, bool(task.masked.any())
        template = Transforms.template(task.dim, form, count, task.allows("warp"), movable, masked)
        return task.within(template), target.oracle.num_grads if target else 0

    def expand(self, centre: Any) -> Expansion:
        terms = self.problem.row_sum()
        expand = stage(lambda z: (terms.expand(z), terms.is_separable(z)), self.flat)
        if is_traced((expand, centre)):
            # Nothing can be raised here. Without a valid start, every draw is marked diverging.
            expansion, separable = expand(centre)
            return expansion._replace(grad=jax.numpy.where(separable, expansion.grad, np.nan))
        with eval_context(), jax.debug_nans(False), jax.debug_infs(False):
            expansion, separable = jax.device_get(_expand(expand, centre))
        if not separable:
            raise ValueError(
                "A row of the subsampled plate has a log density that depends on its place in the "
                "batch, or on the other rows. Read all data through the plate's indices, and "
                "compute statistics such as means beforehand. Or remove subsample_size."
            )
        return expansion


@jit_briefly(optimise=True)
def _expand(expand: Callable[[Any], Any], centre: Any) -> Any:
    return expand(centre)
