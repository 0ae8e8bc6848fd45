"""Checks for mirror images, and for modes that the draws leave out."""

import itertools
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.fitting.budget import for_modes
from numpyro_ila.geometry.choice import MAX_DENSE_DIM
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import Density
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.search.basin import Basin, Outcome, at_mode, weighed
from numpyro_ila.search.descent import descend
from numpyro_ila.search.laplace import LEAST_DESCENT, fit_laplace
from numpyro_ila.search.mass import weigh_modes
from numpyro_ila.search.modes import (
    APART,
    Coordinates,
    ModeSearch,
    mirrored_coordinates,
    search_objective,
)
from numpyro_ila.search.rounding import last_digits
from numpyro_ila.search.smoothing import Smoothed
from numpyro_ila.step.lengths import MAX_RETRIES, jittered, steps_per_move
from numpyro_ila.tolerances import NEGLIGIBLE_MASS, SAME_ENERGY
from numpyro_ila.transforms.moves import Mover, MoveSetting, Request
from numpyro_ila.transforms.reading import listed
from numpyro_ila.transforms.target import HostTarget

#: The modes that the draws leave out may hold this share of the mass in all.
_NEGLIGIBLE = 4 * NEGLIGIBLE_MASS
#: A known mode is missed if jumps reach it less than this share as often as its Laplace mass says,
#: which should be at least the second number of times.
_SELDOM, _EXPECTED_VISITS = 0.02, 10
#: A mode is no separate one if so many trial chains each leave it within this many draws.
_NUM_TRIALS, _SOON = 4, 50
#: The usual number of searches, which get the allowance that the fit's own had.
NUM_SEARCHES = 16
_IDENTIFY = "Identify the model, so that only one image is left."


def _mirror_check(chains: Chains, differ: np.ndarray) -> Check:
    sites = chains.sites_of(differ)
    message = (
        f"The posterior has mirror images: values of {', '.join(sites)} can swap or change sign "
        "and fit alike. Draws from different images must not be averaged, and no setting will "
        "change that. Keep one image: order a mixture's components with "
        "TransformedDistribution(prior, OrderedTransform()), or fix a sign with a positive prior "
        "such as HalfNormal on one element."
    )
    return Check("mirror_modes", next(iter(sites), ""), np.inf if sites else 0, message)


def _way_to_jump(chains: Chains) -> str:
    options, fitted = chains.options, chains.state.fitted
    changes = []
    if options.adjusted is False and fitted.expansion is None:
        changes.append("adjusted='auto'")
    if not options.adapt_step_size:
        changes.append("adapt_step_size=True")
    is_dense = options.fits_preconditioner and isinstance(fitted.preconditioner, Dense)
    if not is_dense and chains.positions.shape[1] <= MAX_DENSE_DIM:
        changes.append("preconditioner='dense'")
    if fitted.expansion is not None:
        return "Chains jump between modes only on all rows: remove subsample_size."
    if changes:
        return f"Use {listed(changes)}, so that the chains can jump to it."
    if fitted.kind.adjusted is None:
        return (
            "Chains jump between modes only if their data and starts are not traced. Use "
            "chain_method='vectorized', outside jax.jit."
        )
    if fitted.modes is None and is_dense:
        return "Start a chain near it with init_params, so that the chains can jump to it."
    return "Rule it out with a firmer prior, or start a separate run there with init_params."


def _missed_check(site: str, distance: float, severity: float, remedy: str) -> Check:
    message = f"There is another mode that the draws leave out, {distance:.0f} sds away in {site}."
    return Check("missed_mode", site, severity, f"{message} {remedy}")


def _image(
    chains: Chains, coordinates: Coordinates, target: HostTarget, rng: Generator
) -> np.ndarray:
    """Look for a symmetry of the potential that takes a chain's draws far away.

    :return: how many sds each coordinate moves under it, or zeros if there is none.
    """
    means, sds = (each[0] for each in chains.moments())
    draws = target.to_model(means + sds * rng.standard_normal((32, means.size)))
    points = np.stack([chains.positions[0], np.median(draws, 0)])
    energies = target.in_model(points).energy
    for image in coordinates.images(points):
        moved = np.abs(chains.difference(image[1], points[1])) / draws.std(0)
        if moved.max() > APART:
            gaps = np.abs(target.in_model(image).energy - energies)
            if np.all(gaps < SAME_ENERGY + last_digits(target, energies)):
                return moved
    return np.zeros(means.size)


