"""What the benchmark commands share: their options, and judged runs."""

import argparse
import contextlib
import io
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.infer import MCMC

from examples.benchmarks.metrics import Summary, least_ess, worst_errors
from examples.benchmarks.reference import Draws
from examples.musk_data import DataError
from numpyro_ila import ILA

PRECISIONS = ("float64", "float32")


class Result(NamedTuple):
    errors: np.ndarray
    #: Gradients per effective draw, after warm-up.
    cost: float
    ess: float


def parser(description: str | None, names: Sequence[str]) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "--data", type=Path, required=True, help="folder with posteriordb/, musk/ and mixed/"
    )
    options.add_argument(
        "--cache", type=Path, default=Path("output/references"), help="folder for references"
    )
    options.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--per-core", action="store_true", help="run one fit on each core")
    return options


def exit_on_bad_data(main: Callable[[], None]) -> None:
    try:
        main()
    except DataError as error:
        sys.exit(str(error))


def usual_mcmc(kernel: Any, num_chains: int = 4, num_samples: int = 1000, **options: Any) -> MCMC:
    """Sequential chains after 1,000 of warm-up. With the progress bar, they compile only once."""
    mcmc = MCMC(
        kernel,
        num_warmup=1000,
        num_samples=num_samples,
        num_chains=num_chains,
        chain_method="sequential",
        **options,
    )
    mcmc.progress_bar = True
    return mcmc


def run(mcmc: MCMC, key: Array, *args: Any, **options: Any) -> tuple[Draws, float]:
    """The draws by chain, and the gradients behind them. The bar is drawn, but not shown."""
    field = "num_grad_evals" if isinstance(mcmc.sampler, ILA) else "num_steps"
    with contextlib.redirect_stderr(io.StringIO()):
        mcmc.run(key, *args, extra_fields=(field,), **options)
    return jax.device_get(mcmc.get_samples(True)), float(mcmc.get_extra_fields()[field].sum())


def judge(draws: Draws, num_grads: float, reference: Summary) -> Result:
    ess = least_ess({site: x for site, x in draws.items() if not site.endswith("_decentered")})
    return Result(worst_errors(draws, reference), num_grads / ess, ess)
