"""How accurate a set of draws is, and how many effective draws it holds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size

#: For each site, rows of means, sds, 5% and 95% quantiles and ESS. A large site may have a column
#: only for every so many entries.
Summary = dict[str, np.ndarray]
#: The standard errors of those four for a standard normal, times the root of the ESS.
_NOISE = np.c_[[1, 0.5**0.5, 2.11, 2.11]]


def columns(draws: Mapping[str, Any], sites: Iterable[str], batch_ndims: int) -> np.ndarray:
    """Flatten the named sites and join them along the last axis."""
    arrays = [np.asarray(draws[site], float) for site in sites]
    return np.concatenate([a.reshape(*a.shape[:batch_ndims], -1) for a in arrays], axis=-1)


def _rows(x: np.ndarray) -> np.ndarray:
    return np.stack([x.mean(0), x.std(0), *np.quantile(x, [0.05, 0.95], axis=0)])


def _free(x: np.ndarray) -> np.ndarray:
    """Which columns are not fixed at 0 or 1, as some entries of a correlation's factor are."""
    x = x.reshape(-1, x.shape[-1])
    return ~(np.all(x == 0, axis=0) | np.all(x == 1, axis=0))


def summarise(draws: Mapping[str, Any], noisy: bool = False) -> Summary:
    """``draws`` have no chain axis. Unless ``noisy``, their Monte Carlo error is taken as zero."""
    summary = {}
    for site in draws:
        x = columns(draws, [site], 1)
        ess = np.full(x.shape[1], np.inf)
        if noisy:
            free = _free(x)
            ess[free] = np.abs(effective_sample_size(x[None, :, free]))
        summary[site] = np.vstack([_rows(x), ess])
    return summary


def worst_errors(draws: Mapping[str, Any], reference: Summary) -> np.ndarray:
    """Worst error of a mean, an sd and a 5% or 95% quantile, in reference sds, beyond twice the
    reference's own Monte Carlo error. ``draws`` has a chain axis."""
    worst = np.zeros(4)
    for site, exact in reference.items():
        x = columns(draws, [site], 2)
        x = x.reshape(-1, x.shape[-1])[:, :: -(-x.shape[-1] // exact.shape[1])]
        varies = exact[1] > 0
        rows = exact[:, varies]
        errors = np.abs(_rows(x[:, varies]) - rows[:4]) / rows[1] - 2 * _NOISE / np.sqrt(rows[4])
        worst = np.maximum(worst, errors.max(1))
    return np.array([worst[0], worst[1], worst[2:].max()])


def least_ess(draws: Mapping[str, Any]) -> float:
    """The least ESS over all coordinates and their centred squares.

    An antithetic chain flatters the ESS of means, and the squares expose it.
    """
    x = columns(draws, draws, 2)
    x = x[..., _free(x)]
    ess = np.concatenate([effective_sample_size(v) for v in (x, (x - x.mean((0, 1))) ** 2)])
    # NumPyro's estimate turns negative for a strongly antithetic coordinate.
    return float(np.min(np.where(ess < 0, np.inf, ess)))


def table_row(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def table_head(titles: Sequence[str]) -> str:
    return table_row(titles) + "\n" + "|---" * len(titles) + "|"


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join([table_head(titles), *map(table_row, rows)])


def figure(value: float) -> str:
    """Two significant digits, or all that stand before the point."""
    return (
        f"{value:,.0f}" if value >= 9.95 else f"{value:.1f}" if value >= 0.995 else f"{value:.2g}"
    )


def listed(errors: Iterable[float]) -> str:
    return ", ".join(f"{error:.2f}" for error in errors)