def _unvisited(chains: Chains) -> Check | None:
    """Find a mode that the fit knows of, and that no jump reaches."""
    modes, visits = chains.chain(0).fitted.modes, chains.state.monitor.visits.sum(0)
    assert modes is not None
    expected = visits.sum() * modes.shares
    missed = np.flatnonzero((visits < _SELDOM * expected) & (expected > _EXPECTED_VISITS))
    if not missed.size:
        return None
    gaps = chains.difference(modes.centres[missed[0]], modes.centres[visits.argmax()])
    site, distance = chains.worst(np.abs(gaps) / chains.state.fitted.scale[0])
    remedy = "If the data are new, set mcmc.post_warmup_state = None and run again."
    return _missed_check(
        site, distance, np.inf, f"{remedy} Otherwise, rule it out with a firmer prior."
    )


def _visited_basins(chains: Chains, target: Density, rng: Generator) -> list[Basin]:
    """Describe where the chains are by the fit's own Gaussians, which takes no new Hessian."""
    fitted = chains.chain(0).fitted
    if fitted.modes is None:
        frames = [(chains.moments()[0][0], fitted.preconditioner.widened(fitted.curvature**-0.5))]
    else:
        frames = list(zip(fitted.modes.centres, map(Dense, fitted.modes.roots), strict=True))
    basins = []
    for centre, whitening in frames:
        lowest = descend(target, centre, whitening, LEAST_DESCENT).lowest
        elbo = weighed(target, centre, whitening, rng)[1]
        basin = Basin(
            centre=lowest.x,
            preconditioner=whitening,
            elbo=elbo,
            log_mass=elbo + centre.size / 2,
            lowest=lowest,
            outcome=Outcome.FOUND,
        )
        basins.append(basin)
    return basins


def _searched(
    chains: Chains,
    fitter: Fitter,
    target: HostTarget,
    objective: Smoothed,
    num_searches: int,
    rng: Generator,
) -> tuple[list[Basin], list[Basin]]:
    """Return the modes that the chains are in, and the others that some searches find."""
    search = ModeSearch(objective, _visited_basins(chains, objective, rng), fitter.coordinates, rng)
    allowance = for_modes(target.cost) * num_searches / NUM_SEARCHES
    if chains.share_their_coordinates:
        ends = chains.state.cursor.point.x.astype(float)
    else:
        ends = target.from_model(chains.positions)
    if chains.state.fitted.modes is None:
        for x in ends[1:]:
            search.search_from(x, allowance / len(ends))
    num_visited = len(search.basins)

    found = chains.state.search
    rivals = found.rival[np.any(found.rival != found.mode, axis=1)].astype(float)
    for rival in np.unique(rivals, axis=0):
        search.search_from(target.from_model(rival), allowance)
    guesses = itertools.islice(
        fitter.searcher.guesses(fitter.evaluator, None, rng).in_turn(), num_searches
    )
    search.run(guesses, num_searches, allowance)
    return search.basins[:num_visited], search.basins[num_visited:]


def _distances(chains: Chains, basin: Basin, visited: list[Basin]) -> np.ndarray:
    """Measure each coordinate's distance from a mode to the nearest draws, in their sds."""
    fitted = chains.chain(0).fitted
    means, sds = chains.moments()
    places = [other.centre for other in visited]
    spread = fitted.scale
    if fitted.modes is None:
        places += list(means)
        spread = np.maximum(sds[0], fitted.scale / 10)
    if basin.outcome == Outcome.UNTYPICAL:
        return np.sqrt(basin.preconditioner.variances()) / spread
    each = np.abs(chains.difference(basin.centre, np.array(places))) / spread
    return each[each.max(axis=1).argmin()]


