"""ILA and NUTS side by side, on a logistic regression of scikit-learn's breast cancer data.

The data are the Wisconsin Diagnostic Breast Cancer set, by Wolberg, Street and Mangasarian.
Its 30 features are strongly correlated, which slows NUTS down.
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
from sklearn.datasets import load_breast_cancer

from numpyro_ila import ILA, diagnose


def model(X: np.ndarray, y: np.ndarray) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, 2))
    with numpyro.plate("feature", X.shape[1]):
        beta = numpyro.sample("beta", dist.Normal(0, 1))
    with numpyro.plate("patient", len(y)):
        numpyro.sample("benign", dist.Bernoulli(logits=intercept + X @ beta), obs=y)


def plot(runs: dict[str, MCMC], features: list[str], file: Path) -> None:
    figure = Figure(figsize=(7, 8), layout="constrained")
    axes = figure.subplots()
    for shift, (name, mcmc) in zip((-0.17, 0.17), runs.items(), strict=True):
        low, middle, high = np.quantile(mcmc.get_samples()["beta"], [0.05, 0.5, 0.95], axis=0)
        rows = np.arange(len(features)) + shift
        axes.errorbar(middle, rows, xerr=[middle - low, high - middle], fmt=".", label=name)
    axes.set_yticks(range(len(features)), features)
    axes.set_xlabel("coefficient: median and 90% interval")
    axes.legend()
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--output", type=Path, default=Path("output/quickstart.png"))
    file = options.parse_args().output
    data = load_breast_cancer()
    X = (data.data - data.data.mean(0)) / data.data.std(0)

    runs, lines = {}, []
    for kernel, field in ((ILA, "num_grad_evals"), (NUTS, "num_steps")):
        start = time.perf_counter()
        mcmc = MCMC(
            kernel(model), num_warmup=500, num_samples=1000, num_chains=4, chain_method="sequential"
        )
        mcmc.run(jax.random.key(0), X, data.target, extra_fields=(field,))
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

    print(*lines, diagnose(runs["ILA"]), sep="\n")
    plot(runs, list(data.feature_names), file)
    print(f"Wrote {file}")


if __name__ == "__main__":
    main()
