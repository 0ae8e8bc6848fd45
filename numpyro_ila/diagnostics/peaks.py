"""Checks for a density without a peak: a funnel, or an improper posterior."""

import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.search.basin import Outcome
from numpyro_ila.search.modes import Coordinates
from numpyro_ila.transforms.target import HostTarget

#: A coordinate that set-up could not place, and that has gone this far, is running off.
_ADRIFT = 30
#: Impropriety is tested out to these multiples of a coordinate's size.
_FAR_OUT = np.c_[[1, 10, 100, 1000]]


def failed_search(chains: Chains, is_log: np.ndarray, troubled: bool) -> Check:
    """Report a failed search for the mode, if it explains a run's trouble.

    Set-up recovers from most such failures. It does not if a chain runs off, or may not recentre.
    """
    found, sd = chains.state.search, chains.moments()[1]
    # A log that falls without end comes to rest where its exponential underflows.
    has_no_peak = (found.outcome == Outcome.NO_MODE)[:, None] | is_log
    gone = np.maximum(sd, np.abs(chains.positions - found.guess) * has_no_peak)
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


def improper(chains: Chains, coordinates: Coordinates, model: HostTarget) -> list[Check]:
    """Report a direction along which the density never falls, among those that the chains took."""
    ends = chains.positions
    travelled = np.nan_to_num(ends - chains.state.search.guess, posinf=0, neginf=0)
    travelled *= ~(coordinates.is_periodic | coordinates.is_masked)
    chain = np.abs(travelled).max(1).argmax()
    z, moved = ends[chain], travelled[chain]
    farthest = [k for k in np.argsort(-np.abs(moved))[:3] if moved[k]]
    axes = [np.sign(moved) * (1 + np.abs(z)) * (np.arange(z.size) == k) for k in farthest]
    level = model.in_model(z).energy
    for direction in [*axes, moved] if farthest else []:
        if np.all(model.in_model(z + _FAR_OUT * direction).energy < level + 1):
            site = chains.worst(np.abs(direction))[0]
            message = (
                f"The posterior seems to be improper: its density does not fall off along {site}. "
                "Give it a proper prior."
            )
            return [Check("map_search", site, np.inf, message)]
    return []
