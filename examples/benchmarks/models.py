"""The benchmark models. Site names follow posteriordb's reference draws."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints


def flat(
    name: str, shape: tuple[int, ...] = (), support: constraints.Constraint = constraints.real
) -> Array:
    return jnp.asarray(numpyro.sample(name, dist.ImproperUniform(support, (), shape)))


def linear(X: Array, y: Array) -> None:
    beta = flat("beta", (X.shape[1],))
    sigma = flat("sigma", support=constraints.positive)
    numpyro.sample("y", dist.Normal(X @ beta, sigma), obs=y)


def kidiq(X: Array, y: Array) -> None:
    beta = flat("beta", (X.shape[1],))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("y", dist.Normal(X @ beta, sigma), obs=y)


def kilpisjarvi(x: Array, y: Array, prior_mean: Array, prior_sd: Array) -> None:
    alpha = numpyro.sample("alpha", dist.Normal(prior_mean[0], prior_sd[0]))
    beta = numpyro.sample("beta", dist.Normal(prior_mean[1], prior_sd[1]))
    sigma = flat("sigma", support=constraints.positive)
    numpyro.sample("y", dist.Normal(alpha + beta * x, sigma), obs=y)


def autoregression(lags: Array, y: Array) -> None:
    alpha = numpyro.sample("alpha", dist.Normal(0, 10))
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([lags.shape[1]]))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("y", dist.Normal(alpha + lags @ beta, sigma), obs=y)


def diamonds(X: Array, y: Array) -> None:
    b = numpyro.sample("b", dist.Normal(0, 1).expand([X.shape[1]]))
    intercept = numpyro.sample("Intercept", dist.StudentT(3, 8, 10))
    sigma = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
    numpyro.sample("y", dist.Normal(intercept + X @ b, sigma), obs=y)


def logistic(X: Array, y: Array, prior_sd: float = 1.0) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, prior_sd).expand([X.shape[1]]))
    numpyro.sample("y", dist.Bernoulli(logits=X @ beta), obs=y)


def garch(y: Array, first_sd: float) -> None:
    mu = flat("mu")
    alpha0 = flat("alpha0", support=constraints.positive)
    alpha1 = flat("alpha1", support=constraints.unit_interval)
    beta1 = flat("beta1", support=constraints.interval(0.0, 1 - alpha1))
    # Without a deterministic site, NUTS reports beta1 as if its upper bound never moved.
    numpyro.deterministic("persistence", alpha1 + beta1)

    def step(variance: Array, previous: Array) -> tuple[Array, Array]:
        return alpha0 + alpha1 * (previous - mu) ** 2 + beta1 * variance, variance

    _, variances = jax.lax.scan(step, jnp.asarray(first_sd**2), y)
    numpyro.sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=y)


def eight_schools(sigma: Array, y: Array) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(y)):
        offset = numpyro.sample("offset", dist.Normal(0, 1))
        theta = numpyro.deterministic("theta", mu + tau * offset)
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def radon(county: Array, floor: Array, y: Array, num_counties: int) -> None:
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    slope = numpyro.sample("slope", dist.Normal(0, 10))
    county_sd = numpyro.sample("county_sd", dist.HalfNormal(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    with numpyro.plate("county", num_counties):
        offset = jnp.asarray(numpyro.sample("offset", dist.Normal(0, 1)))
    numpyro.sample(
        "y", dist.Normal(mean + county_sd * offset[county] + slope * floor, sigma), obs=y
    )


def gp_poisson(x: Array, k: Array) -> None:
    rho = numpyro.sample("rho", dist.Gamma(25, 4))
    alpha = numpyro.sample("alpha", dist.HalfNormal(2))
    white = numpyro.sample("white", dist.Normal(0, 1).expand([len(x)]))
    cov = alpha**2 * jnp.exp(-0.5 * ((x[:, None] - x) / rho) ** 2) + 1e-10 * jnp.eye(len(x))
    f = numpyro.deterministic("f", jnp.linalg.cholesky(cov) @ white)
    numpyro.sample("k", dist.Poisson(jnp.exp(f)), obs=k)
