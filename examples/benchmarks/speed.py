"""ILA beside its peers: a whole first fit in a new process, in float64."""

import importlib
import importlib.util
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from matplotlib.figure import Figure

from examples.benchmarks.isolation import in_new_processes, measured
from examples.benchmarks.metrics import Summary, least_ess, table_head, table_row, worst_errors
from examples.benchmarks.posteriors import NAMES, accuracy_target, load
from examples.benchmarks.reference import reference_summary
from examples.benchmarks.runner import exit_on_bad_data, parser
from examples.benchmarks.samplers import PACKAGES, SAMPLERS, UNADJUSTED

DEFAULT_NAMES = ("diamonds", "musk", "kidiq", "radon")
TITLES = (
    "posterior", "sampler", "errors", "long run", "gradients / ESS", "with warm-up",
    "seconds", "compiling", "MiB", "ESS / s", "ILA's lead",
)  # fmt: skip


class Timing(NamedTuple):
    mean_error: float
    sd_error: float
    quantile_error: float
    cost: float
    whole_cost: float
    seconds: float
    compile_seconds: float
    peak_mib: float
    speed: float


def first_fit(sampler: str, name: str, data: Path, cache: Path, seed: int) -> Timing:
    numpyro.enable_x64()
    if sampler in PACKAGES:
        importlib.import_module(PACKAGES[sampler])
    posterior = load(name, data)
    fit, usage = measured(lambda: SAMPLERS[sampler](posterior, seed, 1000))
    draws = {site: value[None] for site, value in fit.draws.items()}
    ess, errors = least_ess(draws), worst_errors(draws, reference_summary(name, data, cache))
    costs = fit.grads / ess, (fit.early_grads + fit.grads) / ess
    return Timing._make((*errors, *costs, *usage, ess / usage.seconds))


def long_run_errors(sampler: str, name: str, data: Path, reference: Summary) -> np.ndarray:
    """The accuracy targets are for four chains of 5,000 draws. 1,000 draws are too noisy."""
    numpyro.enable_x64()
    chains = [SAMPLERS[sampler](load(name, data), seed, 5000).draws for seed in range(4)]
    return worst_errors(jax.tree.map(lambda *x: np.stack(x), *chains), reference)


def plot(speeds: dict[str, dict[str, float]], file: Path) -> None:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for index, (sampler, by_name) in enumerate(speeds.items()):
        places = np.arange(len(by_name)) + (index - (len(speeds) - 1) / 2) * 0.8 / len(speeds)
        axes.bar(places, list(by_name.values()), 0.8 / len(speeds), label=sampler)
    axes.set_xticks(range(len(speeds["ILA"])), list(speeds["ILA"]))
    axes.set(yscale="log", ylabel="effective draws a second, compilation included")
    figure.legend(loc="outside upper center", ncols=len(speeds), frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110)


def main() -> None:
    options = parser(__doc__, NAMES)
    options.set_defaults(only=DEFAULT_NAMES)
    options.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    options.add_argument("--plot", type=Path, default=Path("output/speed.png"))
    options.add_argument(
        "--short",
        action="store_true",
        help="skip the long accuracy runs, and give default NUTS one seed where it takes minutes",
    )
    args = options.parse_args()
    checked = () if args.short else UNADJUSTED

    def seeds(name: str, sampler: str) -> range:
        slow = sampler == "NUTS" and name in ("diamonds", "big_logistic")
        return range(1 if args.short and slow else args.seeds)

    speeds: dict[str, dict[str, float]] = {sampler: {} for sampler in ("ILA", *args.samplers)}
    for sampler in speeds.keys() & PACKAGES.keys():
        if importlib.util.find_spec(PACKAGES[sampler]) is None:
            options.error(f"{sampler} needs pip install '.[peers]', or leave it out of --samplers.")
    calls: list[tuple[Any, ...]] = []
    for name in args.only:
        reference = reference_summary(name, args.data, args.cache)
        for sampler in speeds:
            calls += [
                (first_fit, sampler, name, args.data, args.cache, s) for s in seeds(name, sampler)
            ]
            if sampler in checked:
                calls.append((long_run_errors, sampler, name, args.data, reference))
    results = in_new_processes(calls, args.per_core)

    print(table_head(TITLES))
    for name in args.only:
        for sampler in speeds:
            runs = [next(results) for _ in seeds(name, sampler)]
            median = Timing._make(np.median(runs, axis=0))
            verdict = "not run" if sampler in UNADJUSTED else "exact"
            if sampler in checked:
                verdict = "meets" if np.all(next(results) <= accuracy_target(name)) else "misses"
            speed = speeds[sampler][name] = np.nan if verdict == "misses" else median.speed
            numbers = (*median[3:7], median.peak_mib, speed, speeds["ILA"][name] / speed)
            cells = [
                "–" if np.isnan(x) else f"{x:,.0f}" if x >= 20 else f"{x:.1f}" for x in numbers
            ]
            short_errors = ", ".join(f"{error:.2f}" for error in median[:3])
            print(table_row([name, sampler, short_errors, verdict, *cells]), flush=True)
    plot(speeds, args.plot)


if __name__ == "__main__":
    exit_on_bad_data(main)
