"""Set-up inside a JAX trace, as under ``jit`` or ``vmap``.

The result's shapes must be known beforehand, so each fit fills a template, and both kinds of step
are compiled.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ila.fitting.analysis import FixedAnalysis
from numpyro_ila.fitting.budget import Budget
from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.geometry.choice import identity_like
from numpyro_ila.geometry.sparsity.survey import generic_points
from numpyro_ila.initialization.fitter import Fitter, Searcher
from numpyro_ila.jax_tools.control_flow import is_traced, when
from numpyro_ila.jax_tools.evaluator import CHAINED, Evaluator
from numpyro_ila.jax_tools.host import run_through_callbacks
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.sampling.first_state import (
    Start,
    drawn_start,
    given_start,
    placed,
    ready,
    unplaced_state,
)
from numpyro_ila.sampling.state import Fitted, ILAState, StepKind, key_mark
from numpyro_ila.target import Point, flatten
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.interface import Proposal, Turn
from numpyro_ila.transforms.mapped import Setting
from numpyro_ila.transforms.moves import MoveSetting
from numpyro_ila.transforms.reading import Survey
from numpyro_ila.transforms.target import HostTarget

#: A refit is as thorough as the fit for half of the run's warm-up, or for this many draws.
_LEAST_REFIT = 200


def _proposals(fitter: Fitter) -> list[tuple[Turn, Proposal]]:
    """Plan the stages that a fit may try. All are compiled together, so only one recentres."""
    analysis, survey = fitter.analysis, None
    found = []
    with np.errstate(all="ignore"):
        if analysis.kinds(Turn.FIRST) and not is_traced(fitter.bound.evaluate):
            target = HostTarget(fitter.evaluator)
            if (points := generic_points(target, fitter.bound.flat.size)) is not None:
                survey = Survey(target, lambda _: points[0], np.random.default_rng(0))
        for turn in Turn.FIRST, Turn.IF_NOT_GAUSSIAN:
            for kind in analysis.kinds(turn):
                if (proposal := analysis.propose(kind, survey)) is not None:
                    found.append((turn, proposal))
                    if proposal.blank.effects is not None:
                        break
    return found


def _task_with_template(fitter: Fitter, num_warmup: int) -> Task:
    """Return a task whose template has room for every stage that a fit may keep."""
    proposals = _proposals(fitter)
    analysis = FixedAnalysis(
        proposals=proposals,
        fixed_identity=fitter.analysis.identity(proposals[0][1] if proposals else None),
        reason=fitter.analysis.reason,
    )
    task = fitter.task(num_warmup, analysis)
    template = Transforms(
        stages=(*task.room_to_learn(False), *(proposal.blank for _, proposal in proposals)),
        unused=np.zeros(task.dim, bool) if task.coordinates.is_masked.any() else None,
    )
    return task._replace(template=template)


def _settings(fitter: Fitter, task: Task) -> dict[str, Any]:
    """List the programs that a fit of this task may ask for. All of them will be compiled."""
    assert task.template is not None
    setting = Setting(task.template.without_learnt)
    settings: dict[str, Any] = {"evaluate": setting}
    if task.has_pilot:
        settings[CHAINED] = MoveSetting(
            task.template, task.analysis.identity(None), np.ones(task.dim)
        )
    if task.template.from_model:
        settings["inverse"] = setting
    assert isinstance(task.analysis, FixedAnalysis)
    for _, proposal in task.analysis.proposals:
        if proposal.parts is not None:
            settings["parts"] = proposal.parts
    if getattr(task.analysis.identity(None), "has_low_rank_terms", False):
        settings["decoupled"] = setting._replace(held=np.zeros(task.dim))
    if fitter.searcher.has_prior:
        settings["prior"] = ()
    if fitter.searcher.radius is None:
        settings["guess"] = ()
    return settings


def _fitted_state(
    searcher: Searcher,
    like: Any,
    task: Task,
    evaluator: Evaluator,
    seed: Any,
    given: Any,
    start: Any,
) -> ILAState:
    """Fit on the host, searching from ``start``, and start the chain at ``given``."""
    fit = searcher.fit(task, evaluator, start, Budget(evaluator.meter, task.num_warmup))
    target = HostTarget(evaluator, fit.transforms)
    rng = np.random.default_rng(int(seed))
    if given is None:
        first = drawn_start(target, fit, rng)
    else:
        first = given_start(task, target, fit, given.astype(float), rng)
    state = unplaced_state(task, fit, StepKind(), evaluator.dtype, evaluator.meter.num_grads)
    return placed(state, first, like)


def _blank_state(fitter: Fitter, task: Task) -> ILAState:
    """Return a state with the shapes of any state of this task."""
    zeros = np.zeros(task.dim)
    point = Point(x=zeros, energy=np.zeros(()), grad=zeros)
    state = unplaced_state(
        task, Fit.invalid(task.analysis.identity(None), zeros), StepKind(), fitter.dtype, 0
    )
    return placed(state, Start(point=point, shown=point), fitter.bound.like)


def traced_state(
    fitter: Fitter, seed: Any, given: Any, num_warmup: int
) -> tuple[ILAState, Expansion | None]:
    """Fit through callbacks, and return a chain's state without its key."""
    task = _task_with_template(fitter, num_warmup)
    searcher = fitter.searcher
    settings = _settings(fitter, task)
    expansion = None
    start = given
    if fitter.bound.plate is not None:

        def centre(evaluator: Evaluator, given: Any) -> np.ndarray:
            return searcher.centre(task, evaluator, given, Budget(evaluator.meter, num_warmup))

        start = run_through_callbacks(
            centre, fitter.programs, settings, fitter.dtype, fitter.bound.flat, given
        )
        expansion = fitter.expand(start)
    fitted_state = partial(_fitted_state, searcher, fitter.bound.like, task)
    if not is_traced((fitter.sources, seed, given, start)):
        # A Gibbs block needs the template for its refits, even where nothing is traced yet.
        with np.errstate(all="ignore"):
            return fitted_state(fitter.expanded(expansion).evaluator, seed, given, start), expansion
    state = run_through_callbacks(
        fitted_state,
        fitter.expanded(expansion).programs,
        settings,
        fitter.dtype,
        _blank_state(fitter, task),
        seed,
        given,
        start,
    )
    return state, expansion


