"""Targets and settings on which an unadjusted chain goes wrong, each with reference draws."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import Predictive
from scipy import special, stats

from examples.benchmarks.exact import from_grid, midpoints
from examples.benchmarks.field import non_centred
from examples.benchmarks.posteriors import Posterior, load
from examples.benchmarks.reference import Draws, cached_nuts_run, reference_draws

PAPER = {"preconditioner": None, "adapt_step_size": False}
FIXED_STEP = {"adapt_step_size": False}


def centred_schools(sigma: Array, y: Array) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([len(y)]))
    numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def lasso(X: Array, y: Array) -> None:
    beta = numpyro.sample("beta", dist.Laplace(0, 0.1).expand([X.shape[1]]))
    numpyro.sample("y", dist.Normal(X @ beta, 1), obs=y)


def learnt_lasso(y: Array) -> None:
    scale = numpyro.sample("scale", dist.HalfNormal(1))
    beta = numpyro.sample("beta", dist.Laplace(0, scale).expand([len(y)]))
    numpyro.sample("y", dist.Normal(beta, 1), obs=y)


def small_effects(seed: int = 1) -> np.ndarray:
    """Return data for :func:`learnt_lasso` that leave its scale some mass near zero."""
    rng = np.random.default_rng(seed)
    return rng.normal(rng.laplace(0, 0.4, 20), 1)


def learnt_lasso_log_density(y: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Compute the scale's marginal log density, with the effects integrated out."""
    rate = 1 / scales[:, None]
    sides = np.logaddexp(*(special.log_ndtr(x - rate) - x * rate for x in (y, -y)))
    return np.sum(sides + rate**2 / 2 + np.log(rate), 1) - scales**2 / 2


def horseshoe(X: Array, y: Array) -> None:
    overall = numpyro.sample("overall", dist.HalfCauchy(1))
    local = numpyro.sample("local", dist.HalfCauchy(1).expand([X.shape[1]]))
    beta = numpyro.sample("beta", dist.Normal(0, overall * local))
    numpyro.sample("y", dist.Normal(X @ beta, 1), obs=y)


def soft_wall() -> None:
    x = numpyro.sample("x", dist.Normal())
    numpyro.factor("penalty", jnp.where(x > 0, 0, np.log(0.5)))


def funnel() -> None:
    log_variance = numpyro.sample("log_variance", dist.Normal(0, 3))
    numpyro.sample("x", dist.Normal(0, jnp.exp(log_variance / 2)).expand([9]))


def heavy_tails() -> None:
    numpyro.sample("x", dist.StudentT(3).expand([5]))


def two_modes() -> None:
    weights = dist.Categorical(probs=jnp.array([0.7, 0.3]))
    numpyro.sample("x", dist.MixtureSameFamily(weights, dist.Normal(jnp.array([-4.0, 6.0]), 1)))


def one_skewed() -> None:
    numpyro.sample("gaussian", dist.Normal(0, 1).expand([1000]))
    numpyro.sample("skewed", dist.Gamma(1, 1))


class Trap(NamedTuple):
    target: str
    options: dict[str, Any]


TRAPS = {
    "centred_schools": Trap("centred_schools", {}),
    "centred_schools_as_written": Trap("centred_schools", {"recenter": False}),
    "funnel": Trap("funnel", {}),
    "funnel_as_written": Trap("funnel", {"recenter": False}),
    "horseshoe": Trap("horseshoe", {}),
    "soft_wall": Trap("soft_wall", {}),
    "soft_wall_unadjusted": Trap("soft_wall", {"adjusted": False}),
    "lasso": Trap("lasso", {}),
    "lasso_fixed_step": Trap("lasso", FIXED_STEP),
    "learnt_lasso": Trap("learnt_lasso", {}),
    "learnt_lasso_as_written": Trap("learnt_lasso", {"recenter": False}),
    "heavy_tails": Trap("heavy_tails", {}),
    "two_modes": Trap("two_modes", {}),
    "one_skewed": Trap("one_skewed", {}),
    "one_skewed_fixed_step": Trap("one_skewed", FIXED_STEP),
    "kidiq_theta_1_fixed_step": Trap("kidiq", {"theta": 1, **FIXED_STEP}),
    "kidiq_paper": Trap("kidiq", PAPER),
    "garch_fixed_step": Trap("garch", FIXED_STEP),
    "eight_schools_step_1.2": Trap("eight_schools", {"step_size": 1.2, **FIXED_STEP}),
}
_WITHOUT_DATA = {
    model.__name__: model for model in (funnel, two_modes, one_skewed, heavy_tails, soft_wall)
}


def _sparse_regression() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 10))
    return X, X[:, 0] - X[:, 1] / 2 + rng.standard_normal(50)


def trap_posterior(target: str, data: Path) -> Posterior:
    if target in _WITHOUT_DATA:
        return Posterior(_WITHOUT_DATA[target], ())
    if target == "centred_schools":
        return Posterior(centred_schools, load("eight_schools", data).args)
    if target == "learnt_lasso":
        return Posterior(learnt_lasso, (small_effects(),))
    if target in ("lasso", "horseshoe"):
        return Posterior(lasso if target == "lasso" else horseshoe, _sparse_regression())
    return load(target, data)


def load_trap(target: str, data: Path, cache: Path) -> tuple[Posterior, Draws]:
    """Sites whose sd is infinite or dominated by rare draws have no reference."""
    posterior = trap_posterior(target, data)
    if target == "heavy_tails":
        # The sd of random draws converges too slowly, so these are evenly spaced quantiles.
        quantiles = stats.t.ppf(midpoints(0, 1, 10**6), 3)
        return posterior, {"x": np.tile(quantiles[:, None], 5)}
    if target == "soft_wall":
        rng = np.random.default_rng(0)
        signs = np.where(rng.uniform(size=10**6) < 2 / 3, 1, -1)
        return posterior, {"x": signs * np.abs(rng.standard_normal(10**6))}
    if target == "learnt_lasso":
        scales = midpoints(0, 3, 3000)
        return posterior, from_grid(learnt_lasso_log_density(small_effects(), scales), scale=scales)
    if target in _WITHOUT_DATA:
        exact = Predictive(posterior.model, num_samples=100_000)(jax.random.key(0))
        if target == "funnel":
            del exact["x"]
        return posterior, exact
    if target == "centred_schools":
        return posterior, reference_draws("eight_schools", data, cache)
    if target in ("lasso", "horseshoe"):
        easier = posterior._replace(model=non_centred(posterior.model))
        return posterior, {"beta": cached_nuts_run(easier, cache / f"{target}.npz")["beta"]}
    return posterior, reference_draws(target, data, cache)
