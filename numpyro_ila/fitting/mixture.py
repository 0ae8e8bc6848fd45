"""Posteriors with several modes: chooses those to sample, and fits jumps between them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import single
from numpyro_ila.fitting.budget import Budget, for_modes
from numpyro_ila.fitting.candidates import Candidate
from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.fitting.window import Limits
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.search.basin import Basin, Outcome
from numpyro_ila.search.mass import Weights, weigh_modes
from numpyro_ila.search.modes import ModeSearch, mirrored_coordinates
from numpyro_ila.step.jumps import Modes
from numpyro_ila.tolerances import NEGLIGIBLE_MASS
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.target import HostTarget

_MAX_SEARCHES = 160
#: Chains jump between at most so many modes.
_MAX_MODES = 8
_MAX_JUMPS_PER_DRAW = 30
#: The draws from each mode that measure how often jumps succeed.
_NUM_DRAWS = 32


class Choice(NamedTuple):
    #: The modes to sample, the heaviest first, and their shares of the mass.
    kept: list[Basin]
    shares: np.ndarray
    #: The heaviest of the others, unless they are negligible.
    left_out: Basin | None
    #: All that were found.
    known: list[Basin]


def choose_modes(
    task: Task, candidate: Candidate, guesses: Iterator[np.ndarray], is_given: bool, rng: Generator
) -> Choice:
    """Search for other modes, and choose those to sample.

    :param is_given: whether the candidate's start is the user's. A chain will then begin there, so
        its mode is kept however light it is.
    """
    home = candidate.basin
    if not task.options.adapts or home.outcome > Outcome.UNFINISHED or task.is_block:
        return Choice(kept=[home], shares=np.ones(1), left_out=None, known=[])

    search = ModeSearch(candidate.objective, [home], task.coordinates, rng)
    search.run(guesses, _MAX_SEARCHES, for_modes(candidate.target.cost))
    basins = search.basins
    weights = weigh_modes(candidate.target, basins, rng)
    heavy = _heaviest(weights)
    # Draws from mirror images must not be mixed. The first to be found is in the user's labelling.
    images = [
        k
        for k, b in enumerate(basins)
        if k == heavy[0] or mirrored_coordinates(basins[heavy[0]], b).any()
    ]
    if len(images) == 1 and _may_jump(task, candidate):
        kept = heavy[:_MAX_MODES]
        if is_given and 0 not in kept:
            kept = [*kept[: _MAX_MODES - 1], 0]
    else:
        kept = [0 if is_given else images[0]]
    shares = np.maximum(weights.shares[kept], 1e-30)
    return Choice(
        kept=[basins[k] for k in kept],
        shares=shares / shares.sum(),
        left_out=next((basins[k] for k in heavy if k not in kept), None),
        known=[basins[kept[0]], *(b for k, b in enumerate(basins) if k != kept[0])],
    )


def _heaviest(weights: Weights) -> list[int]:
    """Order the modes by their mass, and drop those that are negligible all together."""
    order = np.argsort(-weights.upper_shares, kind="stable")
    from_here_on = np.cumsum(weights.upper_shares[order][::-1])[::-1]
    kept = order[: max(int(np.sum(from_here_on >= NEGLIGIBLE_MASS)), 1)]
    return sorted(map(int, kept), key=lambda k: -weights.shares[k])


def _may_jump(task: Task, candidate: Candidate) -> bool:
    options = task.options
    is_exact = options.adjusted is not False and options.adapt_step_size
    is_dense = options.fits_preconditioner and isinstance(candidate.identity, Dense)
    return is_exact and is_dense and task.template is None


def _mixture(
    centres: list[np.ndarray], preconditioners: Sequence[Any], shares: np.ndarray
) -> Modes:
    """Return the Gaussian mixture with these centres, dense preconditioners and weights."""
    factors = np.stack([dense.factor for dense in preconditioners])
    return Modes(
        centres=np.stack(centres),
        roots=factors,
        inverses=np.linalg.inv(factors),
        log_dets=np.linalg.slogdet(factors)[1],
        shares=shares,
    )


def _decorrelation_jumps(target: HostTarget, modes: Modes, draws: np.ndarray) -> float:
    """Estimate the jumps needed to decorrelate the choice of mode.

    This builds the transition matrix between modes from ``draws``, which has one row per mode, and
    reads its second eigenvalue.
    """
    every = np.arange(len(draws))
    rates = []
    for old, xs in enumerate(draws):
        ends = modes.centres[:, None] + modes.whitened(xs)[:, old] @ modes.roots.mT
        before = target(xs).energy - modes.log_responsibilities(xs)[:, old]
        after = target(ends).energy - modes.log_responsibilities(ends)[every, :, every]
        ratios = np.nan_to_num(modes.log_ratio(old, every[:, None], after - before), nan=-np.inf)
        rates.append(modes.proposal * np.exp(np.minimum(ratios, 0)).mean(1))
    transitions = np.array(rates) + np.diag(1 - np.sum(rates, axis=1))
    slowest = np.sort(np.abs(np.linalg.eigvals(transitions)))[-2]
    return min(np.log(0.1) / np.log(np.clip(slowest, 0.01, 0.999)), _MAX_JUMPS_PER_DRAW)


def fit_with_jumps(
    task: Task, target: HostTarget, choice: Choice, budget: Budget, rng: Generator
) -> Fit:
    """Fit each mode within its own region, and combine the fits into one that jumps between them.

    Each mode gets its own preconditioner. None may learn a transform, since all share the target's
    coordinates.
    """
    task = task._replace(options=task.options._replace(adjusted=True), template=Transforms())
    basins = choice.kept
    rough = _mixture([b.centre for b in basins], [b.preconditioner for b in basins], choice.shares)
    fits = []
    draws = []
    for number, basin in enumerate(basins):
        fit = single.laplace_fit(task, target, basin, rng)
        fit = fit._replace(is_nearly_gaussian=single.is_gaussian_at_mode(task, target, basin, rng))

        def confinement(x: np.ndarray, number: int = number) -> np.ndarray:
            return rough.log_responsibilities(x)[..., number]

        limits = Limits(share=1 / len(basins), confinement=confinement)
        fit = single.finish_fit(task, target, basin, fit, budget, rng, limits)
        fits.append(fit)
        if fit.draws is None:
            draws.append(basin.draws(_NUM_DRAWS, rng))
        else:
            draws.append(rng.choice(fit.draws, _NUM_DRAWS))

    modes = _mixture(
        [fit.centre for fit in fits], [fit.preconditioner for fit in fits], choice.shares
    )
    jumps = _decorrelation_jumps(target, modes, np.stack(draws))
    starting_modes = rng.choice(len(fits), _NUM_DRAWS, p=modes.proposal)
    return fits[0]._replace(
        max_step=min(fit.max_step for fit in fits),
        step_size=min(fit.step_size for fit in fits),
        width=max(fit.width for fit in fits),
        decorrelation_moves=max(jumps, *(fit.decorrelation_moves for fit in fits)),
        modes=modes,
        draws=np.stack(draws)[starting_modes, np.arange(_NUM_DRAWS)],
    )
