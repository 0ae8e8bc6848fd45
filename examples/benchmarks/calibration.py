"""Does diagnose flag every run that misses the looser accuracy targets?"""

import jax
import numpy as np
import numpyro

from examples.benchmarks.metrics import table_head, table_row
from examples.benchmarks.posteriors import LOOSE, NEAR_GAUSSIAN
from examples.benchmarks.runner import exit_on_bad_data, judge, parser
from examples.benchmarks.traps import TRAPS, Trap, load_trap


def main() -> None:
    cases = {**TRAPS, **{name: Trap(name, {}) for name in NEAR_GAUSSIAN}}
    options = parser(__doc__, list(cases))
    options.add_argument("--draws", type=int, default=5000, help="draws a chain")
    args = options.parse_args()
    numpyro.enable_x64()
    print(table_head(["case", "worst errors", "wrong", "flagged", "wrong but ok", "problems"]))
    for name in args.only:
        # NumPyro keeps each compiled loop, and a hundred use up a process's memory mappings.
        jax.clear_caches()
        posterior, reference = load_trap(cases[name].target, args.data, args.cache)
        runs = [
            judge(posterior, reference, seed, args.draws, **cases[name].options)
            for seed in range(args.seeds)
        ]
        errors = np.array([run.errors for run in runs])
        wrong, ok = ~np.all(errors <= LOOSE, axis=1), np.array([run.report.ok for run in runs])
        kinds = dict.fromkeys(problem.kind for run in runs for problem in run.report.problems)
        worst = ", ".join(f"{error:.2f}" for error in errors.max(0))
        cells = [name, worst, wrong.sum(), (~ok).sum(), (wrong & ok).sum(), ", ".join(kinds)]
        print(table_row(cells), flush=True)


if __name__ == "__main__":
    exit_on_bad_data(main)
