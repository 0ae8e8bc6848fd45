"""Choose a parameterisation, by trying the candidates in turn.

Each gets a *trial*: a search for its modes, and a pilot run if it is not Gaussian. The trial ends
with an estimate of what sampling would cost. The next candidate is tried only if the best so far
is unsound, or if it could save more than its own trial costs.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import mixture, single
from numpyro_ila.fitting.budget import Budget, steps_a_draw
from numpyro_ila.fitting.candidates import Candidate, as_written, under_stage
from numpyro_ila.fitting.guesses import Guesses, valid_guesses
from numpyro_ila.fitting.task import Fit, Search, Task
from numpyro_ila.recentring.hierarchy import Reason
from numpyro_ila.search.basin import Outcome
from numpyro_ila.search.effects import best_effects
from numpyro_ila.transforms.interface import Proposal, Turn
from numpyro_ila.transforms.reading import Survey
from numpyro_ila.transforms.target import HostTarget

#: A later candidate must bring the cost below this share, since its estimate is noisy.
_CLEARLY_CHEAPER = 0.7
#: A recentred fit whose draws take fewer steps is kept. A rival could win only by missing a neck.
_FEW_STEPS = 30


class Trial(NamedTuple):
    fit: Fit
    #: The estimated cost of sampling with it.
    cost: float
    #: A pilot cannot tell that it misses the neck of a funnel, so a parameterisation with no mode
    #: is never sound, however cheap it looks.
    has_mode: bool
    #: Whether its step is exact, or unadjusted on a target that is nearly Gaussian.
    is_unbiased: bool
    #: Whether its stage found the model as written to have a funnel.
    is_centred: bool = False

    @property
    def is_sound(self) -> bool:
        return self.has_mode and self.is_unbiased and not self.fit.has_collapsed

    def beats(self, other: "Trial") -> bool:
        """Whether this trial should replace an earlier one."""
        if other.fit.has_collapsed and not self.fit.has_collapsed:
            return self.has_mode or self.cost < other.cost
        if self.fit.has_collapsed and not other.fit.has_collapsed:
            return not other.beats(self)
        if self.has_mode != other.has_mode:
            return self.has_mode
        if self.is_unbiased != other.is_unbiased:
            return self.is_unbiased
        return self.cost < _CLEARLY_CHEAPER * other.cost


class Context(NamedTuple):
    """What all the trials of one fit share."""

    task: Task
    #: In the model's own coordinates.
    target: HostTarget
    #: The first valid guess, and more. Whether the first is the user's ``init_params``.
    guess: np.ndarray
    more_guesses: Iterator[np.ndarray]
    is_given: bool
    budget: Budget
    rng: Generator


def fit_posterior(
    task: Task, target: HostTarget, guesses: Guesses, budget: Budget, rng: Generator
) -> Fit:
    """Fit all that a chain needs, given the target in the model's own coordinates."""
    context = begin_selection(task, target, guesses, budget, rng)
    if context is None:
        guess = guesses.draw() if guesses.given is None else guesses.given
        return Fit.invalid(task.analysis.identity(None), guess)
    best = None
    reason = Reason.NOT_NEEDED
    for candidate in candidates(context):
        if candidate.is_recentred:
            reason = Reason.SLOWER
        if best is None or _deserves_a_trial(candidate, best):
            trial = _run_trial(context, candidate, best)
            if best is None or trial.beats(best):
                best = trial
        if not _is_worth_going_on(context, best):
            break
    assert best is not None
    assert best.fit.search is not None
    if best.fit.transforms.recentring is not None:
        return best.fit
    search = best.fit.search._replace(not_recentred=task.analysis.reason or reason)
    return best.fit._replace(search=search)


def begin_selection(
    task: Task, target: HostTarget, guesses: Guesses, budget: Budget, rng: Generator
) -> Context | None:
    """Find the first valid guess. None if there is none."""
    valid = valid_guesses(target, guesses, rng)
    guess = next(valid, None)
    if guess is None:
        return None
    if task.coordinates.is_masked.any():
        unused = target.find_unused(task.coordinates.is_masked, guess)
        target = replace(target, transforms=target.transforms._replace(unused=unused))
    return Context(
        task=task,
        target=target,
        guess=guess,
        more_guesses=valid,
        is_given=guesses.given is not None and not guesses.is_given_optional,
        budget=budget,
        rng=rng,
    )


