"""One fit for all chains, for concrete data. The kernel remembers it from one chain to the next."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_ila.fitting.analysis import FixedAnalysis
from numpyro_ila.fitting.budget import Budget, for_modes
from numpyro_ila.fitting.recentred import with_map_refitted
from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.geometry.choice import identity_like
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.initialization.progress import showing_progress
from numpyro_ila.jax_tools.arrays import stack
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.jax_tools.identity import content_key, outline_key
from numpyro_ila.jax_tools.staging import Staged
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.sampling.first_state import (
    NUDGE,
    Start,
    drawn_start,
    given_start,
    placed,
    unplaced_state,
)
from numpyro_ila.sampling.state import ILAState, StepKind
from numpyro_ila.search.basin import Outcome
from numpyro_ila.search.modes import ModeSearch, Rival
from numpyro_ila.search.smoothing import Smoothed
from numpyro_ila.transforms.target import HostTarget

#: A chain whose key is traced picks from a table of starts with about this many numbers in a
#: column, or this cost, and with a number of rows in this range.
_TABLE_NUMBERS, _TABLE_COST, _TABLE_ROWS = 10**5, 5e7, (16, 256)


class SharedFit(NamedTuple):
    """A fit that chains share. It holds no data, so a kernel that keeps it does not keep them
    alive.
    """

    #: Equal for the same graph, data and settings.
    key: Hashable
    #: The model's energy and gradient at two points. A callback may read data that no key sees.
    fingerprint: Hashable
    #: Its task has the fit's own shapes as a template, for a chain that needs a fit of its own.
    task: Task
    fit: Fit
    expansion: Expansion | None
    #: The ``init_params`` that it was made from.
    given: Any

    @property
    def is_valid(self) -> bool:
        assert self.fit.search is not None
        return self.fit.search.outcome != Outcome.INVALID


def _source_key(source: Staged) -> Hashable:
    computation = source.computation
    if computation.is_pure:
        return content_key(source)
    return outline_key(computation.jaxpr), content_key(source.data)


def _key(fitter: Fitter, given: Any, num_warmup: int) -> Hashable:
    return *map(_source_key, fitter.sources), given is None, num_warmup


def _fingerprint(fitter: Fitter, fit: Fit) -> Hashable:
    assert fit.search is not None
    if fitter.bound.evaluate.computation.is_pure:
        return None
    points = HostTarget(fitter.evaluator)(np.stack([fit.search.guess, fit.search.mode]))
    return content_key((points.energy, points.grad))


def _within_its_shapes(fitter: Fitter, task: Task, fit: Fit) -> Task:
    analysis = FixedAnalysis(
        proposals=fitter.analysis.proposals_behind(fit.transforms),
        fixed_identity=identity_like(fit.preconditioner),
    )
    options = task.options._replace(adjusted=bool(fit.adjusted))
    template = fit.transforms.blank()
    if fit.adjusted and task.has_pilot and task.options.refits and fit.modes is None:
        # What a pilot learns varies with the data. With room for all, a refit compiles nothing.
        template = task.shapes_for(fit.transforms)
    return task._replace(options=options, analysis=analysis, template=template)


def shared_fit(
    fitter: Fitter,
    given: Any,
    num_warmup: int,
    last: SharedFit | None,
    progress_bar: bool | None,
    hints: tuple[np.ndarray, ...] = (),
) -> tuple[SharedFit, int]:
    """Return the ``last`` fit if its target is the same, or else a new one, with its gradients.

    :param hints: modes that the last fit missed.
    """
    key = _key(fitter, given, num_warmup)
    is_same = last is not None and last.key == key and last.is_valid
    if last is not None and is_same and last.fingerprint == _fingerprint(fitter, last.fit):
        return last, 0

    expansion = None
    start = given
    num_grads = 0
    if fitter.bound.plate is not None:
        budget = Budget(fitter.evaluator.meter, num_warmup)
        with showing_progress(budget, progress_bar):
            task = fitter.task(num_warmup, fitter.analysis)
            expansion = fitter.expand(fitter.searcher.centre(task, fitter.evaluator, given, budget))
        start = expansion.centre
        num_grads = fitter.evaluator.meter.num_grads
    expanded = fitter.expanded(expansion)
    task = expanded.task(num_warmup, expanded.analysis)
    budget = Budget(expanded.evaluator.meter, num_warmup)
    with showing_progress(budget, progress_bar):
        fit = expanded.searcher.fit(task, expanded.evaluator, start, budget, hints)
    shared = SharedFit(
        key=key,
        fingerprint=_fingerprint(fitter, fit),
        task=_within_its_shapes(expanded, task, fit),
        fit=fit,
        expansion=expansion,
        given=given,
    )
    return shared, num_grads + expanded.evaluator.meter.num_grads


def carried_over(fitter: Fitter, shared: SharedFit, is_thorough: bool) -> SharedFit:
    """Fit the same model on slightly different data, within the old fit's compiled shapes.

    :param is_thorough: whether to repeat the search and the pilot. If not, only a map is adjusted.
    """
    task, fit, evaluator = shared.task, shared.fit, fitter.evaluator
    assert fit.search is not None
    with np.errstate(all="ignore"):
        if is_thorough:
            budget = Budget(evaluator.meter, task.num_warmup)
            fit = fitter.searcher.fit(task, evaluator, fit.search.mode, budget)
        else:
            plain = HostTarget(evaluator, fit.transforms).without_maps
            fit = with_map_refitted(task, plain, fit, np.random.default_rng(0))
            fit = fit._replace(known_modes=())
    key = _key(fitter, None, task.num_warmup)
    return shared._replace(key=key, fingerprint=_fingerprint(fitter, fit), fit=fit, given=None)


def _resumed_search(
    shared: SharedFit, target: HostTarget, rng: Generator, count: int | None = None
) -> ModeSearch:
    """Take up the fit's search for modes, with the first ``count`` of those that it found."""
    fit = shared.fit
    assert fit.search_offsets is not None
    objective = Smoothed(
        replace(target, transforms=fit.transforms.without_learnt), fit.search_offsets
    )
    return ModeSearch(objective, fit.known_modes[:count], shared.task.coordinates, rng)


