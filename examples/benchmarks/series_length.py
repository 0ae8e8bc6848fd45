"""Fit a level, a season and a regression at three lengths, each in a new process on one core."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_ila
from examples.benchmarks.isolation import in_new_process, measured
from examples.benchmarks.metrics import figure, table


def _season(first: jax.Array, shocks: jax.Array) -> jax.Array:
    def step(last: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
        new = shock - last.sum()
        return jnp.append(new, last[:-1]), new

    return jax.lax.scan(step, first, shocks)[1]


def model(x: np.ndarray, y: np.ndarray) -> None:
    sds = numpyro.sample("sds", dist.HalfNormal().expand([3]))
    level = numpyro.sample("level", dist.GaussianRandomWalk(sds[0], y.size))
    first = numpyro.sample("first", dist.Normal().expand([3]))
    season = _season(first, sds[1] * numpyro.sample("shocks", dist.Normal().expand([y.size])))
    mean = level + season + numpyro.sample("beta", dist.Normal()) * x
    numpyro.sample("y", dist.Normal(mean, sds[2]), obs=y)


def _row(length: int) -> list[str]:
    numpyro.enable_x64()
    x, steps, shocks, noise = np.random.default_rng(0).normal(size=(4, length))
    y = np.cumsum(0.2 * steps) + _season(jnp.ones(3), jnp.asarray(0.1 * shocks)) + x + 0.5 * noise
    options = {"chains": 2, "draws": 800, "cores": 1, "random_seed": 0}
    result, usage = measured(lambda: numpyro_ila.sample(model, (x, np.asarray(y)), **options))  # type: ignore[arg-type]
    ess = numpyro.diagnostics.effective_sample_size(result.posterior["sds"].values).min()
    cost = float(result.sample_stats["n_gradients"].sum() / ess)
    numbers = length, usage.seconds, usage.peak_mib, cost
    return [*map(figure, numbers), "ok" if numpyro_ila.diagnose(result).ok else "flagged"]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("lengths", nargs="*", type=int, default=[200, 2000, 20_000])
    rows = [in_new_process(_row, length) for length in options.parse_args().lengths]
    print(table(["Steps", "Seconds", "Peak MiB", "Cost", "Diagnosis"], rows))


if __name__ == "__main__":
    main()
