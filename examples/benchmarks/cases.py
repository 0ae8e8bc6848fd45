"""Small posteriors that each defeat a sampler in one way. All but the last have simulated data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

from examples.benchmarks.exact import Draws, from_grid, midpoints, variance_components
from examples.benchmarks.models import flat


class Case(NamedTuple):
    model: Callable[[], None]
    #: Exact draws of some sites. Without it, a long run of NUTS stands in.
    exact: Callable[[], Draws] | None = None


def local_level(length: int = 150) -> Case:
    """A walk under unknown noise has a funnel in its prior and another in its likelihood."""
    rng = np.random.default_rng(1)
    y = np.cumsum(rng.normal(0, 0.1, length)) + rng.normal(0, 0.25, length)

    def model() -> None:
        step, noise = sample("step", dist.HalfNormal(0.5)), sample("noise", dist.HalfNormal(0.5))
        sample(
            "y", dist.Normal(sample("level", dist.GaussianRandomWalk(step, length)), noise), obs=y
        )

    def exact() -> Draws:
        walk, identity = np.tri(length), np.eye(length)
        return variance_components(
            y, 0 * identity, step=(walk @ walk.T, 0.5), noise=(identity, 0.5)
        )

    return Case(model, exact)


def drifting_trend() -> Case:
    """A level and its slope both drift, in ``scan``. Three scales need a Cholesky factor."""
    rng, summed = np.random.default_rng(2), np.tri(50)
    y = summed @ (summed @ rng.normal(0, 0.1, 50) + rng.normal(0, 0.3, 50)) + rng.normal(0, 0.6, 50)
    priors = {"level_sd": 0.5, "slope_sd": 0.2, "noise": 1.0}

    def model() -> None:
        sds = {name: sample(name, dist.HalfNormal(sd)) for name, sd in priors.items()}

        def advance(last: Any, seen: Any) -> tuple[Any, None]:
            slope = sample("slope", dist.Normal(last["slope"], sds["slope_sd"]))
            level = sample("level", dist.Normal(last["level"] + slope, sds["level_sd"]))
            sample("y", dist.Normal(level, sds["noise"]), obs=seen)
            return {"level": level, "slope": slope}, None

        scan(advance, {"level": 0.0, "slope": 0.0}, y)

    designs = summed, summed @ summed, np.eye(50)
    parts = {
        name: (design @ design.T, sd)
        for (name, sd), design in zip(priors.items(), designs, strict=True)
    }
    return Case(model, lambda: variance_components(y, 0 * summed, **parts))


def sum_to_zero() -> Case:
    """A prior that no list of families would hold, and whose Hessian is dense."""
    rng, member = np.random.default_rng(3), np.repeat(np.eye(25), 4, axis=0)
    y = member @ rng.normal(0, 0.5, 25) + rng.normal(2, 1, 100)

    def model() -> None:
        sd, noise = sample("sd", dist.HalfNormal()), sample("noise", dist.HalfNormal())
        mean = sample("mean", dist.Normal(0, 4)) + sample("effect", dist.ZeroSumNormal(sd, (25,)))
        sample("y", dist.Normal(member @ mean, noise), obs=y)

    parts = {"sd": (member @ (np.eye(25) - 1 / 25) @ member.T, 1), "noise": (np.eye(100), 1)}
    return Case(model, lambda: variance_components(y, np.full((100, 100), 16.0), **parts))


def bare_funnel() -> Case:
    """Neal's funnel, with no distribution to read."""

    def model() -> None:
        log_sd, x = flat("log_sd"), flat("x", (12,))
        factor("funnel", -((log_sd / 1.5) ** 2 + x @ x * jnp.exp(-2 * log_sd)) / 2 - 12 * log_sd)

    return Case(model, lambda: {"log_sd": np.random.default_rng(0).normal(0, 1.5, 200_000)})


