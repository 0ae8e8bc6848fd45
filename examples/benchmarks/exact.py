"""Exact posteriors of the scales in a Gaussian model, by quadrature."""

import numpy as np
from scipy.special import softmax

Draws = dict[str, np.ndarray]

_COUNT = 200_000


def from_grid(log_density: np.ndarray, **grids: np.ndarray) -> Draws:
    """Draws from a density on a grid with one axis for each name, spread evenly within cells."""
    rng = np.random.default_rng(0)
    cells = rng.choice(log_density.size, _COUNT, p=softmax(log_density.ravel()))
    places = zip(grids.items(), np.unravel_index(cells, log_density.shape), strict=True)
    return {k: x[i] + (x[1] - x[0]) * rng.uniform(-0.5, 0.5, _COUNT) for (k, x), i in places}


def midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def variance_components(
    y: np.ndarray, fixed: np.ndarray, **parts: tuple[np.ndarray, float]
) -> Draws:
    """The scales s in y ~ N(0, fixed + Σ s² K). Each part is a K, with the sd of a half-normal
    prior for its s. The last K must be positive definite.

    For each setting of the others, one eigendecomposition serves the whole axis of the last.
    """
    *others, (last, _) = parts.values()
    limits = {name: (0.0, 6 * sd) for name, (_, sd) in parts.items()}
    for count in (12, 16, 150 if len(parts) < 3 else 30):
        grids = {name: midpoints(*limit, count) for name, limit in limits.items()}
        *outer, inner = grids.values()
        logs = np.empty((count,) * len(parts))
        whiten = np.linalg.inv(np.linalg.cholesky(last))
        for index in np.ndindex(logs.shape[:-1]):
            rest = fixed + sum(
                x[i] ** 2 * K for x, i, (K, _) in zip(outer, index, others, strict=True)
            )
            values, vectors = np.linalg.eigh(whiten @ rest @ whiten.T)
            variances = values.clip(0) + inner[:, None] ** 2
            logs[index] = (
                -np.sum((whiten @ y @ vectors) ** 2 / variances + np.log(variances), 1) / 2
            )
        mesh = np.meshgrid(*grids.values(), indexing="ij")
        logs -= sum((x / sd) ** 2 / 2 for x, (_, sd) in zip(mesh, parts.values(), strict=True))
        for (name, grid), x in zip(grids.items(), mesh, strict=True):
            held, cell = x[logs > logs.max() - 14], grid[1] - grid[0]
            limits[name] = max(held.min() - 1.5 * cell, 0), held.max() + 1.5 * cell
    return from_grid(logs, **grids)
