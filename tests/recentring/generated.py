"""Small mixed models, from a design, a way of writing the effects and a likelihood."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, plate, sample
from numpyro.infer.reparam import LocScaleReparam

NUM_ROWS = 120


def _chol(name):
    sds = sample(f"{name}_sd", dist.HalfNormal().expand([2]).to_event(1))
    return sds[:, None] * sample(f"{name}_corr", dist.LKJCholesky(2, 2.0))


def centred(name, count):
    chol = _chol(name)
    with plate(f"{name}_plate", count):
        return sample(name, dist.MultivariateNormal(jnp.zeros(2), scale_tril=chol))


def by_covariance(name, count):
    sds = sample(f"{name}_sd", dist.HalfNormal().expand([2]))
    covariance = jnp.outer(sds, sds) * sample(f"{name}_corr", dist.LKJ(2, 2.0))
    return sample(name, dist.MultivariateNormal(jnp.zeros(2), covariance).expand([count]))


def in_rows(name, count):
    return sample(name, dist.Normal().expand([count, 2])) @ _chol(name).T


def in_columns(name, count):
    return jnp.einsum("ij,jg->gi", _chol(name), sample(name, dist.Normal().expand([2, count])))


def reparameterised(name, count):
    sds = jnp.exp(sample(f"{name}_log_sd", dist.Normal().expand([2])))
    with handlers.reparam(config={name: LocScaleReparam(0)}):
        return sample(name, dist.Normal(0, sds).expand([count, 2]))


def in_two_sites(name, count):
    sds = sample(f"{name}_sd", dist.HalfNormal().expand([2]))
    mean = sample(f"{name}_mean", dist.Normal())
    with plate(f"{name}_plate", count):
        level = sample(name, dist.Normal(mean, sds[0]))
        slope = sds[1] * sample(f"{name}_slope", dist.Normal())
    return jnp.stack([level, slope], 1)


def autoregressive(name, count):
    sd, rho = sample(f"{name}_sd", dist.HalfNormal()), sample(f"{name}_rho", dist.Uniform(-1, 1))
    x = sample(name, dist.ImproperUniform(dist.constraints.real, (), (count,)))
    sample(f"{name}_steps", dist.Normal(rho * jnp.append(0, x[:-1]), sd), obs=x)
    return jnp.stack([x, 0 * x], 1)


def gaussian_process(name, count):
    sd, length = sample(f"{name}_sd", dist.HalfNormal()), sample(f"{name}_length", dist.Gamma(4, 2))
    gaps = np.subtract.outer(np.arange(count), np.arange(count))
    covariance = sd**2 * (jnp.exp(-np.abs(gaps) / length) + 0.01 * np.eye(count))
    x = jnp.linalg.cholesky(covariance) @ sample(name, dist.Normal().expand([count]))
    return jnp.stack([x, 0 * x], 1)


def _design(name, rng):
    """Each factor's number of groups and its group in each row. The rows are shuffled, the groups
    unbalanced, and the last of the finest is empty."""
    child = rng.permutation(np.append(np.arange(29), rng.integers(29, size=NUM_ROWS - 29)))
    factors = {"child": (30, child)}
    if name == "nested":
        factors["school"] = 10, rng.permutation(np.arange(30) % 10)[child]
    if name == "crossed":
        factors["item"] = 12, rng.integers(12, size=NUM_ROWS)
    return factors


def _likelihood(name, mean, second):
    match name:
        case "normal":
            return dist.Normal(mean, sample("noise", dist.HalfNormal()))
        case "poisson":
            return dist.Poisson(jnp.exp(mean))
        case "binary":
            return dist.Bernoulli(logits=mean)
        case "ordinal":
            return dist.OrderedLogistic(mean, jnp.array([-1.0, 0.5]))
        case "categorical":
            return dist.Categorical(logits=jnp.stack([0 * mean, mean, second], 1))
        case "zero-inflated":
            return dist.ZeroInflatedPoisson(sample("gate", dist.Beta(1, 3)), jnp.exp(mean))
        case "effects on the noise":
            return dist.Normal(mean, jnp.exp(second / 2))
        case "nonlinear":
            curve = jnp.exp(second / 2) * jnp.tanh(mean)
            return dist.Normal(curve, sample("noise", dist.HalfNormal()))


class Mixed(NamedTuple):
    design: str
    effects: object
    likelihood: str

    def __str__(self):
        return f"{self.design}, {self.effects.__name__}, {self.likelihood}"

    def model(self):
        rng = np.random.default_rng(0)
        factors, x = _design(self.design, rng), rng.normal(size=NUM_ROWS)

        def model(y):
            b = sample("beta", dist.Normal().expand([2]))
            for name, (count, group) in factors.items():
                b = b + self.effects(name, count)[group]
            sample("y", _likelihood(self.likelihood, b[:, 0] + x * b[:, 1], b[:, 1]), obs=y)

        if self.likelihood in ("normal", "effects on the noise", "nonlinear"):
            y = rng.normal(size=30)[factors["child"][1]] / 2 + rng.normal(size=NUM_ROWS) / 2
        else:
            y = rng.integers(2 if self.likelihood == "binary" else 3, size=NUM_ROWS)
        return partial(model, y)
