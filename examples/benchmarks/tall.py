"""Regressions with d = 50 on very many simulated rows, one feature being 1 in only 15 of them."""

import time
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import HMCECS, MCMC, NUTS, init_to_value
from scipy.special import expit, softmax

from examples.benchmarks.isolation import measured, peak_mib
from examples.benchmarks.metrics import (
    Summary,
    figure,
    least_ess,
    listed,
    summarise,
    table,
    worst_errors,
)
from examples.benchmarks.store import Job, Row, Setting, Store
from numpyro_ila import ILA, diagnose

DIM, BATCH, PRIOR_SD = 50, 1000, 2.0


def model(family: str, batch: int | None, X: Array, y: Array) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, PRIOR_SD).expand([DIM]).to_event())
    with numpyro.plate("row", len(y), subsample_size=batch):
        eta = numpyro.subsample(X, event_dim=1) @ beta
        fn = (
            dist.Bernoulli(logits=eta) if family == "logistic" else dist.Poisson(jax.numpy.exp(eta))
        )
        numpyro.sample("y", fn, obs=numpyro.subsample(y, event_dim=0))


def simulate(family: str, rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, DIM))
    X[:, 0], X[:, -1] = 1, 0
    X[rng.choice(rows, 15, replace=False), -1] = 1
    eta = X @ rng.normal(0, 0.1, DIM)
    return X, rng.binomial(1, expit(eta)) if family == "logistic" else rng.poisson(np.exp(eta))


def reference(family: str, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, Summary]:
    """The mode and a summary, from all rows. The common features are Gaussian to O(n^-½), and
    the rare one's marginal comes from a grid, given the others at their mode."""
    beta, logistic = np.zeros(DIM), family == "logistic"
    for _ in range(9):
        mean = expit(X @ beta) if logistic else np.exp(X @ beta)
        hessian = X.T * (mean * (1 - logistic * mean)) @ X + np.eye(DIM) / PRIOR_SD**2
        beta += np.linalg.solve(hessian, X.T @ (y - mean) - beta / PRIOR_SD**2)
    rng, grid, rare = np.random.default_rng(1), np.linspace(-8, 8, 16_001), X[:, -1] == 1
    draws = rng.multivariate_normal(beta, np.linalg.inv(hessian), 200_000)
    eta = X[rare, :-1] @ beta[:-1] + grid[:, None]
    logs = eta @ y[rare] - (np.logaddexp(0, eta) if logistic else np.exp(eta)).sum(1)
    draws[:, -1] = rng.choice(grid, len(draws), p=softmax(logs - grid**2 / 2 / PRIOR_SD**2))
    return beta, summarise({"beta": draws})


def fit(family: str, sampler: str) -> Row:
    """Four vectorized chains of 1,000 + 1,000 on a million rows. HMCECS is handed the mode."""
    X, y = simulate(family, 10**6)
    (mode, exact), data = reference(family, X, y), jax.device_put((X, y))
    subsampled, options = (
        partial(model, family, BATCH),
        {"progress_bar": False, "jit_model_args": True},
    )
    kernel: Any = ILA(subsampled)
    if sampler == "HMCECS":
        inner = NUTS(subsampled, init_strategy=init_to_value(values={"beta": mode}))
        kernel = HMCECS(inner, num_blocks=100, proxy=HMCECS.taylor_proxy({"beta": mode}))
    method, chains = ("vectorized", 4) if sampler == "ILA" else ("sequential", 1)
    mcmc = MCMC(
        kernel, num_warmup=1000, num_samples=1000, num_chains=chains, chain_method=method, **options
    )

    def draws() -> Any:
        mcmc.run(jax.random.key(0), *data)
        return mcmc.get_samples(True)

    found, usage = measured(draws)
    row = usage._asdict() | {"chains": chains, "ess": least_ess(found)}
    row["errors"] = worst_errors(found, exact)
    if sampler == "HMCECS":
        return row
    row["ok"] = diagnose(mcmc).ok
    mcmc.post_warmup_state, mcmc.num_samples = mcmc.last_state, 5000
    return row | {"longer": worst_errors(draws(), exact)}


def growth(rows: int) -> Row:
    """The time of a compiled set-up and of a step."""
    data = jax.device_put(simulate("logistic", rows))
    for _ in range(2):
        kernel, start = ILA(partial(model, "logistic", BATCH)), time.perf_counter()
        state = jax.block_until_ready(kernel.init(jax.random.key(0), 0, None, data))
        setup = time.perf_counter() - start

    def steps(state: Any, data: Any) -> Any:
        return jax.lax.fori_loop(0, 5000, lambda _, s: kernel.sample(s, data, {}), state)

    compiled = jax.jit(steps).lower(state, data).compile()
    return {"setup": setup, "step_ms": measured(partial(compiled, state, data))[1].seconds / 5}


def memory(jit_model_args: bool) -> Row:
    """All of a million rows, without subsampling, for 20 + 20 draws."""
    jax.block_until_ready(jax.jit(jax.numpy.exp)(1.0))
    baseline = peak_mib()
    X, y = jax.block_until_ready(jax.device_put(simulate("logistic", 10**6)))
    kernel = ILA(partial(model, "logistic", None))
    mcmc = MCMC(
        kernel, num_warmup=20, num_samples=20, progress_bar=False, jit_model_args=jit_model_args
    )
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", UserWarning)
        usage = measured(lambda: (mcmc.run(jax.random.key(0), X, y), mcmc.get_samples()))[1]
    times = (usage.peak_mib - baseline) * 2**20 / (X.nbytes + y.nbytes)
    return {"times": times, "warned": bool(warned)}


def tables(store: Store, _: Setting) -> dict[str, str]:
    families, sizes, flags = ("logistic", "Poisson"), (10**5, 10**6, 3 * 10**6), (True, False)
    jobs = [Job(fit, (family, s), s == "ILA") for family in families for s in ("ILA", "HMCECS")]
    fits = [
        [
            *job.args,
            row["chains"],
            figure(row["seconds"]),
            figure(row["ess"] / row["seconds"]),
            listed(row["errors"]),
            listed(row.get("longer", [])),
        ]
        for job, row in zip(jobs, store.measure(jobs), strict=True)
    ]
    times = zip(sizes, store.measure([Job(growth, (rows,)) for rows in sizes]), strict=True)
    peaks = zip(flags, store.measure([Job(memory, (flag,)) for flag in flags]), strict=True)
    return {
        "tall": table(
            ["model", "sampler", "chains", "seconds", "ESS / s", "errors", "at 5,000 draws"], fits
        ),
        "growth": table(
            ["rows", "set-up once compiled, s", "a step, ms"],
            ([f"{n:,}", figure(row["setup"]), figure(row["step_ms"])] for n, row in times),
        ),
        "memory": table(
            ["`jit_model_args`", "peak memory / data", "warned"],
            ([flag, figure(row["times"]), "yes" if row["warned"] else "no"] for flag, row in peaks),
        ),
    }