def _is_soon_left(
    chains: Chains, target: HostTarget, basin: Basin, visited: list[Basin], rng: Generator
) -> bool:
    """Return whether ordinary moves from a mode soon arrive among the draws, in every trial.

    Moves are reversible, so the chains then go there too, as often as its mass deserves. A bump on
    a ridge is such a mode, and so is one in a scale's tail towards zero.
    """
    if basin.outcome == Outcome.UNTYPICAL or not chains.options.adapts:
        return False
    fitted, theta = chains.chain(0).fitted, chains.options.theta
    setting = MoveSetting(fitted.transforms, fitted.preconditioner, fitted.curvature, theta)
    mover, start = Mover(target.evaluator, setting, target.cost), target(basin.centre)
    farthest, h = _distances(chains, basin, visited).argmax(), fitted.tuning.step_size
    count = round(_SOON * float(fitted.moves_per_draw))
    steps = steps_per_move(h, theta, fitted.width, fitted.curvature)

    def arrives() -> bool:
        point = start
        for tests, for_step in rng.uniform(size=(count, 2)):
            noise = rng.standard_normal(point.x.size)
            request = Request(noise, jittered(h, for_step), np.ceil(steps), tests, MAX_RETRIES)
            point = mover(request._replace(start=point)).end.point
            if _distances(chains, basin._replace(centre=point.x), visited)[farthest] < 1:
                return True
        return False

    return all(arrives() for _ in range(_NUM_TRIALS))


def other_modes(
    chains: Chains, fitter: Fitter, model: HostTarget, num_searches: int
) -> list[Check]:
    """Search for modes that all chains missed, and judge them by their total mass.

    The searches are seeded by the chains' keys, so a run with a new key gets new ones.
    """
    coordinates, target = fitter.coordinates, chains.target(model, 0)
    rng = np.random.default_rng(chains.state.cursor.key_mark)
    moved = _image(chains, coordinates, target, rng)
    if moved.any():
        return [
            _mirror_check(chains, moved > 1),
            _missed_check(*chains.worst(moved), np.inf, _IDENTIFY),
        ]
    if chains.state.fitted.modes is not None and (unvisited := _unvisited(chains)):
        return [unvisited]

    objective = search_objective(target, chains.moments()[0][0], rng)
    visited, others = _searched(chains, fitter, target, objective, num_searches, rng)
    others = [basin for basin in others if _distances(chains, basin, visited).max() > APART]
    differ = np.zeros(moved.size, bool)
    if not others and (len(visited) == 1 or chains.state.fitted.modes is not None):
        return [_mirror_check(chains, differ), _missed_check("", 0, 0, "")]

    exact = replace(target, stride=1)

    def by_laplace(basin: Basin) -> Basin:
        laplace = fit_laplace(
            exact if target.stride > 1 else objective,
            basin.centre,
            basin.preconditioner,
            rng,
            for_modes(exact.cost),
        )
        return at_mode(exact, laplace, rng) if laplace.at_rest else basin

    visited = list(map(by_laplace, visited))
    if target.stride > 1:
        others = list(map(by_laplace, others))
    # A visited mode is only now known exactly, and may be one of the others.
    others = [basin for basin in others if _distances(chains, basin, visited).max() > APART]
    for basin in (*visited[1:], *others):
        differ |= mirrored_coordinates(visited[0], basin)
    if not others:
        return [_mirror_check(chains, differ), _missed_check("", 0, 0, "")]
    left_out = weigh_modes(exact, [*visited, *others], rng).upper_shares[len(visited) :]
    if left_out.sum() > _NEGLIGIBLE:
        left_out *= [not _is_soon_left(chains, exact, basin, visited, rng) for basin in others]
    site, distance = chains.worst(_distances(chains, others[left_out.argmax()], visited))
    remedy = _IDENTIFY if differ.any() else _way_to_jump(chains)
    missed = _missed_check(site, distance, left_out.sum() / _NEGLIGIBLE, remedy)
    return [_mirror_check(chains, differ), missed]
