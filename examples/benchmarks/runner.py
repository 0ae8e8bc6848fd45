"""What the benchmark commands share: their options, and one judged run of ILA."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC

from examples.benchmarks.metrics import least_ess, worst_errors
from examples.benchmarks.posteriors import Posterior
from examples.benchmarks.reference import Draws
from examples.musk_data import DataError
from numpyro_ila import ILA, diagnose
from numpyro_ila.diagnostics import Report


class Result(NamedTuple):
    errors: np.ndarray
    #: Gradients per effective draw, after warm-up.
    cost: float
    step_sizes: np.ndarray
    report: Report


def parser(description: str | None, names: Sequence[str]) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "--data", type=Path, required=True, help="folder with posteriordb/ and musk/clean1.data"
    )
    options.add_argument(
        "--cache", type=Path, default=Path("output/references"), help="folder for long NUTS runs"
    )
    options.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    options.add_argument("--seeds", type=int, default=3)
    return options


def exit_on_bad_data(main: Callable[[], None]) -> None:
    try:
        main()
    except DataError as error:
        sys.exit(str(error))


def judge(
    posterior: Posterior, reference: Draws, seed: int, num_samples: int = 5000, **options: Any
) -> Result:
    """Run four chains after 1,000 steps of warm-up, and compare them with the reference."""
    mcmc = MCMC(
        ILA(posterior.model, **options),
        num_warmup=1000,
        num_samples=num_samples,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed), *posterior.args, extra_fields=("num_grad_evals",))
    draws = mcmc.get_samples(group_by_chain=True)
    num_grads = float(mcmc.get_extra_fields()["num_grad_evals"].sum())
    return Result(
        worst_errors(draws, reference),
        num_grads / least_ess(draws),
        np.asarray(mcmc.last_state.adapt_state.step_size),
        diagnose(mcmc),
    )
