"""Connects a model to set-up: compiles the functions that it evaluates, and states its task."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting.analysis import Analysis
from numpyro_ila.fitting.budget import Budget
from numpyro_ila.fitting.centre import find_centre
from numpyro_ila.fitting.guesses import Guesses
from numpyro_ila.fitting.selection import fit_posterior
from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.initialization.analysis import ModelAnalysis
from numpyro_ila.jax_tools.arrays import with_precision
from numpyro_ila.jax_tools.compilation import jit_for_setup
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.jax_tools.evaluator import CHAINED, Evaluator, direct_evaluator
from numpyro_ila.jax_tools.internals import eval_context
from numpyro_ila.jax_tools.staging import Staged, stage, stage_over
from numpyro_ila.model import gibbs, starts
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.options import Options
from numpyro_ila.search.modes import LOG_REACH, Coordinates
from numpyro_ila.transforms.mapped import ModelFunctions, evaluate_in_model, inverse_in_model
from numpyro_ila.transforms.moves import move
from numpyro_ila.transforms.reading import Reading
from numpyro_ila.transforms.target import HostTarget

#: A ``potential_fn`` has no ``init_strategy``, so other modes are sought within this radius.
_RADIUS = 2


@jit_for_setup(optimise=True)
def _expand(expand: Callable[[Any], Any], centre: Any) -> Any:
    return expand(centre)


@dataclass(frozen=True)
class Searcher:
    """The parts of set-up that hold no data, and so may outlive a JAX trace."""

    dim: int
    #: The radius of ``init_to_uniform``. None for a strategy that must run the model.
    radius: float | None
    starts_near_median: bool
    rough_stride: int
    is_block: bool
    #: Whether there are priors to draw from, and how far each coordinate may be from its median.
    has_prior: bool
    prior_reach: np.ndarray
    #: In place of priors, a point that the model names as typical.
    typical: np.ndarray | None

    def guesses(self, evaluator: Evaluator, given: Any, rng: Generator) -> Guesses:
        """Make guesses with this generator. ``given`` are the user's flat ``init_params``."""
        seeds = itertools.count(rng.spawn(1)[0].integers(2**20))
        given = None if given is None else np.asarray(given, float)

        def draw() -> np.ndarray:
            if self.radius is None:
                return evaluator.query("guess", ())(np.array([next(seeds)]))
            if self.starts_near_median:
                return from_prior(False) + rng.uniform(-1, 1, self.dim)
            return rng.uniform(-self.radius, self.radius, self.dim)

        prior = cache(partial(evaluator.query, "prior", ()))

        @cache
        def median() -> np.ndarray:
            return prior()(np.zeros(self.dim))

        def from_prior(is_random: bool) -> np.ndarray:
            noise = is_random * rng.standard_normal(self.dim)
            if not self.has_prior:
                return noise + next(x for x in (self.typical, given, 0) if x is not None)
            if not is_random:
                return median()
            return np.clip(prior()(noise), median() - self.prior_reach, median() + self.prior_reach)

        return Guesses(
            draw=draw,
            from_prior=from_prior,
            given=given,
            is_given_optional=self.is_block,
            is_uniform=self.radius is not None,
        )

    def fit(
        self,
        task: Task,
        evaluator: Evaluator,
        given: Any,
        budget: Budget,
        hints: tuple[np.ndarray, ...] = (),
    ) -> Fit:
        """Fit the posterior. The seed is fixed, so it does not matter which chain came first."""
        rng = np.random.default_rng(0)
        guesses = self.guesses(evaluator, given, rng)._replace(hints=hints)
        return fit_posterior(task, HostTarget(evaluator), guesses, budget, rng)

    def centre(self, task: Task, evaluator: Evaluator, given: Any, budget: Budget) -> np.ndarray:
        rng = np.random.default_rng(0)
        guesses = self.guesses(evaluator, given, rng)
        rough = HostTarget(evaluator, stride=self.rough_stride)
        return find_centre(task, rough, guesses, budget, rng).astype(evaluator.dtype)


