"""Small models whose marginal likelihood is known, each simulated from a seed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy import special, stats


class Known(NamedTuple):
    model: Callable[..., None]
    args: tuple[Any, ...]
    log_marginal_likelihood: float


def _integrated(logs: np.ndarray, step: float) -> float:
    return float(special.logsumexp(logs) + np.log(step))


def _regression(X: Any, y: Any) -> None:
    variance = sample("variance", dist.InverseGamma(3.0, 2.0))
    beta = sample("beta", dist.Normal(0, 2 * jnp.sqrt(variance)).expand([X.shape[1]]))
    sample("y", dist.Normal(X @ beta, jnp.sqrt(variance)), obs=y)


def regression(seed: int) -> Known:
    """A conjugate regression on 200 rows, which is Gaussian enough for the unadjusted step."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 5))
    y = rng.normal(X @ rng.normal(size=5))
    marginal = stats.multivariate_t(shape=2 / 3 * (np.eye(200) + 4 * X @ X.T), df=6)
    return Known(_regression, (X, y), marginal.logpdf(y))


def _hierarchy(y: Any) -> None:
    effect = sample("effect", dist.Normal(0, sample("tau", dist.HalfCauchy())).expand([len(y)]))
    sample("y", dist.Normal(effect), obs=y)


def hierarchy(seed: int) -> Known:
    """Forty centred effects, whose scale may be near zero."""
    y, tau = np.random.default_rng(seed).normal(0, 1.2, 40), np.arange(0.001, 8, 0.002)
    logs = stats.norm.logpdf(y, 0, np.hypot(1, tau)[:, None]).sum(1) + stats.halfcauchy.logpdf(tau)
    return Known(_hierarchy, (y,), _integrated(logs, 0.002))


def _counts(y: Any) -> None:
    sample("y", dist.Poisson(sample("rate", dist.Gamma(0.7, 0.5).expand([len(y)]))), obs=y)


def counts(seed: int) -> Known:
    """Thirty skewed rates, each with one count."""
    y = np.random.default_rng(seed).negative_binomial(0.7, 1 / 3, 30)
    return Known(_counts, (y,), stats.nbinom.logpmf(y, 0.7, 1 / 3).sum())


def _shares(y: Any) -> None:
    sample("y", dist.Multinomial(40, sample("p", dist.Dirichlet(np.full(8, 0.8)))), obs=y)


def shares(seed: int) -> Known:
    """A simplex."""
    rng = np.random.default_rng(seed)
    y = rng.multinomial(40, rng.dirichlet(np.full(8, 0.8)))
    return Known(_shares, (y,), float(stats.dirichlet_multinomial.logpmf(y, np.full(8, 0.8), 40)))


def _two_roots(y: Any) -> None:
    x = sample("x", dist.Normal(0.5, 1.5))
    sample("y", dist.Normal(x**2 + 0.3 * x, 0.3), obs=y)


def two_roots(seed: int) -> Known:
    """Two modes of unlike mass."""
    y, x = np.random.default_rng(seed).normal(3, 0.3, 3), np.arange(-4, 4, 0.001)
    logs = stats.norm.logpdf(y, (x**2 + 0.3 * x)[:, None], 0.3).sum(1) + stats.norm.logpdf(
        x, 0.5, 1.5
    )
    return Known(_two_roots, (y,), _integrated(logs, 0.001))


def _outliers(y: Any) -> None:
    mean = sample("mean", dist.Normal(0, 3))
    with plate("row", len(y)):
        is_wide = sample("is_wide", dist.Bernoulli(0.2), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(mean, jnp.where(is_wide, 4.0, 1.0)), obs=y)


def outliers(seed: int) -> Known:
    """An enumerated indicator for each row."""
    y, mean = np.random.default_rng(seed).standard_t(3, 15), np.arange(-6, 6, 0.002)[:, None]
    rows = np.log(0.8 * stats.norm.pdf(y, mean) + 0.2 * stats.norm.pdf(y, mean, 4)).sum(1)
    return Known(_outliers, (y,), _integrated(rows + stats.norm.logpdf(mean[:, 0], 0, 3), 0.002))


KNOWN = {f.__name__: f for f in (regression, hierarchy, counts, shares, two_roots, outliers)}