def bounded_effects() -> Case:
    """Positive effects under weak data. The log transform bends the funnel's ridge."""
    y = np.random.default_rng(4).normal(1.2, 0.65, 12)

    def model() -> None:
        mean, sd = sample("mean", dist.Normal(1, 1)), sample("sd", dist.HalfNormal(0.5))
        with plate("unit", 12):
            sample("y", dist.Normal(sample("x", dist.TruncatedNormal(mean, sd, low=0)), 0.6), obs=y)

    def exact() -> Draws:
        means, sds = midpoints(-2, 3, 500), midpoints(0, 2.5, 500)
        m, s = means[:, None, None], sds[:, None]
        total = s**2 + 0.36
        inside = special.log_ndtr((0.36 * m + s**2 * y) / (0.6 * s * total**0.5))
        logs = stats.norm.logpdf(y, m, total**0.5) + inside - special.log_ndtr(m / s)
        return from_grid(
            logs.sum(-1) - (means[:, None] - 1) ** 2 / 2 - 2 * sds**2, mean=means, sd=sds
        )

    return Case(model, exact)


def rare_words() -> Case:
    """A simplex with many empty cells, whose logs have long tails."""
    counts = np.array([60, 20, 11, 5, 2, 1, 1, *[0] * 9])

    def model() -> None:
        shares = sample("shares", dist.Dirichlet(np.full(16, 0.4)))
        sample("counts", dist.Multinomial(100, shares), obs=counts)

    return Case(
        model, lambda: {"shares": np.random.default_rng(0).dirichlet(counts + 0.4, 200_000)}
    )


def hidden_markov() -> Case:
    """Three states with sparse Dirichlet rows, summed out by the forward algorithm."""
    rng, levels, states = np.random.default_rng(5), np.array([-2.0, 0, 2]), [0]
    for _ in range(199):
        states.append((states[-1] + (rng.uniform() < 0.1)) % 3)
    y = rng.normal(levels[states], 0.6)

    def model() -> None:
        rows = sample("rows", dist.Dirichlet(np.full((3, 3), 0.1)).to_event(1))
        means, noise = sample("means", dist.Normal(levels, 0.3)), sample("noise", dist.HalfNormal())

        def forward(belief: Any, weights: Any) -> tuple[Any, Any]:
            joint = belief @ rows * weights
            return joint / joint.sum(), jnp.log(joint.sum())

        weights = jnp.exp(dist.Normal(means, noise).log_prob(y[:, None]))
        factor("y", jax.lax.scan(forward, jnp.full(3, 1 / 3), weights)[1].sum())

    return Case(model)


def two_roots() -> Case:
    """A reading that two values explain, with unlike masses and no symmetry."""
    y = np.random.default_rng(6).normal(3, 0.6, 15)

    def model() -> None:
        x = sample("x", dist.Normal(0.2, 1.2))
        sample("followers", dist.Normal(x / 2).expand([6]))
        sample("y", dist.Normal(x * (x - 0.3), 0.6), obs=y)

    x = midpoints(-4, 4, 20_000)
    logs = stats.norm.logpdf(x, 0.2, 1.2) + stats.norm.logpdf(
        y.mean(), x * (x - 0.3), 0.6 / 15**0.5
    )
    return Case(model, lambda: from_grid(logs, x=x))


def breast_cancer() -> Case:
    """A logistic regression on the 30 collinear features of Wolberg, Street and Mangasarian."""
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    X = (data.data - data.data.mean(0)) / data.data.std(0)

    def model() -> None:
        logits = sample("intercept", dist.Normal(0, 2)) + X @ sample(
            "beta", dist.Normal().expand([30])
        )
        sample("benign", dist.Bernoulli(logits=logits), obs=data.target)

    return Case(model)


CASES: dict[str, Callable[[], Case]] = {
    make.__name__: make
    for make in (
        local_level,
        drifting_trend,
        sum_to_zero,
        bare_funnel,
        bounded_effects,
        rare_words,
        hidden_markov,
        two_roots,
        breast_cancer,
    )
}