def candidates(context: Context) -> Iterator[Candidate]:
    """Yield the parameterisations, the most promising first. Each is searched when it is asked for.

    One that removes a funnel comes before one that has it. So the model as written cannot win by
    merely looking cheap, unless it is Gaussian as it stands.
    """
    task, target, guess, rng = context.task, context.target, context.guess, context.rng
    survey = Survey(target, lambda effects: best_effects(target, guess, effects, rng).x, rng)

    def proposals(turn: Turn) -> Iterator[Proposal]:
        for kind in task.analysis.kinds(turn):
            context.budget.stage = "reading the model"
            if (proposal := task.analysis.propose(kind, survey)) is not None:
                yield proposal

    def searched(each: Iterable[Proposal]) -> Iterator[Candidate]:
        for proposal in each:
            context.budget.stage = "searching in new coordinates"
            if (candidate := under_stage(task, proposal, survey, guess, rng)) is not None:
                yield candidate

    def written() -> Candidate:
        context.budget.stage = "searching the model as written"
        return as_written(task, target, guess, rng)

    if task.analysis.kinds(Turn.FIRST):
        postponed = []
        for proposal in proposals(Turn.FIRST):
            if proposal.is_approximate:
                postponed.append(proposal)
            else:
                yield from searched([proposal])
        yield from searched(proposals(Turn.IF_NOT_GAUSSIAN))
        yield from searched(postponed)
        yield written()
    else:
        plain = written()
        if single.is_gaussian_at_mode(task, plain.target, plain.basin, rng):
            yield plain
            return
        yield from searched(proposals(Turn.IF_NOT_GAUSSIAN))
        yield plain
    yield from searched(proposals(Turn.LAST))


def _is_worth_going_on(context: Context, best: Trial) -> bool:
    if not best.is_sound:
        return True
    stage = best.fit.transforms.recentring
    if stage is not None and (stage.is_gaussian or steps_a_draw(best.fit) < _FEW_STEPS):
        return False
    could_repay = context.budget.could_repay_a_trial(best.fit, best.cost, context.target.cost)
    return context.task.has_pilot and could_repay


def _deserves_a_trial(candidate: Candidate, best: Trial) -> bool:
    if not best.has_mode or best.fit.has_collapsed:
        return True
    if candidate.basin.outcome == Outcome.NO_MODE:
        return False
    # A centred hierarchy as it is written may have a mode, and still hide a funnel.
    return candidate.proposal is not None or not best.is_centred


def _run_trial(context: Context, candidate: Candidate, best: Trial | None) -> Trial:
    task, budget, rng = context.task, context.budget, context.rng
    budget.begin_trial(candidate.target.cost)
    budget.stage = "searching for modes"
    choice = mixture.choose_modes(task, candidate, context.more_guesses, context.is_given, rng)
    if len(choice.kept) == 1:
        moved = candidate.moved_to(task, choice.kept[0], rng)
        if moved.target is not candidate.target:
            # The map is new, and modes that the old one hid may now be in reach.
            choice = mixture.choose_modes(task, moved, context.more_guesses, context.is_given, rng)
        candidate = moved._replace(basin=choice.kept[0])
    budget.stage = "pilot"
    if len(choice.kept) > 1:
        fit = mixture.fit_with_jumps(task, candidate.target, choice, budget, rng)
        basin = choice.kept[0]
    else:
        to_beat = best.cost if best is not None and best.is_sound else np.inf
        fit, basin = single.fit_candidate(task, candidate, budget, to_beat, rng)

    mode = candidate.target.model_point(basin.lowest.x)
    rival = (
        mode.x if choice.left_out is None else candidate.target.to_model(choice.left_out.lowest.x)
    )
    search = Search(
        outcome=basin.outcome,
        guess=context.guess,
        mode=mode.x,
        rival=rival,
        not_recentred=Reason.NONE,
        energy=mode.energy,
    )
    if basin.outcome <= Outcome.UNFINISHED:
        fit = fit._replace(known_modes=choice.known, search_offsets=candidate.objective.offsets)
    gradient_cost = candidate.target.cost + fit.transforms.learnt_cost
    return Trial(
        fit=budget.with_lengths(fit)._replace(search=search),
        cost=budget.sampling_cost(fit, gradient_cost),
        has_mode=search.outcome != Outcome.NO_MODE,
        is_unbiased=fit.adjusted or fit.is_nearly_gaussian,
        is_centred=candidate.proposal is not None and candidate.proposal.is_centred,
    )
