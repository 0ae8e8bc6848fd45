"""Whether the search for the mode failed, and whether there are modes that no chain visited."""

from collections.abc import Container
from typing import Any

import jax
import numpy as np

from numpyro_ila.coordinates import Coordinates
from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.target import Point
from numpyro_ila.warmup.laplace import MAX_ROUNDS, Laplace
from numpyro_ila.warmup.search import Survey
from numpyro_ila.warmup.setup import OWN_MODE, resume
from numpyro_ila.warmup.start import Outcome

#: A point this many sds from a chain's mean, in some coordinate, is one it does not visit.
_FAR = 4.0
#: A descent has reached a mode if no whitened slope exceeds this.
_LEVEL = 0.01
#: A wider mode can hold more mass at a higher energy, by up to about this much.
_ENERGY_MARGIN = 5
#: Weighing a mode takes Hessians, so only the lowest few are weighed.
_MAX_WEIGHED = 3
#: No search starts further than this from the draws on a log scale. A model may take without end
#: at an absurd value, as a stiff differential equation does.
_LOG_REACH = 5


def failed_search(chains: Chains, troubled: bool) -> Check:
    """A search that ended far from the draws matters only to a troubled or unadjusted run."""
    found, pseudo = chains.state.search, chains.state.adapt_state.pseudo
    mean, sd = chains.unwarped_moments()
    distance = np.abs(chains.difference(found.mode, mean)) / sd
    if pseudo is not None:
        distance[(pseudo.precision != 0) | (pseudo.slope != 0) | pseudo.unused] = 0
    astray = distance.max(axis=1) > _FAR
    matters = troubled | (~chains.adjusted & (found.outcome != Outcome.UNFINISHED))
    failed = (found.outcome != Outcome.FOUND) & astray & matters
    failed |= (found.outcome == Outcome.NO_MODE) & troubled
    # A collapsing scale squeezes other sds to nothing, but it alone goes far in absolute terms.
    site = chains.worst(distance * np.minimum(sd, 1) * failed[:, None])[0]
    message = (
        f"The MAP search found no usable mode: it ran off along {site}. The posterior may be a "
        f"funnel, or improper. Use {chains.hard_target_remedy()}."
    )
    return Check("map_search", site, np.inf if failed.any() else 0, message)


def _search_from(coordinates: Coordinates, plan: Any, z: np.ndarray, rounds: int) -> Survey:
    """The kernel's own search, in a chain's coordinates. Its compiled code is still at hand."""
    z = z.astype(plan.scale.dtype)
    x, zero, no, count = jax.device_put((z, z.dtype.type(0), np.False_, np.int32(0)))
    point = Point(x, zero, x, None if plan.pseudo is None else Point(x, zero, x))
    known = Survey(Laplace(point, plan.preconditioner, plan.pseudo, no, no), zero, x, no, count, x)
    return jax.device_get(resume(coordinates, known, z, rounds))


def _starts(chains: Chains, count: int, transformed: Container[str]) -> np.ndarray:
    """The chains' positions, then points around the origin and far around the draws."""
    leaves = jax.tree.leaves(chains.state.z)
    own = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
    starts = np.random.default_rng(0).uniform(-2, 2, (count, own.shape[1]))
    reach = np.geomspace(4, 40, count // 2)[:, None]
    limit = np.where(chains.mask(transformed.__contains__), _LOG_REACH, np.inf)
    offsets = reach * chains.unwarped_moments()[1][0] * starts[1::2]
    starts[1::2] = own[0] + np.clip(offsets, -limit, limit)
    return np.concatenate([own, starts])


def missed_modes(
    chains: Chains, coordinates: Coordinates, num_searches: int, transformed: Container[str]
) -> Check:
    """All chains can miss a mode. One that the draws themselves descend to is not missed."""
    (mean, sd), plan = chains.unwarped_moments(), chains.chain(0).adapt_state
    starts = _starts(chains, num_searches, transformed)
    ends = [_search_from(coordinates, plan, z, 0).best.mode for z in starts]
    seen = [end.x for end in ends[: len(mean)]]
    ceiling = max(end.energy for end in ends[: len(mean)]) + mean.shape[1] / 2 + _ENERGY_MARGIN

    def is_new(end: Point) -> bool:
        known = np.abs(chains.difference(end.x, np.array(seen))) / sd.max(0)
        level = np.abs(plan.preconditioner.pull(end.grad)).max() < _LEVEL
        return bool(level and end.energy < ceiling and known.max(axis=1).min() > 1)

    def log_mass(end: Point) -> float:
        return float(
            _search_from(coordinates, plan, np.asarray(end.in_model.x), MAX_ROUNDS).log_mass
        )

    severity, site = 0.0, ""
    for end in sorted(ends[len(mean) :], key=lambda end: np.nan_to_num(end.energy, nan=np.inf)):
        distances = np.abs(chains.difference(end.x, mean)) / sd
        name, distance = chains.worst(distances[distances.max(axis=1).argmin()])
        if distance > _FAR and len(seen) < len(mean) + _MAX_WEIGHED and is_new(end):
            seen.append(end.x)
            if log_mass(end) > log_mass(ends[0]) - OWN_MODE:
                severity, site = distance / _FAR, name
                break
    message = (
        f"There is another mode that no chain visited, {severity * _FAR:.0f} sds away in {site}. "
        "ILA and NUTS both stay near one mode. Identify the model with a prior or an ordering, "
        "or use a sampler for several modes."
    )
    return Check("missed_mode", site, severity, message)
