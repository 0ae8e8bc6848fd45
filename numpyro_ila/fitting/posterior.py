"""The fit of a whole posterior, which may have several modes."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from numpyro_ila.fitting import choice, score, starts
from numpyro_ila.fitting.starts import Start
from numpyro_ila.fitting.task import Fit, Outcome, Task
from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.search import modes
from numpyro_ila.search.descent import descend
from numpyro_ila.search.laplace import LEAST_BUDGET, fit_laplace
from numpyro_ila.search.mirrors import mirrored
from numpyro_ila.step.jumps import Modes
from numpyro_ila.transforms.target import HostTarget

#: The searches for other modes, if gradients are dear and if they are cheap. None begins once
#: they have cost the third number in all.
_FEW_SEARCHES, _MANY_SEARCHES, _BUDGET = 8, 160, 3e8
#: Chains jump between at most so many modes, each with this share of the Laplace mass.
_MAX_MODES, _LEAST_SHARE = 8, 0.005
#: Ordinary steps cross between modes that are fewer sds apart than this.
_APART = 4
#: Mirror images have the same energy and mass within this, and the same values within this many
#: sds. At most so many get a fit each.
_MIRROR_SLACK, _MAX_MIRRORS = 0.1, 3
_MAX_JUMPS_PER_DRAW = 30


def _other_modes(
    task: Task, first: Start, guesses: Iterator[np.ndarray], rng: Generator
) -> list[Start]:
    """Those with a share of the mass, the heaviest first. ``first`` may be among them."""
    target, found, known = first.target, [first], [first.laplace.mode]
    sds, spent = np.sqrt(first.preconditioner.variances()), target.oracle.num_grads

    def points() -> Iterator[np.ndarray]:
        for number in range(_MANY_SEARCHES):
            price = (target.oracle.num_grads - spent) * (task.price + 100 * task.dim + 1e5)
            if number >= _FEW_SEARCHES * (len(known) == 1) + 1 and price > _BUDGET:
                return
            if number % 2 == 0 and (guess := next(guesses, None)) is not None:
                yield guess
            else:
                around = found[rng.integers(len(found))].centre
                yield rng.choice(modes.far_starts(around, sds, task.is_log, 4, rng))

    for end in modes.new_modes(
        target, points(), known, first.preconditioner, task.periodic, task.is_log
    ):
        laplace = fit_laplace(target, end.x, first.preconditioner, rng)
        if laplace.converged and all(_apart(laplace.mode.x, start) for start in found):
            found.append(starts.at_mode(target, laplace, rng))
        known.append(laplace.mode if laplace.converged else end)
    found.sort(key=lambda start: -start.laplace.log_mass)
    shares = softmax([start.laplace.log_mass for start in found])
    return [start for start, share in zip(found, shares, strict=True) if share >= _LEAST_SHARE]


def _apart(x: np.ndarray, start: Start) -> bool:
    return bool(np.linalg.norm(start.preconditioner.solve(x - start.centre)) > _APART)


def _is_mirror(a: Start, b: Start) -> bool:
    gaps = a.laplace.mode.energy - b.laplace.mode.energy, a.laplace.log_mass - b.laplace.log_mass
    sds = np.sqrt(a.preconditioner.variances())
    alike = np.abs(gaps).max() < _MIRROR_SLACK
    return bool(alike and mirrored(a.centre, b.centre, sds, _MIRROR_SLACK).any())


def _with_jumps(task: Task, found: list[Start], guess: np.ndarray, rng: Generator) -> Fit:
    """Each mode gets a frame of its own, and no transform."""
    task = task._replace(options=task.options._replace(adjusted=True), settled=False)
    fits = [
        choice.finished(task, s, choice.is_good_enough(task, s, rng), guess, rng) for s in found
    ]
    roots = np.stack([fit.preconditioner.factor for fit in fits])  # type: ignore[attr-defined]
    shares = softmax([start.laplace.log_mass for start in found])
    centres = np.stack([fit.centre for fit in fits])
    frames = Modes(centres, roots, np.linalg.inv(roots), np.linalg.slogdet(roots)[1], shares)

    def some(fit: Fit) -> np.ndarray:
        laplace = score.gaussian_draws(fit.centre, fit.preconditioner, 32, rng)
        return laplace if fit.draws is None else rng.choice(fit.draws, 32)

    # A draw takes enough jumps for the mode that is hardest to leave or to enter.
    draws, rates = np.stack([some(fit) for fit in fits]), []
    for old, xs in enumerate(draws):
        u, new = frames.whitened(xs)[:, old], np.arange(len(fits))[:, None]
        rises = found[0].target(centres[:, None] + u @ roots.mT).energy - found[0].target(xs).energy
        ratios = np.nan_to_num(frames.log_ratio(old, new, rises), nan=-np.inf)
        rates.append(frames.proposal * np.exp(np.minimum(ratios, 0)).mean(1))
    moves = np.array(rates) + np.diag(1 - np.sum(rates, axis=1))
    slowest = np.sort(np.abs(np.linalg.eigvals(moves)))[-2]
    jumps = min(np.log(0.1) / np.log(np.clip(slowest, 0.01, 0.999)), _MAX_JUMPS_PER_DRAW)
    return fits[0]._replace(
        step_size=min(fit.step_size for fit in fits), width=max(fit.width for fit in fits),
        moves_per_draw=max(jumps, *(fit.moves_per_draw for fit in fits)), modes=frames,
        draws=draws[rng.choice(len(fits), 32, p=frames.proposal), np.arange(32)],
    )  # fmt: skip


def _from_mode(task: Task, start: Start, guess: np.ndarray, rng: Generator) -> Fit:
    if not task.options.adapts and not task.options.recenter:
        usable = np.isfinite(start.evidence)
        return choice.finished(
            task,
            start if usable else starts.on_the_way_down(task, start, guess, rng),
            False,
            guess,
            rng,
        )
    if choice.is_good_enough(task, start, rng):
        return choice.finished(task, start, True, guess, rng)
    return choice.best_fit(task, choice.ranked_starts(task, start, guess, rng), guess, rng)


def first_search(
    task: Task, target: HostTarget, draw: Callable[[], np.ndarray], given: bool, rng: Generator
) -> tuple[Start, np.ndarray, Iterator[np.ndarray]] | None:
    """The search from the first valid guess, that guess, and more. None if there is none."""
    guesses = starts.valid_guesses(target, draw, not given, rng)
    if (guess := next(guesses, None)) is None:
        return None
    if task.masked.any():
        target = target.under(unused=target.find_unused(task.masked, guess))
    return starts.as_it_is(task, target, guess, rng), guess, guesses


def find_centre(
    task: Task, rough: HostTarget, draw: Callable[[], np.ndarray], given: bool, rng: Generator
) -> np.ndarray:
    """Where to expand a subsampled plate: search a part of its rows, and then descend on all."""
    task = task._replace(masked=task.masked & False)
    if (searched := first_search(task, rough, draw, given, rng)) is None:
        return draw()
    start, guess, guesses = searched
    if start.outcome == Outcome.FOUND and not given:
        start = _other_modes(task, start, guesses, rng)[0]
    if not choice.is_good_enough(task, start, rng):
        start = next(choice.ranked_starts(task, start, guess, rng))
    exact, preconditioner = replace(start.target, stride=1), start.preconditioner
    if start.outcome != Outcome.FOUND:
        # Those rows may have missed a rare level altogether.
        preconditioner = task.unit.widened(conditional_sds(exact, start.centre, rng))
    end = descend(
        exact,
        start.centre,
        preconditioner,
        LEAST_BUDGET,
        lambda a, b: 0 < a.energy - b.energy < 0.01,
    )
    return exact.to_model(end.lowest.x)


def fit_posterior(
    task: Task, target: HostTarget, draw: Callable[[], np.ndarray], given: bool, rng: Generator
) -> list[Fit]:
    """One fit, or one for each of some mirror images. ``draw`` gives guesses. If it gives the one
    start that the user has ``given``, there is one search."""
    options = task.options
    if (searched := first_search(task, target, draw, given, rng)) is None:
        return [choice.invalid_fit(task, draw())]
    first, guess, guesses = searched
    if given or not options.adapts:
        return [_from_mode(task, first, guess, rng)]
    if not first.laplace.at_rest:
        # The first guess may just have been unlucky.
        for other in itertools.islice(guesses, 1):
            first = max(
                first, starts.as_it_is(task, first.target, other, rng), key=lambda s: s.evidence
            )
    found = _other_modes(task, first, guesses, rng) if first.outcome == Outcome.FOUND else [first]
    mirrors = [found[0], *(start for start in found[1:] if _is_mirror(found[0], start))]
    may_jump = options.adjusted is not False and options.adapt_step_size and not task.template
    may_jump &= options.fits_preconditioner and isinstance(task.unit, Dense)
    if len(mirrors) == 1 < len(found) and may_jump:
        return [_with_jumps(task, found[:_MAX_MODES], guess, rng)]
    chosen = mirrors[: 1 if task.template else _MAX_MIRRORS]
    if len(chosen) > 1:
        # Chains take different ones, and their states must stack.
        task = task._replace(max_scales=0, movable=lambda: None, settled=False)
    rivals = [start.centre for start in (*mirrors[1:], *found[1:])]
    fits = [_from_mode(task, start, guess, rng) for start in chosen]
    return [fit._replace(rival=rivals[0]) for fit in fits] if rivals else fits
