"""Time ``numpyro_ila.sample`` and nutpie on the PyMC models of posteriordb, and plot the times.

The models are read from a checkout of the fork twiecki/posteriordb, at 8ba99c7. Each fit has a new
process with empty caches. Its time is the CPU time from the built model to the result, which
includes any compiler that it starts. An interrupted run resumes.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

from examples.benchmarks.metrics import figure, table
from examples.benchmarks.page import PAGE, write_table

SAMPLERS = ("ILA", "nutpie", "low_rank")
#: The ESS and the means are of at most about so many entries of each variable.
_MAX_ENTRIES = 300

Row = dict[str, Any]


def posteriors(clone: Path) -> dict[str, Row]:
    """Return the first posterior of each model that has a PyMC version, by its name."""
    folder, found = clone / "posterior_database", dict[str, Row]()
    for file in sorted(folder.glob("posteriors/*.json")):
        posterior = json.loads(file.read_text())
        if (folder / f"models/pymc/{posterior['model_name']}.py").exists():
            found.setdefault(posterior["model_name"], posterior)
    return found


def build(clone: Path, name: str) -> Any:
    import pymc
    import pytensor

    folder = clone / "posterior_database"
    data_name, _, name = name.rpartition("-")
    data_name = data_name or posteriors(clone)[name]["data_name"]
    with zipfile.ZipFile(folder / f"data/data/{data_name}.json.zip") as archive:
        data = json.loads(archive.read(archive.namelist()[0]))
    names = {"np": np, "pm": pymc, "pt": pytensor.tensor, "pytensor": pytensor}
    exec((folder / f"models/pymc/{name}.py").read_text(), names)
    return names["make_model"]({k: np.array(x) if type(x) is list else x for k, x in data.items()})


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _fit(model: Any, sampler: str, seed: int) -> Row:
    import arviz
    import nutpie

    import numpyro_ila

    began = _cpu_seconds()
    if sampler == "ILA":
        result = numpyro_ila.sample(model, random_seed=seed, cores=1)
    else:
        options = {"adaptation": "low_rank"} if sampler == "low_rank" else {}
        compiled = nutpie.compile_pymc_model(model)
        result = nutpie.sample(
            compiled, chains=4, tune=1000, draws=1000, seed=seed, progress_bar=False, **options
        )
    seconds = _cpu_seconds() - began
    parts = [result.posterior[each.name].values.reshape(4, 1000, -1) for each in model.free_RVs]
    draws = np.concatenate([x[..., :: 1 + x.shape[-1] // _MAX_ENTRIES] for x in parts], axis=-1)
    moving = arviz.convert_to_dataset({"x": draws[..., draws.std((0, 1)) > 1e-10]})
    problems = numpyro_ila.diagnose(result).problems if sampler == "ILA" else []
    gradients = result.sample_stats["n_gradients" if sampler == "ILA" else "n_steps"]
    return {
        "seconds": seconds,
        "ess": float(arviz.ess(moving)["x"].min()),
        "r_hat": float(arviz.rhat(moving)["x"].max()),
        "gradients": int(gradients.sum()),
        "problems": [problem.kind for problem in problems],
        "quartiles": np.quantile(draws, [0.25, 0.5, 0.75], axis=(0, 1)).tolist(),
    }


def _fit_in_new_process(args: argparse.Namespace, name: str, sampler: str) -> Row:
    """Fit with empty caches. A fit that fails or is stopped has only an error or a timeout."""
    command = [sys.executable, "-m", __spec__.name, str(args.clone), f"--seed={args.seed}"]
    command += ["--only", name, "--here", sampler]
    with tempfile.TemporaryDirectory() as cache:
        cold = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        try:
            done = subprocess.run(
                command, env=os.environ | cold, capture_output=True, timeout=args.timeout
            )
        except subprocess.TimeoutExpired:
            return {"timeout": args.timeout}
    if done.returncode:
        return {"error": done.stderr.decode()[-500:]}
    return json.loads(done.stdout.splitlines()[-1])


def _measure(args: argparse.Namespace, name: str, sampler: str) -> Row:
    file = args.store / f"{name}-{sampler}-{args.seed}.json"
    if not file.exists():
        row = _fit_in_new_process(args, name, sampler)
        file.write_text(json.dumps(row))
        print(name, sampler, row.get("error", _cell(row)), file=sys.stderr, flush=True)
    return json.loads(file.read_text())


def _cell(row: Row) -> str:
    if "error" in row:
        return "error"
    if "timeout" in row:
        return f"over {row['timeout']} s"
    notes = [*row["problems"], *([f"R-hat {row['r_hat']:.2f}"] if row["r_hat"] > 1.05 else [])]
    return ", ".join([f"{figure(row['seconds'])} / {figure(row['ess'])}", *notes])


def _gap(ours: Row, theirs: Row) -> str:
    """Return the largest difference of medians in interquartile ranges, if nutpie converged."""
    if "seconds" not in ours or "seconds" not in theirs or theirs["r_hat"] > 1.05:
        return ""
    low, median, high = np.array(ours["quartiles"])
    return f"{np.max(np.abs(median - theirs['quartiles'][1]) / np.maximum(high - low, 1e-9)):.2f}"


def _verdict(pairs: list[tuple[Row, Row]], peer: str) -> str:
    finished = [pair for pair in pairs if all("seconds" in row for row in pair)]
    if not finished:
        return f"No model was finished by both ILA and {peer}."
    times = np.array([ours["seconds"] / theirs["seconds"] for ours, theirs in finished])
    sizes = np.array([ours["ess"] / theirs["ess"] for ours, theirs in finished])
    return (
        f"ILA is ahead of {peer} on {np.sum(times < 1)} of the {len(times)} models that both "
        f"finished. By the geometric mean it takes {geometric_mean(times):.2f} of the time, and "
        f"gives {geometric_mean(sizes / times):.1f} times the effective draws a second."
    )


def _plot(pairs: list[tuple[Row, Row]], file: Path) -> None:
    """Plot ILA's times against nutpie's. A fit that was stopped stands at its limit."""
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
    times = np.array([[row.get("seconds") or row["timeout"] for row in pair] for pair in pairs])
    sizes = np.array([[row.get("ess", np.nan) for row in pair] for pair in pairs])
    gains = sizes[:, 0] / sizes[:, 1]
    points = ax.scatter(times[:, 1], times[:, 0], c=gains, norm="log", edgecolors="grey")
    stopped = times[np.isnan(gains)]
    ax.scatter(stopped[:, 1], stopped[:, 0], marker="x", c="grey", label="a fit was stopped")
    ax.legend(loc="upper left", bbox_to_anchor=(0, 0.92), frameon=False)
    ends = [0.7 * times.min(), 1.4 * times.max()]
    ax.plot(ends, ends, color="grey", linewidth=1)
    ax.text(0.03, 0.95, "nutpie finishes first", transform=ax.transAxes)
    ax.text(0.97, 0.03, "ILA finishes first", transform=ax.transAxes, horizontalalignment="right")
    ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    ax.set(xlabel="nutpie, CPU seconds", ylabel="ILA, CPU seconds")
    plt.colorbar(points, label="ILA's effective draws / nutpie's")
    plt.savefig(file, dpi=110)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("clone", type=Path, help="the checkout of twiecki/posteriordb")
    options.add_argument("--only", nargs="+", help="as MODEL or DATA-MODEL. The default is all")
    options.add_argument("--low-rank", action="store_true", help="race that adaptation too")
    options.add_argument("--write", action="store_true", help="put the results in the docs")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--jobs", type=int, default=1, help="fits to run at once")
    options.add_argument("--timeout", type=int, default=900, help="seconds for each fit")
    options.add_argument("--store", type=Path, default=Path("output/race"))
    options.add_argument("--here", choices=SAMPLERS, help="make one fit in this process")
    args = options.parse_args()
    if args.here:
        print(json.dumps(_fit(build(args.clone, args.only[0]), args.here, args.seed)))
        return
    if args.write and args.only:
        options.error("--write replaces the whole table and plot, so leave --only out.")
    args.store.mkdir(parents=True, exist_ok=True)
    names = args.only or list(posteriors(args.clone))
    samplers = SAMPLERS if args.low_rank else SAMPLERS[:2]
    calls = [(name, sampler) for name in names for sampler in samplers]
    with ThreadPoolExecutor(args.jobs) as pool:
        rows = dict(zip(calls, pool.map(lambda call: _measure(args, *call), calls), strict=True))
    pairs = [(rows[name, "ILA"], rows[name, "nutpie"]) for name in names]
    cells = [
        [f"`{name}`", *(_cell(rows[name, sampler]) for sampler in samplers), _gap(*pair)]
        for name, pair in zip(names, pairs, strict=True)
    ]
    results = table(["model", *samplers, "gap of medians"], cells)
    print(f"{results}\n")
    for peer in samplers[1:]:
        print(_verdict([(rows[name, "ILA"], rows[name, peer]) for name in names], peer))
    folder = PAGE.parent / "figures" if args.write else args.store
    _plot([pair for pair in pairs if not any("error" in row for row in pair)], folder / "race.png")
    if args.write:
        write_table("race", results)


if __name__ == "__main__":
    main()
