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
from examples.benchmarks.metrics import least_ess
from examples.benchmarks.models import flat
from examples.benchmarks.runner import run, run_cases
from numpyro_ila import ILA


def _fit(kernel: Any, count: int) -> tuple[dict[str, np.ndarray], str]:
    mcmc = MCMC(kernel, num_warmup=count, num_samples=count, progress_bar=False)
    (draws, num_grads), usage = measured(lambda: run(mcmc, jax.random.key(0)))
    # The least of 100,000 noisy estimates says little, so large sites are thinned to 100 entries.
    flattened = {site: x.reshape(1, count, -1) for site, x in draws.items()}
    ess = least_ess({site: x[..., :: -(-x.shape[2] // 100)] for site, x in flattened.items()})
    return {site: x[0] for site, x in draws.items()}, (
        f"{usage.seconds:.0f} s, {usage.peak_mib:,.0f} MiB, {num_grads / count:.1f} gradients a "
        f"draw, {num_grads / ess:.1f} per effective draw, {ess / usage.seconds:.2f} ESS / s"
    )


def _gaussian_report(model: Callable[[], None], sds: np.ndarray) -> str:
    draws, report = _fit(ILA(model), 300)
    ratios = draws["x"].std(0, ddof=1) / sds
    return (
        f"{report}. sd / exact: mean {ratios.mean():.3f}, scatter {ratios.std():.3f} "
        f"(independent draws: {(2 * 299) ** -0.5:.3f}), "
        f"range {ratios.min():.2f} to {ratios.max():.2f}"
    )


def walk(length: int) -> str:
    """Steps of sd 0.02 under unit noise. The exact sds are from Kalman's smoother."""
    numpyro.enable_x64()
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


def lattice(side: int) -> str:
    """Neighbours differ by sd 0.1, under unit noise. The cosine transform gives the exact sds."""
    numpyro.enable_x64()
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


def groups(sampler: str, count: int = 20_000) -> str:
    """Five binary rows in each group. The effects are integrated out for the exact answer."""
    numpyro.enable_x64()
    rng, group = np.random.default_rng(0), np.repeat(np.arange(count), 5)
    y = rng.binomial(1, special.expit(rng.normal(-0.3, 1, count)[group]))

    def model() -> None:
        mu, tau = numpyro.sample("mu", dist.Normal(0, 2)), numpyro.sample("tau", dist.HalfNormal(1))
        effect = jnp.asarray(numpyro.sample("effect", dist.Normal(mu, tau).expand([count])))
        numpyro.sample("y", dist.Bernoulli(logits=effect[group]), obs=y)

    draws, report = _fit({"ILA": ILA, "NUTS": NUTS}[sampler](model), 1000)
    nodes, weights = special.roots_hermitenorm(60)
    mu, tau = np.meshgrid(np.linspace(-0.4, -0.2, 200), np.linspace(0.85, 1.15, 200))
    p, k = special.expit(mu[..., None] + tau[..., None] * nodes)[..., None, :], np.c_[:6]
    logs = np.log((p**k * (1 - p) ** (5 - k)) @ weights) @ np.bincount(y.reshape(-1, 5).sum(1))
    mass = special.softmax(logs - mu**2 / 8 - tau**2 / 2)
    for site, grid in (("mu", mu), ("tau", tau)):
        mean = np.sum(mass * grid)
        sd = np.sum(mass * (grid - mean) ** 2) ** 0.5
        errors = (draws[site].mean() - mean) / sd, draws[site].std() / sd - 1
        report += f". {site}: mean off by {errors[0]:.2f} sd, sd by {errors[1]:.2f}"
    return report


def main() -> None:
    cases: dict[str, tuple[Any, ...]] = {
        "walk_10000": (walk, 10_000),
        "walk_100000": (walk, 100_000),
        "lattice": (lattice, 200),
        "groups": (groups, "ILA"),
        "groups_nuts": (groups, "NUTS"),
    }
    run_cases(__doc__, cases)


if __name__ == "__main__":
    main()
