"""Checks that the chains agree, and hold enough effective draws for means and for sds."""

import math
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import stats

from numpyro_ila.diagnostics.chains import label, named_leaves, wrapped
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.geometry.curvature import blocks

_MAX_R_HAT = 1.05
_MIN_DRAWS = 10
#: An sd may err by half as much again as a mean, and a Gaussian's is known √2 times as well. So
#: it needs this many times fewer effective draws, or the second where heavy tails are counted in.
_SPREAD_ALLOWANCE, _TAIL_ALLOWANCE = 1.5, 5
#: Beyond this severity, more draws are unlikely to be enough.
_HOPELESS = 4


class Advice(NamedTuple):
    """The sentences that follow a message about poor mixing."""

    num_samples: int
    #: Sentences on what to do about a hard target, and on settings that slow the chain.
    hard_target: str
    settings: str

    def more_draws(self, severity: float) -> str:
        """Recommend a number of draws, with a margin since the next estimate will be as noisy."""
        wanted = self.num_samples * float(np.clip(1.3 * severity, 2, 1000))
        unit = 10 ** max(int(np.log10(wanted)) - 1, 0)
        more = f"more draws: num_samples={math.ceil(wanted / unit) * unit}."
        if severity < _HOPELESS:
            return f"Take {more} {self.settings}".strip()
        if self.settings:
            return f"{self.settings} Or else take {more}"
        return (
            f"Take {more} If that is too many: {self.hard_target[:1].lower()}{self.hard_target[1:]}"
        )


def _needed_ess(num_draws: float) -> float:
    """Return the ESS to ask for: 1,000, which keeps a mean within 0.1 sd, or 400 in a short run."""
    return float(np.clip(num_draws / 4, 400, 1000))


def _r_hat_limit(num_chains: int, length: int, dim: int) -> float:
    """Return the usual limit, unless the worst of ``dim`` short chains would pass it by chance."""
    dof = 2 * num_chains - 1
    return max(_MAX_R_HAT, np.sqrt(1 + stats.chi2.isf(0.001 / dim, dof) / dof / (length / 2)))


def _ess(x: np.ndarray) -> np.ndarray:
    ess = effective_sample_size(x)
    # The estimate turns negative for a strongly antithetic chain.
    return np.where(ess < 0, np.inf, ess)


def _statistics(draws: np.ndarray, kurtosis: float) -> np.ndarray:
    """Compute R-hat and the ESS of mean and sd, for draws of shape (chains, draws, columns)."""
    x = draws.astype(float)
    mean, sd = x.mean((0, 1)), x.std((0, 1))
    # A transform can fix some entries, as it does a correlation matrix's diagonal.
    fixed = sd <= 2 * np.finfo(draws.dtype).eps * np.abs(mean)
    with np.errstate(all="ignore"):
        x = (x - mean) / sd
        r_hat = np.maximum(split_gelman_rubin(x), split_gelman_rubin(np.abs(x)))
        own = np.mean(np.square(x**2), (0, 1)) if np.isnan(kurtosis) else kurtosis
        # As many independent Gaussian draws would fix the sd as well. Heavy tails need more.
        spread = _ess(x**2) * np.fmin(_SPREAD_ALLOWANCE, _TAIL_ALLOWANCE * 2 / np.fmax(own - 1, 2))
        found = np.stack([r_hat, _ess(x), spread])
    found = np.where(np.isnan(found), np.c_[[np.inf, 0, 0]], found)
    return np.where(fixed, np.c_[[1, np.inf, np.inf]], found)


def _latent_draws(samples: Any, z: Any, angles: Container[str]) -> dict[str, np.ndarray]:
    if isinstance(samples, dict) and isinstance(z, dict):
        samples = {name: value for name, value in samples.items() if name in z}
    draws = {name: np.asarray(leaf) for name, leaf in named_leaves(samples).items()}
    for name, x in draws.items():
        if name in angles:
            draws[name] = wrapped(x - np.angle(np.exp(1j * x).mean((0, 1)))).astype(x.dtype)
    return {name: x if x.dtype.kind == "f" else x * 1.0 for name, x in draws.items() if x.size}


def checks(
    samples: Any, z: Any, kurtosis: dict[str, Any], advice: Advice, angles: Container[str] = ()
) -> Iterator[Check]:
    """Check R-hat and ESS. ``samples`` are grouped by chain, and those in ``z`` are latent."""
    draws = _latent_draws(samples, z, angles)
    num_chains, length = next(iter(draws.values())).shape[:2] if draws else (0, 0)
    if length < _MIN_DRAWS:
        message = "There are too few draws to judge. Take more draws: num_samples=1000."
        yield Check("mixing", next(iter(draws), ""), np.inf, message)
        return
    worst, last = [("", -np.inf)] * 3, named_leaves(z)
    for name, x in draws.items():
        flat = x.reshape(num_chains, length, -1)
        tails = kurtosis.get(name, 3)
        # A tail that only a site's constraint makes heavy is no harder to visit for that.
        if np.isnan(tails) and not np.array_equal(np.ravel(x[:, -1]), np.ravel(last[name])):
            tails = 3
        columns = blocks(flat.shape[2], num_chains * length)
        found = [_statistics(flat[..., block], tails) for block in columns]
        for row, badness in enumerate(np.concatenate(found, axis=1) * [[1], [-1], [-1]]):
            if badness.max() >= worst[row][1]:
                worst[row] = label(name, x.shape[2:], int(badness.argmax())), badness.max()

    total = num_chains * length
    needed, least = _needed_ess(total), max(-max(worst[1][1], worst[2][1]), 1e-9)
    # The bar rises with the length of a run, so the advice aims at where it will then be.
    more = advice.more_draws(needed / least if least > total / 4 else _needed_ess(math.inf) / least)

    site, r_hat = worst[0]
    who = "The chains" if num_chains > 1 else "The chain's halves"
    message = (
        f"{who} disagree about {site} (R-hat {r_hat:.2f}). Plot the traces. If they keep apart, "
        f"there are several modes: identify the model with a prior or an ordering. {more}"
    )
    limit = _r_hat_limit(num_chains, length, sum(x[0, 0].size for x in draws.values()))
    yield Check("disagreement", site, (r_hat - 1) / (limit - 1), message)

    site, ess = worst[1][0], -worst[1][1]
    message = (
        f"The mean of {site} mixes poorly: it rests on {ess:.0f} effective draws, and needs "
        f"{needed:.0f}. {more}"
    )
    yield Check("mixing", site, needed / max(ess, 1e-9), message)

    site, ess = worst[2][0], -worst[2][1]
    message = (
        f"The sd of {site} is poorly known: it mixes slowly, or has tails so heavy that only "
        f"quantiles should be reported. {more}"
    )
    yield Check("spread_mixing", site, needed / max(ess, 1e-9), message)
