"""Large correlated fields and many group effects, in float64. All data are simulated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import fft, special

from examples.benchmarks.isolation import measured
from examples.benchmarks.metrics import figure, least_ess, listed, table
from examples.benchmarks.models import flat
from examples.benchmarks.runner import run
from examples.benchmarks.store import Job, Row, Setting, Store
from numpyro_ila import ILA


def _fit(kernel: Any, count: int) -> tuple[dict[str, np.ndarray], Row]:
    mcmc = MCMC(kernel, num_warmup=count, num_samples=count, progress_bar=False)
    (draws, num_grads), usage = measured(lambda: run(mcmc, jax.random.key(0)))
    # The least of 100,000 noisy estimates says little, so large sites are thinned to 100 entries.
    flattened = {site: x.reshape(1, count, -1) for site, x in draws.items()}
    ess = least_ess({site: x[..., :: -(-x.shape[2] // 100)] for site, x in flattened.items()})
    found = usage._asdict() | {"ess": ess, "cost": num_grads / ess}
    return {site: x[0] for site, x in draws.items()}, found


def _gaussian_report(model: Callable[[], None], sds: np.ndarray) -> Row:
    draws, found = _fit(ILA(model), 300)
    ratios = draws["x"].std(0, ddof=1) / sds
    return found | {"mean": ratios.mean(), "scatter": ratios.std()}


def walk(length: int) -> Row:
    """Steps of sd 0.02 under unit noise. The exact sds are from Kalman's smoother."""
    rng, step = np.random.default_rng(0), 0.02**2
    y = np.cumsum(0.02 * rng.normal(size=length)) + rng.normal(size=length)

    def model() -> None:
        x = numpyro.sample("x", dist.GaussianRandomWalk(0.02, length))
        numpyro.sample("y", dist.Normal(x, 1), obs=y)

    past, future = np.full(length, 1 / step), np.zeros(length)
    for t in range(1, length):
        past[t] = 1 / (1 / (past[t - 1] + 1) + step)
        future[-t - 1] = 1 / (1 / (future[-t] + 1) + step)
    return _gaussian_report(model, (past + future + 1) ** -0.5)


def lattice(side: int) -> Row:
    """Neighbours differ by sd 0.1, under unit noise. The cosine transform gives the exact sds."""
    y = np.random.default_rng(0).normal(size=(side, side))

    def model() -> None:
        x = flat("x", (side, side))
        numpyro.factor("smooth", -50 * sum(jnp.sum(jnp.diff(x, axis=k) ** 2) for k in (0, 1)))
        numpyro.sample("y", dist.Normal(x, 1), obs=y)

    values, weights = (
        2 - 2 * np.cos(np.pi * np.arange(side) / side),
        fft.dct(np.eye(side), norm="ortho") ** 2,
    )
    return _gaussian_report(
        model, np.sqrt(weights @ (1 / (1 + 100 * (values + values[:, None]))) @ weights.T)
    )


def groups(sampler: str, count: int = 20_000) -> Row:
    """Five binary rows in each group. The effects are integrated out for the exact answer."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(count), 5)
    y = rng.binomial(1, special.expit(rng.normal(-0.3, 1, count)[group]))

    def model() -> None:
        mu, tau = numpyro.sample("mu", dist.Normal(0, 2)), numpyro.sample("tau", dist.HalfNormal(1))
        effect = jnp.asarray(numpyro.sample("effect", dist.Normal(mu, tau).expand([count])))
        numpyro.sample("y", dist.Bernoulli(logits=effect[group]), obs=y)

    draws, found = _fit({"ILA": ILA, "NUTS": NUTS}[sampler](model), 1000)
    nodes, weights = special.roots_hermitenorm(60)
    mu, tau = np.meshgrid(np.linspace(-0.4, -0.2, 200), np.linspace(0.85, 1.15, 200))
    p, k = special.expit(mu[..., None] + tau[..., None] * nodes)[..., None, :], np.c_[:6]
    logs = np.log((p**k * (1 - p) ** (5 - k)) @ weights) @ np.bincount(y.reshape(-1, 5).sum(1))
    mass = special.softmax(logs - mu**2 / 8 - tau**2 / 2)
    errors = []
    for site, grid in (("mu", mu), ("tau", tau)):
        mean = np.sum(mass * grid)
        sd = np.sum(mass * (grid - mean) ** 2) ** 0.5
        errors.append([(draws[site].mean() - mean) / sd, draws[site].std() / sd - 1])
    return found | {"errors": np.abs(errors).max(0)}


def tables(store: Store, _: Setting) -> dict[str, str]:
    jobs = {
        "NUTS": Job(groups, ("NUTS",), of_ila=False),
        "ILA": Job(groups, ("ILA",)),
        "A walk of 10,000 steps": Job(walk, (10_000,)),
        "A walk of 100,000 steps": Job(walk, (100_000,)),
        "A 200 × 200 lattice": Job(lattice, (200,)),
    }
    fields, effects = [], []
    for name, row in zip(jobs, store.measure(list(jobs.values())), strict=True):
        cells = [name, *(figure(row[key]) for key in ("seconds", "peak_mib", "cost"))]
        if "errors" in row:
            effects.append([*cells, figure(row["ess"] / row["seconds"]), listed(row["errors"])])
        else:
            fields.append([*cells, f"{row['mean']:.3f}", f"{row['scatter']:.3f}"])
    usage = ["seconds", "MiB", "cost"]
    return {
        "fields": table(["target", *usage, "sd / exact: mean", "scatter"], fields),
        "groups": table(["sampler", *usage, "ESS / s", "errors of mean and sd"], effects[::-1]),
    }
