"""Time ``numpyro_ila.sample`` and nutpie on Bambi formulas, by the wall clock, on all cores.

Each fit has a new process. It runs first with empty caches, and then again with those that the
first run left: JAX's persistent cache for ILA, and PyTensor's and Numba's for nutpie. The clock
starts once the packages are imported and the model is built.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from examples.benchmarks.metrics import figure, table
from examples.benchmarks.mixed_data import read_columns

#: Each data set's formula and family.
FORMULAS = {
    "sleepstudy": ("y ~ days + (days | subject)", "gaussian"),
    "dillon": ("log(y) ~ condition + (condition | subject) + (condition | item)", "gaussian"),
    "grouseticks": (
        "y ~ C(year) + scale(height) + (1 | location) + (1 | brood) + (1 | chick)",
        "poisson",
    ),
    "egsingle": ("y ~ year + (year | child) + (year | school)", "gaussian"),
    "verbagg": ("y ~ anger + male + situation + mode + (mode | subject) + (1 | item)", "bernoulli"),
}


def _fit(data: Path, name: str, sampler: str, seed: int) -> dict[str, Any]:
    import arviz
    import bambi
    import nutpie  # noqa: F401
    import pandas

    import numpyro_ila

    formula, family = FORMULAS[name]
    frame = pandas.DataFrame(read_columns(data, name))
    model = bambi.Model(formula, frame, family=family, center_predictors=False)
    model.build()
    began = time.perf_counter()
    if sampler == "ILA":
        result = numpyro_ila.sample(model, random_seed=seed)
    else:
        result = model.fit(inference_method="nutpie", chains=4, random_seed=seed, progressbar=False)
    seconds = time.perf_counter() - began
    variables = result.posterior.data_vars
    names = [k for k, x in variables.items() if not any("__factor_dim" in dim for dim in x.dims)]
    ess = arviz.ess(result, var_names=names, method="bulk")
    return {"seconds": seconds, "ess": min(float(np.min(ess[name].values)) for name in names)}


def _cold_and_warm(data: Path, name: str, sampler: str, seed: int) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as cache:
        settings = {
            "JAX_COMPILATION_CACHE_DIR": f"{cache}/jax",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "NUMBA_CACHE_DIR": f"{cache}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
        }
        runs = []
        for own_seed in (seed, seed + 1):
            command = [sys.executable, "-m", __spec__.name, f"--data={data}", f"--seed={own_seed}"]
            command += ["--only", name, "--here", sampler]
            done = subprocess.run(
                command, env=os.environ | settings, capture_output=True, text=True
            )
            if done.returncode:
                sys.exit(done.stderr)
            runs.append(json.loads(done.stdout.splitlines()[-1]))
        return runs


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--data", type=Path, required=True, help="folder with mixed/")
    options.add_argument("--only", nargs="+", choices=FORMULAS, default=list(FORMULAS))
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--here", choices=["ILA", "nutpie"], help="make one fit in this process")
    args = options.parse_args()
    if args.here:
        print(json.dumps(_fit(args.data, args.only[0], args.here, args.seed)))
        return
    rows = []
    for name in args.only:
        ours, theirs = (
            _cold_and_warm(args.data, name, who, args.seed) for who in ("ILA", "nutpie")
        )
        for cache, ila, peer in zip(("cold", "warm"), ours, theirs, strict=True):
            ratio = ila["ess"] / ila["seconds"] / (peer["ess"] / peer["seconds"])
            numbers = ila["seconds"], ila["ess"], peer["seconds"], peer["ess"], ratio
            rows.append([name, cache, *map(figure, numbers)])
            print(*rows[-1], file=sys.stderr)
    titles = ["formula", "caches", "ILA, s", "its ESS", "nutpie, s", "its ESS", "ratio of ESS / s"]
    print(table(titles, rows))


if __name__ == "__main__":
    main()
