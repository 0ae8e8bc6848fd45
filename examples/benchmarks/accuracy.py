"""ILA(model) in the usual fit: four sequential chains of 1,000 draws after 1,000 of warm-up.

Each posterior gets a new process, and its first fit is timed.
"""

import argparse
import time
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.infer import NUTS

from examples.benchmarks.field import non_centred
from examples.benchmarks.isolation import in_new_processes, measured
from examples.benchmarks.metrics import table_head, table_row
from examples.benchmarks.posteriors import COST_TARGETS, NAMES, USUAL, accuracy_target, load
from examples.benchmarks.reference import reference_summary
from examples.benchmarks.runner import Result, exit_on_bad_data, judge, parser, run, usual_mcmc
from numpyro_ila import ILA, diagnose


def _cells(runs: list[Result], target: tuple[float, ...]) -> list[str]:
    errors = np.array([result.errors for result in runs])
    return [
        ", ".join(f"{error:.2f}" for error in errors.max(0)),
        f"{np.all(errors <= target, axis=1).sum()}/{len(runs)}",
        ", ".join(
            f"{result.cost:,.1f}" if result.cost < 100 else f"{result.cost:,.0f}" for result in runs
        ),
    ]


def _row(name: str, args: argparse.Namespace) -> list[Any]:
    numpyro.enable_x64(not args.float32)
    (model, data), reference = load(name, args.data), reference_summary(name, args.data, args.cache)
    kernel = (
        ILA(model)
        if args.sampler == "ILA"
        else NUTS(model if args.sampler == "NUTS" else non_centred(model))
    )
    mcmc, usual, longer, passed, exact = usual_mcmc(kernel, args.chains), [], [], 0, 0
    for seed in range(args.seeds):
        mcmc.post_warmup_state = None
        fit, usage = measured(partial(run, mcmc, jax.random.key(seed), *data))
        usual.append(judge(*fit, reference))
        start = time.perf_counter()
        if args.sampler == "ILA":
            passed += diagnose(mcmc).ok
            exact += int(mcmc.last_state.adapt_state.adjusted.sum())
        if seed == 0:
            clock = [usage.seconds, usual[0].ess / usage.seconds, time.perf_counter() - start]
        parts = [fit]
        for _ in range(4 * args.longer):
            mcmc.post_warmup_state = mcmc.last_state
            parts.append(run(mcmc, mcmc.last_state.rng_key, *data))
        draws = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *(part[0] for part in parts))
        longer.append(judge(draws, sum(part[1] for part in parts), reference))
    cells = [name, *_cells(usual, USUAL), f"{clock[0]:.0f}", f"{clock[1]:.3g}"]
    if args.sampler == "ILA":
        share = f"{exact}/{args.chains * args.seeds}"
        cells += [str(COST_TARGETS[name]), f"{passed}/{args.seeds}", share, f"{clock[2]:.1f}"]
    return cells + (_cells(longer, accuracy_target(name)) if args.longer else [])


def main() -> None:
    options = parser(__doc__, NAMES)
    options.add_argument("--sampler", choices=("ILA", "NUTS", "NUTS non-centred"), default="ILA")
    options.add_argument("--chains", type=int, default=4)
    options.add_argument("--longer", action="store_true", help="go on to 5,000 draws")
    options.add_argument("--float32", action="store_true")
    args = options.parse_args()
    titles = ["posterior", "errors", "accurate", "cost", "seconds", "ESS / s"]
    titles += ["cost target", "ok", "adjusted", "diagnose, s"] * (args.sampler == "ILA")
    print(table_head(titles + ["errors at 5,000", "accurate", "cost"] * args.longer))
    for row in in_new_processes(((_row, name, args) for name in args.only), args.per_core):
        print(table_row(row), flush=True)


if __name__ == "__main__":
    exit_on_bad_data(main)
