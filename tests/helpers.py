"""Running a kernel, comparing draws with exact values, and a model with a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

PAPER = {"preconditioner": None, "adapt_step_size": False}
#: The step and the coordinates stay as the search found them.
AS_FOUND = {"adapt_step_size": False, "adapt_preconditioner": False}
#: The bias that warm-up may leave in a mean or an sd of a non-Gaussian posterior, in sds.
BIAS = 0.05


def sampler(kernel, warmup=500, draws=4000, **options):
    return MCMC(kernel, num_warmup=warmup, num_samples=draws, **{"progress_bar": False, **options})


def fit(kernel, *args, warmup=500, draws=4000, seed=0, **run_options):
    mcmc = sampler(kernel, warmup, draws)
    mcmc.run(jax.random.key(seed), *args, **run_options)
    return mcmc


def standard_error(values):
    """The Monte Carlo error of the mean along the first axis."""
    values = np.asarray(values, float)
    ess = effective_sample_size(values[None])
    return values.std(0) / np.sqrt(np.where(ess > 0, np.minimum(ess, len(values)), len(values)))


def assert_mean(values, expected, bias=0.0):
    error = np.abs(np.mean(np.asarray(values, float), 0) - expected)
    np.testing.assert_array_less(error, 4.5 * standard_error(values) + bias)


def assert_moments(draws, mean, sd, bias=0.0):
    standardised = (np.asarray(draws, float) - np.asarray(mean)) / np.asarray(sd)
    # A chain that hardly mixes has errors wide enough to pass anything.
    np.testing.assert_array_less(standard_error(standardised), 0.1)
    assert_mean(standardised, 0, bias)
    assert_mean(standardised**2, 1, 2 * bias)


def quadrature_moments(log_density, grid):
    logs = log_density(grid)
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def kinds(report):
    return {problem.kind for problem in report.problems}


def random_covariance(variances, seed=0):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(variances),) * 2))[0]
    return rotation * variances @ rotation.T


def gaussian_potential(cov):
    precision = np.linalg.inv(cov)
    return lambda x: x @ jnp.asarray(precision) @ x / 2


def log_gamma_potential(x):
    """The log of an Exponential(1) variable: mean -γ, variance π²/6, and strongly skewed."""
    return jnp.sum(jnp.exp(x) - x)


def regression(X, y=None):
    with numpyro.plate("feature", X.shape[1]):
        beta = numpyro.sample("beta", dist.Normal(0, 10))
    numpyro.deterministic("total", beta.sum())
    with numpyro.plate("row", len(X)):
        numpyro.sample("y", dist.Normal(X @ beta, 1), obs=y)


def regression_data(seed=0, rows=40):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(rows), rng.normal(50, 1 + seed, rows), rng.normal(0, 0.1, rows)])
    return X, X @ rng.normal(0, 3, 3) + rng.normal(size=rows)


def assert_regression(beta, X, y):
    cov = np.linalg.inv(X.T @ X + np.eye(X.shape[1]) / 100)
    assert_moments(beta, cov @ X.T @ y, np.sqrt(np.diag(cov)))
