"""The search for a mode, on a density that NumPy evaluates."""

import numpy as np
import pytest

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.jax_tools.evaluator import CostMeter
from numpyro_ila.search.laplace import equilibrated, fit_laplace
from numpyro_ila.target import Point


class Lasso:
    """A regression with Laplace priors. The last coordinate is the log of the noise's sd."""

    def __init__(self, X, y, scale, dtype):
        self.X, self.y, self.scale = X, y, scale
        self.dtype, self.meter = np.dtype(dtype), CostMeter()

    def __call__(self, x):
        rounded = x.astype(self.dtype)
        slopes, log_sd = rounded[..., :-1], rounded[..., -1:]
        sd = np.exp(log_sd)
        residuals = (slopes @ self.X.T - self.y) / sd
        squares = np.sum(residuals**2, -1, keepdims=True)
        penalty = np.sum(np.abs(slopes), -1, keepdims=True) / self.scale
        energy = (squares / 2 + penalty + self.y.size * log_sd + sd)[..., 0]
        grad = np.concatenate(
            [residuals / sd @ self.X + np.sign(slopes) / self.scale, self.y.size - squares + sd], -1
        )
        return Point(x=x, energy=energy.astype(self.dtype), grad=grad.astype(self.dtype))


def search_a_trend(rng, dtype):
    """Search a lasso on 40 changes of a trend's slope, whose columns are nearly collinear."""
    ramps = np.maximum(np.linspace(0, 1, 300)[:, None] - np.linspace(0, 0.8, 40), 0)
    y = rng.normal(ramps @ rng.laplace(0, 0.02, 40), 0.03)
    target, start = Lasso(ramps, y, 0.05, dtype), rng.uniform(-2, 2, 41)
    with np.errstate(all="ignore"):
        first = equilibrated(target, start, Dense.identity(start.size), rng)
        return fit_laplace(target, start, first, rng)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "least_share"), [("float32", 0.7), ("float64", 0.8)])
def test_a_search_that_creeps_along_kinks_is_at_rest(dtype, least_share):
    """Each of these posteriors has a mode. A few searches run out of rounds on the way to it."""
    searches = [search_a_trend(np.random.default_rng(seed), dtype) for seed in range(100)]
    assert np.mean([search.at_rest for search in searches]) > least_share