def refitted(fitter: Fitter, state: ILAState) -> ILAState:
    """Fit a chain again from its current position, if its state schedules that for this draw.

    A Gibbs block needs this, and so does a state of an earlier format whose coordinates no longer
    exist.
    """
    old = state.fitted
    if old.refit_at is None:
        return state
    zeros = partial(jax.tree.map, lambda leaf: np.zeros(leaf.shape, leaf.dtype))
    kinds = [type(stage) for stage in old.transforms.from_model]
    each = (fitter.analysis.propose(kind, None) for kind in kinds if fitter.options.recenter)
    proposals = [(Turn.IF_NOT_GAUSSIAN, proposal) for proposal in each if proposal is not None]
    analysis = FixedAnalysis(proposals=proposals, fixed_identity=zeros(old.preconditioner))
    template = zeros(old.transforms).blank()
    task = fitter.task(_LEAST_REFIT, analysis)._replace(template=template)
    if template.unused is None:
        unmasked = task.coordinates._replace(is_masked=np.zeros(task.dim, bool))
        task = task._replace(coordinates=unmasked)
    settings = _settings(fitter, task)
    # The callback must hold nothing that is traced.
    task = task._replace(analysis=None)  # type: ignore[arg-type]
    searcher, like = fitter.searcher, fitter.bound.like

    def fit(evaluator: Evaluator, seed: Any, z: Any, old: Fitted) -> ILAState:
        identity = identity_like(old.preconditioner)
        own = task._replace(
            num_warmup=max(int(old.num_warmup) // 2, _LEAST_REFIT),
            analysis=FixedAnalysis(proposals=proposals, fixed_identity=identity),
        )
        return _fitted_state(searcher, like, own, evaluator, seed, z, z)

    def anew(state: ILAState) -> ILAState:
        old, key = state.fitted, state.rng_key
        bare = old._replace(expansion=None, refit_at=None)
        history = state.history._replace(monitor=state.monitor._replace(batch_noise=None))
        shapes = state.with_fitted(bare).with_history(history)._replace(rng_key=None)
        new = run_through_callbacks(
            fit,
            fitter.programs,
            settings,
            fitter.dtype,
            shapes,
            key_mark(key),
            flatten(state.z),
            bare,
        )
        fitted = new.fitted._replace(
            num_warmup=old.num_warmup, num_tuning=old.num_warmup, refit_at=old.refit_at
        )
        return ready(new.with_fitted(fitted)._replace(i=state.i), key, key_mark(key), old.expansion)

    return when(jnp.any(state.i == old.refit_at), anew, state)