@dataclass(frozen=True)
class Fitter:
    """A model with its arguments and the kernel's options, ready to be fitted."""

    bound: BoundPosterior
    options: Options
    #: The Cholesky factor of a preconditioner that the user fixed.
    fixed_factor: np.ndarray | None
    strategy: Callable[..., Any]

    @property
    def dtype(self) -> np.dtype:
        return self.bound.flat.dtype

    @property
    def is_block(self) -> bool:
        return gibbs.is_block(self.bound.kwargs)

    @cached_property
    def searcher(self) -> Searcher:
        radius = _RADIUS if self.bound.sites is None else starts.uniform_radius(self.strategy)
        reach = np.where(self.coordinates.is_log, LOG_REACH, np.inf)
        if self.bound.evaluate.computation.has_while_loop:
            # It may never return from an absurd value, as with a stiff differential equation.
            reach = np.minimum(reach, _RADIUS)
        typical = None if self.bound.sites is None else self.bound.sites.typical
        return Searcher(
            dim=self.bound.flat.size,
            radius=radius,
            starts_near_median=self.strategy is starts.init_near_median,
            rough_stride=self.bound.rough_stride,
            is_block=self.is_block,
            has_prior=self.bound.sites is not None and not self.is_block and typical is None,
            typical=typical,
            prior_reach=reach,
        )

    def expanded(self, expansion: Expansion | None) -> "Fitter":
        return self if expansion is None else replace(self, bound=self.bound.expanded(expansion))

    @cached_property
    def _guess(self) -> Staged:
        assert self.bound.sites is not None
        guess = starts.guesser(self.bound.model, self.bound.sites, self.strategy)
        seed = jax.ShapeDtypeStruct((1,), self.dtype)
        return stage(lambda _, seed: guess(seed[0].astype(jnp.int32)), (), seed)

    def programs(self, name: str, setting: Any) -> Staged:
        """Stage the program called ``name``.

        See :data:`~numpyro_ila.jax_tools.evaluator.Programs`.
        """
        bound = self.bound
        if name == "guess":
            return self._guess
        if name == "prior":
            return bound.prior_quantiles
        if name == "parts":
            return with_precision(setting, self.dtype).program(bound)
        if name == CHAINED:
            setting = with_precision(setting, self.dtype)
            request, result = (
                jax.ShapeDtypeStruct((n,), self.dtype) for n in setting.vector_sizes()
            )
            model = ModelFunctions.of(bound, setting.transforms)
            return stage_over(move, model, setting, result, request).without_debug_calls()
        function = inverse_in_model if name == "inverse" else evaluate_in_model
        setting = with_precision(setting, self.dtype)
        return stage_over(
            function, ModelFunctions.of(bound, setting.transforms), setting, bound.flat
        ).without_debug_calls()

    @property
    def sources(self) -> list[Staged]:
        """Return the staged functions that determine what a fit finds."""
        if self.searcher.radius is None:
            return [self.bound.evaluate, self._guess]
        return [self.bound.evaluate]

    @cached_property
    def evaluator(self) -> Evaluator:
        """Return an evaluator of the model's programs. The data must be concrete."""
        return direct_evaluator(self.programs, self.dtype)

    @cached_property
    def analysis(self) -> ModelAnalysis:
        target = None if is_traced(self.bound.evaluate) else HostTarget(self.evaluator)
        model = Reading(self.bound, self.options.hyperparameters)
        return ModelAnalysis(
            model,
            self.coordinates.is_bounded_scalar,
            self.options,
            self.fixed_factor,
            self.programs,
            target,
        )

    @cached_property
    def coordinates(self) -> Coordinates:
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.bound.like)]
        sites = self.bound.sites
        if sites is None or not shapes:
            none = np.zeros(self.bound.flat.size, bool)
            return Coordinates(shapes=shapes, is_log=none, is_periodic=none, is_masked=none)
        return Coordinates(
            shapes=shapes,
            is_log=sites.mask(sites.transformed),
            is_periodic=sites.mask(sites.angles),
            is_masked=sites.mask(sites.masked),
        )

    def task(self, num_warmup: int, analysis: Analysis) -> Task:
        return Task(
            options=self.options,
            num_warmup=num_warmup,
            coordinates=self.coordinates,
            analysis=analysis,
            fixed_factor=self.fixed_factor,
            is_block=self.is_block,
        )

    def expand(self, centre: Any) -> Expansion:
        """Expand a subsampled likelihood to second order about ``centre``."""
        terms = self.bound.row_sum()
        expand = stage(lambda z: (terms.expand(z), terms.is_separable(z)), self.bound.flat)
        if is_traced((expand, centre)):
            # Nothing can be raised here. Without a valid start, every draw is marked diverging.
            expansion, separable = expand(centre)
            return expansion._replace(grad=jnp.where(separable, expansion.grad, np.nan))
        with eval_context(), jax.debug_nans(False), jax.debug_infs(False):
            expansion, separable = jax.device_get(_expand(expand, centre))
        if not separable:
            raise ValueError(
                "A row of the subsampled plate has a log density that depends on its place in the "
                "batch, or on the other rows. Read all data through the plate's indices, and "
                "compute statistics such as means beforehand. Or remove subsample_size."
            )
        return expansion
