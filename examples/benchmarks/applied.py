"""Small models of kinds that applied work often has trouble with. All data are simulated."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

from examples.benchmarks.exact import Draws
from examples.benchmarks.marginal import Gram, Marginal, dense_gram


class Applied(NamedTuple):
    model: Callable[[], None]
    #: Without it, a careful run of NUTS is the reference.
    marginal: Marginal | None = None
    #: Sites to leave out of that run's summary.
    unjudged: Sequence[str] = ()


def _sample_all(priors: dict[str, dist.Distribution]) -> dict[str, Any]:
    return {site: sample(site, prior) for site, prior in priors.items()}


def hsgp() -> Applied:
    """A Gaussian process in 25 sine waves. The data fix the long waves and leave the short ones."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, 120))
    y = rng.normal(np.sin(x) + 0.15 * x, 0.3)
    half_width = 0.75 * np.ptp(x)
    left_end = (x[0] + x[-1]) / 2 - half_width
    frequencies = np.pi * np.arange(1, 26) / (2 * half_width)
    waves = np.sin(np.outer(x - left_end, frequencies)) / half_width**0.5
    priors = {
        "ell": dist.InverseGamma(3.0, 1.0),
        "eta": dist.HalfNormal(1.0),
        "s": dist.HalfNormal(1.0),
    }

    def amplitudes(values: dict[str, Any], exp: Callable[[Any], Any]) -> Any:
        """The square root of the squared exponential kernel's spectral density."""
        decay = exp(-((values["ell"] * frequencies / 2) ** 2))
        return (2 * np.pi) ** 0.25 * values["eta"] * values["ell"] ** 0.5 * decay

    def model() -> None:
        values = _sample_all(priors)
        level = sample("a", dist.Normal(0, 10))
        weights = amplitudes(values, jnp.exp) * sample("z", dist.Normal().expand([25]).to_event())
        sample("y", dist.Normal(level + waves @ weights, values["s"]), obs=y)

    def gram(values: Draws) -> Gram:
        design = waves * amplitudes(values, np.exp)
        return dense_gram(np.ones(120), y, design @ design.T + values["s"] ** 2 * np.eye(120))

    marginal = Marginal(
        priors=priors, gram=gram, site="a", prior_mean=np.zeros(1), prior_sd=np.full(1, 10)
    )
    return Applied(model=model, marginal=marginal)


def r2d2() -> Applied:
    """150 predictors of unlike scale on 80 rows. A simplex shares out the explained variance."""
    rng = np.random.default_rng(0)
    units = rng.lognormal(0, 0.5, 150)
    standard = rng.normal(size=(80, 150))
    y = rng.normal(standard[:, :4] @ [1.5, -1, 1, 0.6])
    X = standard * units

    def model() -> None:
        noise = sample("s", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 2.5)))
        explained = sample("R2", dist.Beta(1.0, 1.0))
        shares = sample("phi", dist.Dirichlet(np.full(150, 0.5)))
        sds = noise * jnp.sqrt(shares * explained / (1 - explained))
        slopes = sds * sample("z", dist.Normal().expand([150]).to_event())
        sample("y", dist.Normal(sample("a", dist.Normal(0, 5)) + X @ slopes, noise), obs=y)

    # The shares are so skewed that chance alone would take the worst of 150 beyond the limits.
    return Applied(model=model, unjudged=["phi"])


def meta_bivariate() -> Applied:
    """Eight studies each report two noisy numbers, whose true values are centred and correlated."""
    rng = np.random.default_rng(0)
    errors = np.outer(rng.uniform(8, 17, 8), [0.7, 1])
    y = rng.normal(rng.normal([0, 8], [5, 4], (8, 2)), errors)
    priors = {"s": dist.HalfCauchy(10.0).expand([2]).to_event(), "L": dist.LKJCholesky(2, 3.0)}

    def model() -> None:
        mean = sample("mu", dist.Normal(0, 50).expand([2]).to_event())
        values = _sample_all(priors)
        between = dist.MultivariateNormal(mean, scale_tril=values["s"][:, None] * values["L"])
        with plate("study", 8):
            sample("y", dist.Normal(sample("th", between), errors).to_event(1), obs=y)

    def gram(values: Draws) -> Gram:
        chol = values["s"][:, None] * values["L"]
        covariance = np.kron(np.eye(8), chol @ chol.T) + np.diag(errors.ravel() ** 2)
        return dense_gram(np.tile(np.eye(2), (8, 1)), y.ravel(), covariance)

    marginal = Marginal(
        priors=priors, gram=gram, site="mu", prior_mean=np.zeros(2), prior_sd=np.full(2, 50)
    )
    return Applied(model=model, marginal=marginal)


def latent_gp() -> Applied:
    """Counts at ten places in a plane, whose log rates are a non-centred Gaussian process."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 4, (10, 2))
    squared_distances = np.sum((places[:, None] - places) ** 2, axis=-1)
    nugget = 0.01 * np.eye(10)
    true_root = np.linalg.cholesky(0.25 * np.exp(-0.5 * squared_distances) + nugget)
    y = rng.poisson(np.exp(3.5 + true_root @ rng.normal(size=10)))

    def model() -> None:
        variance = sample("variance", dist.Exponential(2.0))
        decay = sample("decay", dist.Exponential(0.5))
        chol = jnp.linalg.cholesky(variance * jnp.exp(-decay * squared_distances) + nugget)
        field = chol @ sample("z", dist.Normal().expand([10]).to_event())
        sample("y", dist.Poisson(jnp.exp(sample("a", dist.Normal(3, 1)) + field)), obs=y)

    return Applied(model=model)


def _trend(start: Any, drift: Any, persistence: Any, innovations: Any) -> Any:
    """Build the levels of a series whose slope is an autoregression about ``drift``."""

    def advance(state: Any, innovation: Any) -> tuple[Any, Any]:
        level, slope = state
        expected = jnp.stack([level + slope, drift + persistence * (slope - drift)])
        return expected + innovation, level

    return jax.lax.scan(advance, jnp.stack([start, drift]), innovations)[1]


def semilocal_trend() -> Applied:
    """A structural time series of 120 steps, built from standardised innovations by a scan."""
    rng = np.random.default_rng(0)
    levels = _trend(1.0, 0.05, 0.7, rng.normal(0, [0.1, 0.05], (120, 2)))
    y = rng.normal(np.asarray(levels), 0.2)

    def model() -> None:
        start, drift = sample("start", dist.Normal(0, 5)), sample("drift", dist.Normal())
        sds = sample("sds", dist.HalfNormal(0.5).expand([2]))
        innovations = sds * sample("z", dist.Normal().expand([120, 2]))
        mean = _trend(start, drift, sample("persistence", dist.Uniform(-1, 1)), innovations)
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal())), obs=y)

    return Applied(model=model, unjudged=["z"])


APPLIED = {
    build.__name__: build for build in (hsgp, r2d2, meta_bivariate, latent_gp, semilocal_trend)
}
