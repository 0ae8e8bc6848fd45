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
    "centred_schools_adjusted": Trap("centred_schools", {"adjusted": True}),
    "funnel": Trap("funnel", {}),
    "lasso": Trap("lasso", {}),
    "lasso_fixed_step": Trap("lasso", FIXED_STEP),
    "heavy_tails": Trap("heavy_tails", {}),
    "heavy_tails_adjusted": Trap("heavy_tails", {"adjusted": True}),
    "two_modes": Trap("two_modes", {}),
    "one_skewed": Trap("one_skewed", {}),
    "one_skewed_fixed_step": Trap("one_skewed", FIXED_STEP),
    "kidiq_theta_1": Trap("kidiq", {"theta": 1}),
    "kidiq_theta_1_fixed_step": Trap("kidiq", {"theta": 1, **FIXED_STEP}),
    "kidiq_paper": Trap("kidiq", PAPER),
    "musk_paper": Trap("musk", PAPER),
    "garch_fixed_step": Trap("garch", FIXED_STEP),
    "eight_schools_step_1.2": Trap("eight_schools", {"step_size": 1.2, **FIXED_STEP}),
}
_PRIORS = {model.__name__: model for model in (funnel, heavy_tails, two_modes, one_skewed)}


def load_trap(target: str, data: Path, cache: Path) -> tuple[Posterior, Draws]:
    if target in _PRIORS:
        exact = Predictive(_PRIORS[target], num_samples=100_000)(jax.random.key(0))
        return Posterior(_PRIORS[target], ()), exact
    if target == "centred_schools":
        posterior = Posterior(centred_schools, load("eight_schools", data).args)
        return posterior, reference_draws("eight_schools", data, cache)
    if target == "lasso":
        rng = np.random.default_rng(0)
        X = rng.standard_normal((50, 10))
        posterior = Posterior(lasso, (X, X[:, 0] - X[:, 1] / 2 + rng.standard_normal(50)))
        return posterior, cached_nuts_run(posterior, cache / "lasso.npz")
    return load(target, data), reference_draws(target, data, cache)
