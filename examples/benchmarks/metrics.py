"""How accurate a set of draws is, and how many effective draws it holds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size


def columns(draws: Mapping[str, Any], sites: Iterable[str], batch_ndims: int) -> np.ndarray:
    """Flatten the named sites and join them along the last axis."""
    arrays = [np.asarray(draws[site], float) for site in sites]
    return np.concatenate([a.reshape(*a.shape[:batch_ndims], -1) for a in arrays], axis=-1)


def worst_errors(draws: Mapping[str, Any], reference: Mapping[str, Any]) -> np.ndarray:
    """Worst error of a mean, an sd and a 5% or 95% quantile, in reference sds.

    ``draws`` has a chain axis and ``reference`` has none.
    """
    exact = columns(reference, reference, 1)
    found = columns(draws, reference, 2).reshape(-1, exact.shape[1])
    errors = (
        found.mean(0) - exact.mean(0),
        found.std(0) - exact.std(0),
        np.quantile(found, [0.05, 0.95], axis=0) - np.quantile(exact, [0.05, 0.95], axis=0),
    )
    return np.array([np.max(np.abs(error) / exact.std(0)) for error in errors])


def least_ess(draws: Mapping[str, Any]) -> float:
    """The least ESS over all coordinates and their centred squares.

    An antithetic chain flatters the ESS of means, and the squares expose it.
    """
    x = columns(draws, draws, 2)
    ess = np.concatenate([effective_sample_size(v) for v in (x, (x - x.mean((0, 1))) ** 2)])
    # NumPyro's estimate turns negative for a strongly antithetic coordinate.
    return float(np.min(np.where(ess < 0, np.inf, ess)))


def table_row(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def table_head(titles: Sequence[str]) -> str:
    return table_row(titles) + "\n" + "|---" * len(titles) + "|"
