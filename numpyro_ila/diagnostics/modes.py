"""Whether the search for the mode failed, and whether there are modes that the draws leave out."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
from numpy.random import Generator

from numpyro_ila.diagnostics.chains import Chains, named_leaves
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.fitting.starts import at_mode
from numpyro_ila.fitting.task import Outcome, Task
from numpyro_ila.search import mirrors, modes
from numpyro_ila.search.descent import descend, rounding
from numpyro_ila.search.laplace import LEAST_BUDGET, Laplace, fit_laplace
from numpyro_ila.transforms.target import HostTarget

#: A point this many sds from a chain's mean, in some coordinate, is one it does not visit.
_FAR = 4.0
#: A mode matters unless its log mass is lower than the draws' by this much.
_NEGLIGIBLE = 3.5
#: Weighing a mode takes Hessians, so only the lowest few are weighed.
_MAX_WEIGHED = 3
#: Mirror images have the same log mass within this, and the same values within this many sds.
_MIRROR_SLACK = 0.25
#: A symmetry changes an energy by less than this, beside rounding.
_SYMMETRIC = 0.01
#: A mode that jumps reach less than this share as often as its Laplace mass says is missed.
_SELDOM = 0.02
#: A coordinate that set-up could not place, and that has gone this far, is running off.
_ADRIFT = 30


def failed_search(chains: Chains, troubled: bool) -> Check:
    """Set-up recovers from most failed searches, so one is named only where it explains a run's
    trouble: a chain that runs off, or one that may not recentre."""
    found, sd = chains.state.search, chains.moments()[1]
    gone = np.maximum(
        sd, np.abs(chains.positions - found.guess) * (found.outcome == Outcome.NO_MODE)[:, None]
    )
    adrift = troubled & (gone > _ADRIFT) & (found.outcome != Outcome.FOUND)[:, None]
    as_written = (found.outcome > Outcome.UNFINISHED) & (not chains.options.recenter)
    as_written &= troubled | ~chains.adjusted
    # A collapsing scale squeezes other sds to nothing, but it alone goes far in absolute terms.
    distance = np.abs(chains.difference(found.mode, chains.positions)) / np.maximum(sd, 1)
    site = chains.worst(adrift * gone if adrift.any() else as_written[:, None] * distance)[0]
    failed = adrift.any(1) | as_written
    message = (
        f"The density has no peak along {site}. It is a funnel there, or the posterior is "
        f"improper. {chains.remedy()}"
    )
    return Check("map_search", site, np.inf if failed.any() else 0, message)


def _mirror_check(chains: Chains, differ: np.ndarray) -> Check:
    leaves = named_leaves(chains.state.z)
    parts = np.split(differ, np.cumsum([leaf[0].size for leaf in leaves.values()]))
    sites = [name for name, part in zip(leaves, parts, strict=False) if part.any()]
    message = (
        f"The posterior has mirror images: values of {', '.join(sites)} can swap or change sign "
        "and fit alike. Draws from different images must not be averaged, and no setting will mend "
        "that. Keep one image: order a mixture's components with "
        "TransformedDistribution(prior, OrderedTransform()), or fix a sign with a positive prior "
        "such as HalfNormal on one element."
    )
    return Check("mirror_modes", next(iter(sites), ""), np.inf if sites else 0, message)


def _missed_check(chains: Chains, site: str, distance: float) -> Check:
    options, plan = chains.options, chains.state.adapt_state
    remedy = "No setting will reach it: identify the model, or use a tempered sampler."
    if plan.modes is not None or not np.array_equal(
        chains.state.search.rival, chains.state.search.mode
    ):
        if (
            options.adjusted is False
            or not options.adapt_step_size
            or not options.fits_preconditioner
        ):
            remedy = "Chains jump between modes only with the default step and preconditioner."
    elif plan.kind.adjusted is None or not options.adapts:
        remedy = (
            "Chains jump between modes only with the default settings, without init_params, and "
            "outside jax.jit."
        )
    message = f"There is another mode that the draws leave out, {distance:.0f} sds away in {site}."
    return Check("missed_mode", site, distance / _FAR, f"{message} {remedy}")


def _image(chains: Chains, task: Task, target: HostTarget, rng: Generator) -> np.ndarray:
    """How many sds each coordinate moves, under a symmetry of the potential that takes a chain's
    draws far away. Zeros if none is found."""
    means, sds = (each[0] for each in chains.moments())
    draws = target.to_model(means + sds * rng.standard_normal((32, task.dim)))
    points = np.stack([chains.positions[0], np.median(draws, 0)])
    shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(chains.state.z)]
    constrained = list(task.is_log[np.cumsum(task.sizes) - 1])
    energies = target.in_model(points).energy
    for image in mirrors.images(points, shapes, constrained):
        moved = np.abs(chains.difference(image[1], points[1])) / draws.std(0)
        if moved.max() > _FAR:
            gaps = np.abs(target.in_model(image).energy - energies)
            if np.all(gaps < _SYMMETRIC + rounding(target, energies)):
                return moved
    return np.zeros(task.dim)


def other_modes(
    chains: Chains, task: Task, model: HostTarget, num_searches: int
) -> Iterator[Check]:
    """All chains can miss a mode. One that the draws themselves descend to is not missed."""
    first, target, rng = chains.chain(0), chains.target(model, 0), np.random.default_rng(0)
    if (moved := _image(chains, task, target, rng)).any():
        yield _mirror_check(chains, moved > 1)
        yield _missed_check(chains, *chains.worst(moved))
        return
    plan, exact = first.adapt_state, replace(target, stride=1)
    whitening, frames = plan.preconditioner.widened(plan.curvature**-0.5), plan.modes
    starts = [*target.from_model(chains.positions)]
    if frames is not None:
        visits = chains.state.monitor.visits.sum(0)
        starts = [*frames.centres[visits > _SELDOM * visits.sum() * frames.shares]]
    own = [descend(target, x, whitening, LEAST_BUDGET).lowest for x in starts]
    sds = plan.scale if frames is not None else np.maximum(chains.moments()[1][0], plan.scale / 10)

    near = np.vstack([first.search.rival, rng.uniform(-2, 2, (num_searches // 2, task.dim))])
    far = modes.far_starts(own[0].x, sds, task.is_log, num_searches - num_searches // 2, rng)
    points = np.vstack([target.from_model(near), far, *(frames.centres if frames else ())])
    known = list(own)
    for end in modes.new_modes(target, points, known, whitening, task.periodic, task.is_log):
        known.append(end)

    def distances(x: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        each = np.abs(chains.difference(x, np.array(others))) / sds
        return each[each.max(axis=1).argmin()]

    def weighed(x: np.ndarray) -> Laplace:
        return fit_laplace(exact, x, whitening, rng)

    visited = [end.x for end in own] + [*starts] + [*chains.moments()[0]] * (frames is None)
    new = sorted(known[len(own) :], key=lambda end: end.energy)
    new = [end for end in new if distances(end.x, visited).max() > _FAR][:_MAX_WEIGHED]
    apart = [end for end in own[1:] if frames is None and distances(end.x, [own[0].x]).max() > _FAR]
    differ, site, distance = np.zeros(task.dim, bool), "", 0.0
    home = weighed(own[0].x) if new or apart else None
    typical = whitening.log_det() - exact(np.array(starts)).energy.max() if home else 0
    for other in (weighed(end.x) for end in (*apart[:1], *new)):
        assert home is not None
        # A neck has a low energy, but far less mass around it than the draws have.
        light = at_mode(exact, other, rng).evidence < typical - _NEGLIGIBLE - 2 * task.dim**0.5
        if light or not other.log_mass > home.log_mass - _NEGLIGIBLE:
            continue
        name, gap = chains.worst(distances(other.mode.x, [*visited, home.mode.x]))
        site, distance = (name, gap) if gap > distance else (site, distance)
        gaps = other.log_mass - home.log_mass, other.mode.energy - home.mode.energy
        if np.abs(gaps).max() < _MIRROR_SLACK:
            a, b = exact.to_model(np.stack([home.mode.x, other.mode.x]))
            spread = exact.to_model(
                home.mode.x + whitening.push(rng.standard_normal((32, task.dim)))
            ).std(0)
            differ |= mirrors.mirrored(a, b, spread, _MIRROR_SLACK)
    yield _mirror_check(chains, differ)
    yield _missed_check(chains, site, distance)
