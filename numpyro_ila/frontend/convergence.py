"""Say how many more draws a run needs, by ArviZ's own estimates of its effective sample size."""

import math
from typing import NamedTuple

import numpy as np

_MAX_R_HAT = 1.01
#: A run aims this far beyond its target, since the next estimate is as noisy as the last.
_MARGIN = 1.2
#: Chains that would need more thinning than this are left to the user, whose time it would take.
_MAX_THINNING = 6


class Status(NamedTuple):
    """The worst effective sample size and the worst R-hat, each with its variable."""

    ess: float
    ess_variable: str
    r_hat: float
    r_hat_variable: str

    def has_reached(self, target_ess: float) -> bool:
        return self.ess >= target_ess and self.r_hat <= _MAX_R_HAT

    def draws_needed(self, target_ess: float, num_draws: int) -> int:
        """Extrapolate the draws a chain. Both R-hat - 1 and 1 / ESS fall as their inverse."""
        growth = max(target_ess / max(self.ess, 1), (self.r_hat - 1) / (_MAX_R_HAT - 1), 1)
        return math.ceil(_MARGIN * min(growth, 10) * num_draws)

    def thinning_needed(self, total_draws: int) -> int:
        """Return the thinning that would make half of so many draws effective, or 1 if too much."""
        factor = math.ceil(total_draws / 2 / max(self.ess, 1))
        return factor if 1 < factor <= _MAX_THINNING else 1

    def shortfall(self, target_ess: float, max_draws: int) -> str:
        return (
            f"target_ess={target_ess:g} was not reached in max_draws={max_draws} a chain: "
            f"{self.ess_variable} has {self.ess:.0f} effective draws, and {self.r_hat_variable} "
            f"an R-hat of {self.r_hat:.3f}. Raise max_draws, or follow the diagnosis."
        )


def measure(values: dict[str, np.ndarray]) -> Status:
    """Find the least bulk or tail ESS and the largest R-hat. Constant entries are left out."""
    import arviz
    import xarray

    sizes, r_hats = {"no variable": math.inf}, {"no variable": 1.0}
    for name, draws in values.items():
        flat = draws.reshape(*draws.shape[:2], -1).astype(float)
        flat = flat[..., np.ptp(flat, axis=(0, 1)) > 1e-6 * np.abs(flat).max((0, 1))]
        if not flat.size:
            continue
        data = xarray.Dataset({"x": (("chain", "draw", "entry"), flat)})
        bulk = arviz.ess(data, method="bulk")["x"].values
        tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"].values
        sizes[name] = float(np.nan_to_num(np.minimum(bulk, tail)).min())
        if len(flat) == 1:
            # ArviZ needs two chains, so one is cut in half.
            halves = flat[0, : flat.shape[1] // 2 * 2].reshape(2, -1, flat.shape[2])
            data = xarray.Dataset({"x": (("chain", "draw", "entry"), halves)})
        r_hats[name] = float(np.nan_to_num(arviz.rhat(data)["x"].values, nan=np.inf).max())
    worst, highest = min(sizes, key=sizes.__getitem__), max(r_hats, key=r_hats.__getitem__)
    return Status(
        ess=sizes[worst], ess_variable=worst, r_hat=r_hats[highest], r_hat_variable=highest
    )
