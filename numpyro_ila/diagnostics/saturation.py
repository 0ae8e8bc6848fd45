"""Checks whether probabilities come closer to 0 or 1 than their precision can represent.

They are clipped there, which cuts a long tail off the posterior. Every sampler then draws from the
same wrong density, and nothing else shows it.
"""

from typing import Any

import numpy as np

from numpyro_ila.diagnostics.failures import more_digits
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.model.sites import Sites

#: A draw is near the clip if it is in the last tenth of the way there, on a log scale.
_NEAR = 0.9
#: Of the draws, near the clip. The tail that is lost holds at least about as much.
_MAX_SHARE = 0.01


def _share_near_clip(draws: np.ndarray, is_simplex: bool) -> float:
    """Return the worst element's share of draws near the clip. A simplex's entry may round to 1."""
    if not (draws.size and np.all((draws >= 0) & (draws <= 1))):
        return 0.0
    limits = np.finfo(draws.dtype)
    is_near = (draws > 0) & (draws < limits.tiny**_NEAR)
    if not is_simplex:
        is_near |= (draws < 1) & (1 - draws < limits.eps**_NEAR)
    return float(is_near.mean(0).max())


def clipped(samples: dict[str, Any], sites: Sites) -> list[Check]:
    """Check each site of probabilities. ``samples`` have leading axes of chains and draws."""
    draws = {
        site: np.concatenate(np.asarray(samples[site]))
        for site in sorted(sites.transformed & samples.keys())
    }
    shares = {site: _share_near_clip(x, site in sites.simplices) for site, x in draws.items()}
    if not shares:
        return []
    site = max(shares, key=lambda name: shares[name])
    dtype = draws[site].dtype
    remedy = "Give it a firmer prior." if dtype == np.float64 else more_digits(dtype)
    message = (
        f"{dtype} is too coarse for {site}: {shares[site]:.0%} of its draws are about as near to "
        f"the edge of its support as it can go, so a tail is cut off. {remedy}"
    )
    return [Check("rounding", site, shares[site] / _MAX_SHARE, message)]
