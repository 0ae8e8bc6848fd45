"""Accuracy and gradients per effective draw of ILA(model) on the benchmark posteriors."""

import jax
import numpy as np
import numpyro

from examples.benchmarks.metrics import table_head, table_row
from examples.benchmarks.posteriors import COST_TARGETS, NAMES, accuracy_target, load
from examples.benchmarks.reference import reference_draws
from examples.benchmarks.runner import exit_on_bad_data, judge, parser


def main() -> None:
    options = parser(__doc__, NAMES)
    options.add_argument("--float32", action="store_true")
    options.add_argument("--adjusted", action="store_true")
    args = options.parse_args()
    numpyro.enable_x64(not args.float32)
    titles = ["mean", "sd", "quantile", "accurate", "cost", "cost target", "step", "ok"]
    print(table_head(["posterior", *titles]))
    for name in args.only:
        # NumPyro keeps each compiled loop, and a hundred use up a process's memory mappings.
        jax.clear_caches()
        posterior, reference = load(name, args.data), reference_draws(name, args.data, args.cache)
        runs = [judge(posterior, reference, s, adjusted=args.adjusted) for s in range(args.seeds)]
        errors = np.array([run.errors for run in runs])
        steps = np.concatenate([run.step_sizes for run in runs])
        cells = [
            name,
            *(f"{error:.3f}" for error in errors.max(0)),
            f"{np.all(errors <= accuracy_target(name), axis=1).sum()}/{args.seeds}",
            ", ".join(f"{run.cost:.1f}" for run in runs),
            COST_TARGETS[name],
            "–".join(dict.fromkeys(f"{h:.2g}" for h in (steps.min(), steps.max()))),
            f"{sum(run.report.ok for run in runs)}/{args.seeds}",
        ]
        print(table_row(cells), flush=True)


if __name__ == "__main__":
    exit_on_bad_data(main)
