"""Set-up is a race between the forms of a model. The first sound one is the incumbent, and another
is tried only if it could still repay its trial."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import mixture, single
from numpyro_ila.fitting.budget import Budget
from numpyro_ila.fitting.candidates import AS_WRITTEN, NON_CENTRED, SURROGATE, Candidate, Entry
from numpyro_ila.fitting.guesses import Guesses, valid_guesses
from numpyro_ila.fitting.task import Fit, Search, Task
from numpyro_ila.search.basin import Outcome
from numpyro_ila.transforms.target import HostTarget

#: A challenger must bring the price below this share, since its estimate is noisy.
_CLEARLY_CHEAPER = 0.7


class Trial(NamedTuple):
    fit: Fit
    #: The predicted price of sampling with it.
    price: float
    #: A pilot cannot tell that it misses a neck, so a form with no mode is never sound, however
    #: cheap it looks.
    has_mode: bool
    #: Whether its step is exact, or unadjusted on a target that is nearly Gaussian.
    is_unbiased: bool

    @property
    def is_sound(self) -> bool:
        return self.has_mode and self.is_unbiased

    def beats(self, other: "Trial") -> bool:
        if self.has_mode != other.has_mode:
            return self.has_mode
        if self.is_unbiased != other.is_unbiased:
            return self.is_unbiased
        return self.price < _CLEARLY_CHEAPER * other.price


class Race(NamedTuple):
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
    race = begin_race(task, target, guesses, budget, rng)
    if race is None:
        guess = guesses.draw() if guesses.given is None else guesses.given
        return Fit.invalid(task.forms.unit(None), guess)
    best = None
    for entry in entries(race):
        if best is None or _may_challenge(entry, best):
            trial = _run_trial(race, entry, best)
            if best is None or trial.beats(best):
                best = trial
        if not _is_worth_challenging(race, best):
            break
    assert best is not None
    return best.fit


def begin_race(
    task: Task, target: HostTarget, guesses: Guesses, budget: Budget, rng: Generator
) -> Race | None:
    """None if no guess is valid."""
    valid = valid_guesses(target, guesses, rng)
    guess = next(valid, None)
    if guess is None:
        return None
    if task.coordinates.is_masked.any():
        target = target.under(unused=target.find_unused(task.coordinates.is_masked, guess))
    return Race(
        task=task,
        target=target,
        guess=guess,
        more_guesses=valid,
        is_given=guesses.given is not None and not guesses.is_given_optional,
        budget=budget,
        rng=rng,
    )


def entries(race: Race) -> Iterator[Entry]:
    """The forms, the most promising first. Each is searched only when it is asked for.

    A map that removes a funnel comes before the form that has it. So a plain form cannot win by
    looking cheap, unless it is Gaussian as it stands.
    """
    roles = race.task.forms.roles
    if roles is not None and roles.is_hierarchy:
        surrogates = list(_entered(race, SURROGATE))
        if any(_leaves_a_prior(race.task, entry) for entry in surrogates):
            yield from _entered(race, NON_CENTRED)
            yield from surrogates
        else:
            yield from surrogates
            yield from _entered(race, NON_CENTRED)
        yield from _entered(race, AS_WRITTEN)
        return
    (written,) = _entered(race, AS_WRITTEN)
    if single.is_straight_without_pilot(race.task, written.target, written.basin, race.rng):
        yield written
        return
    yield from _entered(race, NON_CENTRED)
    yield written
    # All that it can take out here is the mild funnel of a noise.
    yield from _entered(race, SURROGATE)


def _leaves_a_prior(task: Task, entry: Entry) -> bool:
    """Whether the non-centred form would standardise a prior that this surrogate only
    approximates, as it does a bounded or heavy-tailed one. A neck may be left in it."""
    assert entry.plan is not None
    movable = task.forms.movable
    return movable is not None and bool(np.any(movable & ~entry.plan.in_prior))


def _entered(race: Race, candidate: Candidate) -> Iterator[Entry]:
    """The candidate's entry, unless it has none."""
    race.budget.stage = f"searching {candidate.name}"
    entry = candidate.enter(race.task, race.target, race.guess, race.rng)
    if entry is not None:
        yield entry


def _is_worth_challenging(race: Race, best: Trial) -> bool:
    if not best.is_sound:
        return True
    return race.task.has_pilot and race.budget.could_repay_a_trial(best.price, race.target.price)


def _may_challenge(entry: Entry, best: Trial) -> bool:
    if not best.has_mode:
        return True
    if entry.basin.outcome == Outcome.NO_MODE:
        return False
    # A centred hierarchy as it is written may have a mode, and still hide a neck.
    surrogate = best.fit.transforms.surrogate
    if surrogate is not None and surrogate.structure.is_centred:
        return entry.target.transforms.recentres
    return True


def _run_trial(race: Race, entry: Entry, incumbent: Trial | None) -> Trial:
    task, budget, rng = race.task, race.budget, race.rng
    budget.begin_trial(entry.target.price)
    budget.stage = "searching for modes"
    kept, left_out = mixture.choose_modes(task, entry, race.more_guesses, race.is_given, rng)
    rival = None if left_out is None else entry.target.to_model(left_out.lowest.x)
    budget.stage = "pilot"
    if len(kept) > 1:
        fit = mixture.fit_with_jumps(task, entry.target, kept, budget, rng)
        basin = kept[0]
    else:
        entry = entry.moved_to(kept[0], rng)
        to_beat = incumbent.price if incumbent is not None and incumbent.is_sound else np.inf
        fit, basin = single.fit_entry(task, entry, budget, to_beat, rng)

    mode = entry.target.to_model(basin.lowest.x)
    search = Search(
        outcome=basin.outcome, guess=race.guess, mode=mode, rival=mode if rival is None else rival
    )
    gradient_price = entry.target.price + fit.transforms.learnt_price
    return Trial(
        fit=budget.paced(fit, gradient_price)._replace(search=search),
        price=budget.sampling_price(fit, gradient_price),
        has_mode=search.outcome != Outcome.NO_MODE,
        is_unbiased=fit.adjusted or fit.is_straight,
    )
