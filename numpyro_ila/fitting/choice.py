"""From a first guess to a fit: search, choose coordinates, run the pilot, and choose the step."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import score, starts
from numpyro_ila.fitting.pilot import run_pilot
from numpyro_ila.fitting.starts import Start
from numpyro_ila.fitting.task import Fit, Outcome, Task
from numpyro_ila.geometry.interface import Imposed
from numpyro_ila.search.descent import is_finite
from numpyro_ila.step.pace import steps_per_move, unbiased_step
from numpyro_ila.step.size import identity_step_size, minimise_mismatch
from numpyro_ila.transforms import Transforms

#: A shorter warm-up gets no pilot.
_LEAST_WARMUP = 10
#: A pilot whose draws take more steps than this begins again from the next start, if there is
#: one. The later fit must bring the cost below the second share.
_MANY_STEPS, _BETTER = 16, 0.7
#: A Gaussian takes fewer moves a draw than this, even if a chain of the pilot stuck for a while.
_FEW_MOVES = 6
#: With this step, a quarter period takes two. One alone would be an independence sampler, which
#: sticks in any tail that is heavier than a Gaussian's.
_TWO_STEPS = 0.7
#: The Laplace approximation is good enough if its curvatures are within this ratio.
_WHITE = 4
#: Starts whose evidence is within this much, and twice the root of the dimension, are alike.
_ALIKE = 5


def _num_probes(task: Task) -> int:
    """Draws at which to measure a bend. Dear gradients get fewer."""
    return int(np.clip(2e7 / (task.price + 1000 * task.dim), 24, 256))


def laplace_draws(task: Task, start: Start, rng: Generator) -> np.ndarray:
    return score.gaussian_draws(start.centre, start.preconditioner, _num_probes(task), rng)


def first_fit(task: Task, start: Start, guess: np.ndarray, rng: Generator) -> Fit:
    """The paper's recipe: the Hessian at the mode, and ĥ. With no usable mode, the preconditioner
    is the best guess there is, and is taken to whiten."""
    options, ones, (target, x, whitening) = task.options, np.ones(task.dim), start[:3]
    usable = start.outcome <= Outcome.UNFINISHED
    if options.fits_preconditioner:
        geometry = Imposed(
            whitening, ones, whitening.spectrum(target, x, rng) if usable else ones[:1]
        )
    else:
        root = ones if task.root is None else task.root
        geometry = (whitening if usable else task.unit).under(root, target, x, rng)
    preconditioner, curvature, spectrum = geometry if usable else (geometry[0], ones, ones[:1])
    step = options.step_size or (
        identity_step_size(options.theta) / spectrum[0]
        if spectrum.size == 1
        else minimise_mismatch(spectrum, options.theta)
    )
    mode = target.to_model(start.laplace.mode.x)
    return Fit(
        target.transforms, preconditioner, curvature, np.array([spectrum.min(), spectrum.max()]), x,
        step, step, options.adjusted is True, start.outcome, guess, mode, mode,
        draws=None if usable else x[None],
    )  # fmt: skip


def _with_step(task: Task, fit: Fit, straight: bool) -> Fit:
    """Choose the kind of step, and the longest that is worth taking even on a Gaussian."""
    options, longest = task.options, fit.max_step
    if not options.adapt_step_size:
        return fit._replace(step_size=longest)
    unbiased = unbiased_step(options.theta, fit.extremes)
    adjusted = options.adjusted is True or (
        options.adjusted == "auto" and not (straight and task.settled and unbiased >= longest)
    )
    if options.fits_preconditioner and options.step_size is None:
        ideal = identity_step_size(options.theta)
        # ĥ fits the widest direction. Beyond this step the stiffest one's spread mixes slower.
        longest = ideal if adjusted else min(longest, ideal * np.sqrt(2 / fit.extremes.prod()))
        if adjusted and not straight and options.steps_per_draw is None:
            longest = min(longest, _TWO_STEPS)
    longest = longest if adjusted else min(longest, unbiased)
    step = longest if straight and not adjusted else min(fit.step_size, longest)
    moves = 1.0 if straight and not adjusted else fit.moves_per_draw
    return fit._replace(adjusted=adjusted, max_step=longest, step_size=step, moves_per_draw=moves)


def is_good_enough(task: Task, start: Start, rng: Generator) -> bool:
    """Laplace draws do not reach the tail that a scale has towards zero, so a start that needed
    recentring always gets a pilot."""
    if start.outcome != Outcome.FOUND or (
        start.target.transforms.parts and task.num_warmup >= _LEAST_WARMUP
    ):
        return False
    return score.is_straight(start.target, laplace_draws(task, start, rng), start.preconditioner)


def finished(task: Task, start: Start, straight: bool, guess: np.ndarray, rng: Generator) -> Fit:
    """The fit from one start, with a pilot unless the Laplace approximation is good enough."""
    fit, options = first_fit(task, start, guess, rng), task.options
    white = not options.refits or fit.extremes[1] < _WHITE * fit.extremes[0]
    if (straight and white) or not options.adapts or task.num_warmup < _LEAST_WARMUP:
        return _with_step(task, fit, straight)
    longest = fit.max_step
    if options.fits_preconditioner:
        fit = fit._replace(max_step=_TWO_STEPS)
    fit = run_pilot(task, start.target, fit, rng)._replace(max_step=longest)
    target, whitening = replace(start.target, transforms=fit.transforms), start.preconditioner
    if options.fits_preconditioner:
        whitening = fit.preconditioner
    # A direction that mixed slowly in the pilot would mix more slowly still without momentum.
    straight = (
        options.adjusted is not True
        and fit.moves_per_draw < _FEW_MOVES
        and score.is_straight(target, fit.draws[: _num_probes(task)], whitening)
    )
    if options.refits and (straight or options.adjusted is False):
        spectrum = fit.preconditioner.spectrum(target, fit.centre, rng)
        fit = fit._replace(extremes=np.array([spectrum.min(), spectrum.max()]))
        if options.step_size is None and options.adapt_step_size:
            fit = fit._replace(max_step=float(minimise_mismatch(spectrum, options.theta)))
    return _with_step(task, fit, straight)


def _start_cost(task: Task, start: Start, rng: Generator) -> float:
    bend = score.measure_bend(start.target, laplace_draws(task, start, rng), start.preconditioner)
    return score.cost(bend.score, task.price + start.target.transforms.price)


def _ranked(task: Task, found: list[Start | None], rng: Generator) -> list[Start]:
    """The starts with about the most mass around them, those that would cost least first."""
    usable = [start for start in found if start and np.isfinite(start.evidence)]
    least = max((start.evidence for start in usable), default=0) - _ALIKE - 2 * task.dim**0.5
    alike = [start for start in usable if start.evidence > least]
    return sorted(alike, key=lambda start: len(alike) > 1 and _start_cost(task, start, rng))


def _best_start(task: Task, searched: Start, y: np.ndarray, rng: Generator) -> Start:
    """For one form of the model: at its mode, recentred, or failing both on the way down."""
    origin = searched.centre if np.isfinite(searched.evidence) and searched.laplace.converged else y
    recentred = starts.recentred(task, searched.target, origin, rng)
    if recentred is None and origin is not y:
        # A joint mode may lie so far out that the prior's terms are lost to rounding.
        recentred = starts.recentred(task, searched.target, y, rng)
    found = _ranked(task, [searched, recentred], rng)
    if found and found[0].outcome == Outcome.FOUND and found[0] is not searched:
        return found[0]
    fallback = starts.on_the_way_down(task, searched, y, rng)
    typical = found and not fallback.evidence > found[0].evidence + _ALIKE + 2 * task.dim**0.5
    return found[0] if typical else fallback


def ranked_starts(
    task: Task, searched: Start, guess: np.ndarray, rng: Generator
) -> Iterator[Start]:
    """The model as it is written and its non-centred form, the more promising first. Each is made
    only if it is asked for."""
    written = _best_start(task, searched, guess, rng)
    if (
        recentred := written.target.transforms.conditional is not None
        and written.outcome == Outcome.FOUND
    ):
        yield written
    found = [] if recentred else [written]
    if (movable := task.movable()) is not None:
        target = searched.target.under(non_centred=movable)
        # A guess is a likelier place for standardised effects than where its own values put them.
        y = guess if is_finite(target(guess)) else target.from_model(guess)
        other = _best_start(task, starts.as_it_is(task, target, y, rng), y, rng)
        # A pilot cannot tell that it misses a neck, so a form with no mode gets no second chance.
        hopeless = written.outcome == Outcome.NO_MODE and other.outcome != Outcome.NO_MODE
        first = _ranked(task, [other, *found * (not hopeless)], rng)[:1]
        found = first + [
            start
            for start in (other, *found * (not hopeless))
            if all(start is not f for f in first)
        ]
    yield from found


def steps_per_draw(fit: Fit) -> float:
    return fit.moves_per_draw * steps_per_move(fit.step_size, 0.5, fit.width, fit.curvature)


def best_fit(task: Task, ranked: Iterator[Start], guess: np.ndarray, rng: Generator) -> Fit:
    """Run the pilot from each start in turn, until one has done well."""
    best, lowest = None, np.inf
    for start in ranked:
        fit = finished(task, start, is_good_enough(task, start, rng), guess, rng)
        cost = steps_per_draw(fit) * score.cost(0.5, task.price + fit.transforms.price)
        if best is None or cost < _BETTER * lowest:
            best, lowest = fit, cost
        if steps_per_draw(best) < _MANY_STEPS:
            break
    assert best is not None
    return best


def invalid_fit(task: Task, guess: np.ndarray) -> Fit:
    ones = np.ones(task.dim)
    return Fit(
        Transforms(), task.unit, ones, np.ones(2), guess, 1.0, 1.0, False, Outcome.INVALID,
        guess, guess, guess, draws=guess[None],
    )  # fmt: skip
