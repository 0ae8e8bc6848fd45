"""Does diagnose flag every wrong run, and pass the right ones?"""

import argparse
import copy
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

from examples.benchmarks.advice import NO_REMEDY, advised, following
from examples.benchmarks.field import non_centred
from examples.benchmarks.generator import FAMILIES, simulate
from examples.benchmarks.isolation import in_new_processes
from examples.benchmarks.metrics import (
    Summary,
    listed,
    summarise,
    table_head,
    table_row,
    worst_errors,
)
from examples.benchmarks.posteriors import USUAL
from examples.benchmarks.runner import PRECISIONS, exit_on_bad_data, parser, run, usual_mcmc
from examples.benchmarks.traps import TRAPS, load_trap
from numpyro_ila import ILA, diagnose

Case = tuple[MCMC, tuple[Any, ...], Summary]


def _trap_runs(name: str, args: argparse.Namespace) -> Iterator[Case]:
    with jax.enable_x64():
        posterior, reference = load_trap(TRAPS[name].target, args.data, args.cache)
    kernel = NUTS(posterior.model) if args.nuts else ILA(posterior.model, **TRAPS[name].options)
    # JAX would hand the reference's float64 copies of these arrays to a fit in float32.
    data = copy.deepcopy(posterior.args)
    yield from [(usual_mcmc(kernel), data, summarise(reference))] * args.seeds


def _random_runs(name: str, args: argparse.Namespace) -> Iterator[Case]:
    """The reference is 20,000 draws of careful NUTS on the non-centred form, in float64."""
    careful = NUTS(non_centred(FAMILIES[name]), target_accept_prob=0.95, dense_mass=True)
    nuts = usual_mcmc(careful, 1, 20_000, jit_model_args=True)
    mcmc = usual_mcmc((NUTS if args.nuts else ILA)(FAMILIES[name]), jit_model_args=True)
    for seed in range(args.first_model, args.first_model + args.models):
        with jax.enable_x64():
            draws = run(nuts, jax.random.key(1000), jax.device_put(simulate(seed)))[0]
        exact = {site: x[0] for site, x in draws.items() if not site.endswith("_decentered")}
        yield mcmc, (jax.device_put(simulate(seed)),), summarise(exact, noisy=True)


def _after_advice(problem: str, case: Case, options: dict[str, Any]) -> str:
    if not advised(problem):
        return "says that none will help" if NO_REMEDY in problem.lower() else "none is given"
    mcmc = following(problem, case[0].sampler.model, options)
    errors = worst_errors(run(mcmc, jax.random.key(0), *case[1])[0], case[2])
    return "right" if np.all(errors <= USUAL) else f"wrong: {listed(errors)}"


def _row(name: str, args: argparse.Namespace) -> list[Any]:
    numpyro.enable_x64(args.precision == "float64")
    errors, problems, then = [], [], ""
    for seed, (mcmc, data, exact) in enumerate(
        (_trap_runs if name in TRAPS else _random_runs)(name, args)
    ):
        errors.append(worst_errors(run(mcmc, jax.random.key(seed), *data)[0], exact))
        problems.append([] if args.nuts else diagnose(mcmc).problems)
        if problems[-1] and name in TRAPS and not then:
            then = _after_advice(problems[-1][0], (mcmc, data, exact), TRAPS[name].options)
    wrong, ok = ~np.all(np.array(errors) <= USUAL, axis=1), np.array([not p for p in problems])
    worst = listed(np.max(errors, axis=0))
    first = ", ".join(dict.fromkeys(found[0].kind for found in problems if found))
    counts = wrong.sum(), (wrong & ok).sum(), (~wrong & ~ok).sum()
    return [name, len(ok), worst, *counts, first, then]


def main() -> None:
    options = parser(__doc__, [*TRAPS, *FAMILIES])
    options.add_argument("--models", type=int, default=8, help="random models in each family")
    options.add_argument("--first-model", type=int, default=100, help="the first one's seed")
    options.add_argument("--nuts", action="store_true", help="give NUTS's errors instead")
    options.add_argument("--precision", choices=PRECISIONS, default="float64", help="of the fits")
    args = options.parse_args()
    titles = ["case", "runs", "worst errors", "wrong", "wrong but ok", "right but flagged"]
    print(table_head([*titles, "first problem", "after its advice"]))
    for row in in_new_processes(((_row, name, args) for name in args.only), args.per_core):
        print(table_row(row), flush=True)


if __name__ == "__main__":
    exit_on_bad_data(main)
