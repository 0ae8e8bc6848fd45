"""Many parameters, and the overhead of a step. All data are simulated."""

import argparse
import time
from functools import partial

import jax
import jaxopt
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy
from scipy.special import expit

from examples.benchmarks import models
from examples.benchmarks.isolation import Usage, in_new_process, measured, peak_mib
from examples.benchmarks.metrics import least_ess, summarise, worst_errors
from examples.benchmarks.posteriors import simulate_logistic
from numpyro_ila import ILA, diagnose


def _describe(usage: Usage) -> str:
    return f"{usage.seconds:.1f} s, peak {usage.peak_mib:,.0f} MiB"


def _fit(mcmc: MCMC, *args: object) -> dict[str, Array]:
    mcmc.run(jax.random.key(0), *args)
    return mcmc.get_samples(group_by_chain=True)


def gaussians() -> str:
    """100,000 independent parameters on scales from 0.01 to 100."""
    numpyro.enable_x64()
    sds = np.geomspace(0.01, 100, 100_000)
    kernel = ILA(lambda: numpyro.sample("x", dist.Normal(0, sds)))
    mcmc = MCMC(kernel, num_warmup=300, num_samples=300, progress_bar=False)
    draws, usage = measured(partial(_fit, mcmc))
    ratios = np.std(np.asarray(draws["x"][0]), axis=0, ddof=1) / sds
    kinds = [problem.kind for problem in diagnose(mcmc).problems]
    return (
        f"{_describe(usage)} ({peak_mib():,.0f} with diagnose, which reports {kinds}). "
        f"sd / true sd: mean {ratios.mean():.3f}, spread {ratios.std():.3f} "
        f"(independent draws give {(2 * 299) ** -0.5:.3f})"
    )


def _wide_data() -> tuple[np.ndarray, np.ndarray]:
    rows, dim, rng = 500, 5000, np.random.default_rng(0)
    factors = rng.standard_normal((rows, 5)) @ rng.standard_normal((5, dim))
    X = (2 * factors + rng.standard_normal((rows, dim))) / np.sqrt(dim)
    return X, rng.binomial(1, expit(X @ rng.standard_normal(dim)))


def _wide_speed(sampler: str) -> str:
    numpyro.enable_x64()
    kernel = {"ILA": ILA, "NUTS": NUTS}[sampler](models.logistic)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
    draws, usage = measured(partial(_fit, mcmc, *_wide_data()))
    return f"{sampler}: {_describe(usage)}, {least_ess(draws) / usage.seconds:.2f} ESS / s"


def _wide_accuracy() -> str:
    """The data see only X's row space. NUTS samples that, and the rest is the prior."""
    numpyro.enable_x64()
    X, y = _wide_data()
    basis = np.linalg.svd(X, full_matrices=False)[2]
    run = partial(MCMC, num_warmup=1000, num_samples=20_000, progress_bar=False)
    seen = np.asarray(_fit(run(NUTS(models.logistic)), X @ basis.T, y)["beta"][0])
    exact = np.random.default_rng(1).standard_normal((len(seen), X.shape[1]))
    exact += (seen - exact @ basis.T) @ basis
    mcmc = run(ILA(models.logistic))
    found = np.asarray(_fit(mcmc, X, y)["beta"])
    beta = worst_errors({"x": found}, summarise({"x": exact})).round(3)
    logits = worst_errors({"x": found @ X.T}, summarise({"x": exact @ X.T})).round(3)
    return f"worst errors in 20,000 draws: beta {beta}, logits {logits}\n{diagnose(mcmc)}"


def wide() -> str:
    """A logistic regression with d = 5,000, 500 rows and five dominant directions."""
    speeds = [in_new_process(_wide_speed, sampler) for sampler in ("ILA", "NUTS")]
    return "\n".join([*speeds, in_new_process(_wide_accuracy)])


def overhead() -> str:
    """The time of a compiled step on big_logistic over that of its gradients alone."""
    numpyro.enable_x64()
    args = jax.device_put(simulate_logistic(10_000, 100))
    kernel = ILA(models.logistic)
    state = kernel.init(jax.random.key(0), 0, None, args)

    @jax.jit
    def steps(args: tuple[Array, ...]) -> Array:
        end = jax.lax.fori_loop(0, 500, lambda _, s: kernel.sample(s, args, {}), state)
        return end.monitor

    @jax.jit
    def gradients(args: tuple[Array, ...], count: Array) -> Array:
        def body(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            potential = partial(potential_energy, models.logistic, args, {})
            energy, grad = jax.value_and_grad(potential)({"beta": carry[0]})
            return carry[0] - 1e-9 * grad["beta"], carry[1] + energy

        return jax.lax.fori_loop(0, count, body, (state.z["beta"], 0.0))

    count, ratios = int(steps(args).num_grads), []
    jax.block_until_ready(gradients(args, count))
    for _ in range(7):
        times = [time.perf_counter()]
        for run in (partial(steps, args), partial(gradients, args, count)):
            jax.block_until_ready(run())
            times.append(time.perf_counter())
        ratios.append((times[1] - times[0]) / (times[2] - times[1]))
    return f"a step takes {np.median(ratios):.2f} times its {count / 500:.2f} gradients"


def solvers() -> str:
    """Gradients a step of the built-in solver and of jaxopt's L-BFGS, on a logistic regression."""
    numpyro.enable_x64()
    counts = []
    for solver in (None, jaxopt.LBFGS):
        kernel = ILA(models.logistic, solver=solver, adjusted=False)
        mcmc = MCMC(kernel, num_warmup=0, num_samples=1000, progress_bar=False)
        mcmc.run(jax.random.key(0), *simulate_logistic(500, 20), extra_fields=("num_grad_evals",))
        counts.append(mcmc.get_extra_fields()["num_grad_evals"].mean())
    return f"built-in {counts[0]:.1f}, jaxopt {counts[1]:.1f}"


def main() -> None:
    cases = {case.__name__: case for case in (overhead, solvers, gaussians, wide)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    for name in options.parse_args().only:
        print(f"{name}: {in_new_process(cases[name])}", flush=True)


if __name__ == "__main__":
    main()
