"""Check the standard error of ``log_marginal_likelihood`` on models where the answer is known."""

import argparse
import warnings

import jax
import numpy as np

import numpyro_ila
from examples.benchmarks.metrics import table
from examples.benchmarks.normalised import KNOWN


def _row(name: str, errors: np.ndarray, is_ok: np.ndarray) -> list[object]:
    worst = np.abs(errors[is_ok]).max(initial=0)
    covered = np.sum(np.abs(errors) < 1.96)
    return [name, errors.size, covered, f"{errors.std():.2f}", is_ok.sum(), f"{worst:.1f}"]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--seeds", type=int, default=10, help="for each model and precision")
    options.add_argument("--only", nargs="+", choices=KNOWN, default=list(KNOWN))
    args = options.parse_args()
    # The table counts the problems.
    warnings.simplefilter("ignore", numpyro_ila.SamplingWarning)
    results = {}
    for name in args.only:
        runs = []
        for seed in range(2 * args.seeds):
            model, data, exact = KNOWN[name](seed)
            with jax.enable_x64(seed >= args.seeds):
                result = numpyro_ila.sample(
                    model, data, random_seed=seed, log_marginal_likelihood=True
                )
            found = numpyro_ila.log_marginal_likelihood(result)
            runs.append(((found.estimate - exact) / found.standard_error, found.ok))
        results[name] = np.array(runs)
    results["all"] = np.concatenate(list(results.values()))
    titles = ["model", "runs", "within 1.96 errors", "sd in errors", "ok", "worst if ok, in errors"]
    print(table(titles, [_row(name, x[:, 0], x[:, 1] > 0) for name, x in results.items()]))


if __name__ == "__main__":
    main()
