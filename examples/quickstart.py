"""ILA and NUTS side by side, on a linear regression of scikit-learn's diabetes data.

The data are from Efron, Hastie, Johnstone and Tibshirani. The features keep their raw units, and
several are collinear, which slows NUTS down.
"""

import argparse
import time
from pathlib import Path

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from matplotlib.figure import Figure
from numpyro.infer import MCMC, NUTS
from sklearn.datasets import load_diabetes

from numpyro_ila import ILA, diagnose


def model(X: np.ndarray, y: np.ndarray) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, 500))
    sigma = numpyro.sample("sigma", dist.HalfNormal(100))
    with numpyro.plate("feature", X.shape[1]):
        beta = numpyro.sample("beta", dist.Normal(0, 50))
    with numpyro.plate("patient", len(y)):
        numpyro.sample("progression", dist.Normal(intercept + X @ beta, sigma), obs=y)


def plot(runs: dict[str, MCMC], features: list[str], sds: np.ndarray, file: Path) -> None:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for shift, (name, mcmc) in zip((-0.17, 0.17), runs.items(), strict=True):
        low, middle, high = np.quantile(sds * mcmc.get_samples()["beta"], [0.05, 0.5, 0.95], axis=0)
        rows = np.arange(len(features)) + shift
        axes.errorbar(middle, rows, xerr=[middle - low, high - middle], fmt=".", label=name)
    axes.set_yticks(range(len(features)), features)
    axes.set_xlabel("effect of one sd of the feature: median and 90% interval")
    axes.legend()
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--output", type=Path, default=Path("output/quickstart.png"))
    file = options.parse_args().output
    data = load_diabetes(scaled=False)

    runs, lines = {}, []
    for kernel, field in ((ILA, "num_grad_evals"), (NUTS, "num_steps")):
        start = time.perf_counter()
        mcmc = MCMC(
            kernel(model),
            num_warmup=1000,
            num_samples=1000,
            num_chains=4,
            chain_method="sequential",
        )
        mcmc.run(jax.random.key(0), data.data, data.target, extra_fields=(field,))
        grads = int(mcmc.get_extra_fields()[field].sum())
        seconds = time.perf_counter() - start
        summary = arviz.summary(arviz.from_numpyro(mcmc), round_to=2)
        print(f"\n{kernel.__name__}, first five parameters:\n{summary.head().to_string()}\n")
        ess = summary[["ess_bulk", "ess_tail"]].to_numpy(float).min()
        lines.append(
            f"{kernel.__name__:4}: {seconds:4.1f} s, least ESS {ess:,.0f}, "
            f"{grads / ess:.1f} gradients per effective draw"
        )
        runs[kernel.__name__] = mcmc

    adjusted = runs["ILA"].last_state.adapt_state.adjusted.any()
    step = "exact trajectories" if adjusted else "the paper's own step, with no Metropolis test"
    print(*lines, f"ILA ran {step}.", diagnose(runs["ILA"]), sep="\n")
    plot(runs, list(data.feature_names), data.data.std(0), file)
    print(f"Wrote {file}")


if __name__ == "__main__":
    main()