def _leads_elsewhere(shared: SharedFit, target: HostTarget, given: np.ndarray) -> bool:
    """Return whether a descent from these ``init_params`` ends at a mode that the fit leaves
    out."""
    fit = shared.fit
    if not shared.is_valid:
        return True
    if np.array_equal(given, shared.given) or shared.expansion is not None:
        return False
    if not np.isfinite(target.in_model(given).energy):
        return True
    if fit.modes is not None or not fit.known_modes:
        return False
    search = _resumed_search(shared, target, np.random.default_rng(0), count=1)
    start = search.target.from_model(given)
    return search.search_from(start, for_modes(target.cost)) is not None


def own_search(
    fitter: Fitter, shared: SharedFit, seed: int, given: Any
) -> tuple[Rival | None, int]:
    """Search from a chain's own starts for a mode that the shared fit missed.

    :return: the mode, if there is one, and the gradients that the search took.
    """
    fit, evaluator = shared.fit, fitter.evaluator
    if not fit.known_modes or shared.expansion is not None:
        return None, 0
    before, rng = evaluator.meter.num_grads, np.random.default_rng([seed, 1])
    target = shared.task.sharing_code(HostTarget(evaluator, fit.transforms), fit.preconditioner)
    guesses = fitter.searcher.guesses(evaluator, given, rng)
    starts = [guesses.draw(), guesses.from_prior(True)]
    rival = _resumed_search(shared, target, rng).find_rival(starts, for_modes(target.cost))
    return rival, evaluator.meter.num_grads - before


def _picked_start(target: HostTarget, fit: Fit, seed: Array) -> Start:
    """Choose a start by a traced seed, from a table made in advance.

    Each row of the table is two points close together, and the seed picks a point between them, so
    that no two chains start at the same place.
    """
    rng = np.random.default_rng(0)
    count = int(
        np.clip(min(_TABLE_NUMBERS / fit.centre.size, _TABLE_COST / target.cost), *_TABLE_ROWS)
    )
    firsts = stack(drawn_start(target, fit, rng) for _ in range(count))
    noise = NUDGE * rng.standard_normal(firsts.point.x.shape) / np.sqrt(fit.curvature)
    xs = firsts.point.x + fit.preconditioner.push(noise)
    seconds = Start(point=target(xs)._replace(original=None), shown=target.model_point(xs))
    row = seed % count
    weight = (seed // count).astype(target.dtype) / (2**32 / count)

    def between(first: np.ndarray, second: np.ndarray) -> Array:
        gap = np.nan_to_num(second - first, posinf=0, neginf=0)
        first_row, gap_row = (jnp.asarray(x.astype(target.dtype))[row] for x in (first, gap))
        return first_row + weight * gap_row

    return jax.tree.map(between, firsts, seconds)


def state_from(
    fitter: Fitter, shared: SharedFit, seed: Any, given: Any, rival: Rival | None
) -> ILAState:
    """Build a chain's state, but for its key. ``seed`` may be traced.

    If the chain found a heavier ``rival`` mode, it gets a fit of its own there, and R-hat shows
    that the others are elsewhere. A lighter one is recorded for the diagnosis.
    """
    fitter = fitter.expanded(shared.expansion)
    task, fit, evaluator = shared.task, shared.fit, fitter.evaluator
    before = evaluator.meter.num_grads
    target = task.sharing_code(HostTarget(evaluator, fit.transforms), fit.preconditioner)
    own_start = None
    if given is not None and _leads_elsewhere(shared, target, given):
        own_start = given
    elif given is None and rival is not None and rival.is_heavier and fit.modes is None:
        own_start = rival.position
    if own_start is not None:
        fit = fitter.searcher.fit(
            task, evaluator, own_start, Budget(evaluator.meter, task.num_warmup)
        )
        target = replace(target, transforms=fit.transforms)
    elif rival is not None:
        assert fit.search is not None
        fit = fit._replace(search=fit.search._replace(rival=rival.position))

    if given is not None:
        start = given_start(
            task, target, fit, given, np.random.default_rng(0 if is_traced(seed) else int(seed))
        )
    elif is_traced(seed):
        start = _picked_start(target, fit, seed)
    else:
        start = drawn_start(target, fit, np.random.default_rng(int(seed)))
    kind = StepKind(bool(shared.fit.adjusted))
    state = unplaced_state(task, fit, kind, fitter.dtype, evaluator.meter.num_grads - before)
    return placed(state, start, fitter.bound.like)
