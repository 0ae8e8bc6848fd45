"""ILA beside its peers, in effective draws a second over a whole first fit."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from examples.benchmarks.field import CENTRED
from examples.benchmarks.fits import NUM_CHAINS, ila_rows, peer_fit
from examples.benchmarks.metrics import figure, table
from examples.benchmarks.samplers import PEERS
from examples.benchmarks.store import Job, Row, Setting, Store

_MARKERS = dict(zip(("ILA", *PEERS), "osD^v", strict=True))


def _speed(fit: Row) -> float:
    return fit["ess"] / fit["seconds"]


def _lead(fits: dict[str, Row], peers: list[str]) -> float:
    """A speed counts only where the draws are right."""
    speeds = [_speed(fits[peer]) for peer in peers if peer in fits and fits[peer]["right"]]
    return _speed(fits["ILA"]) / max(speeds) if speeds and fits["ILA"]["right"] else np.nan


def _cells(name: str, fits: dict[str, Row]) -> list[str]:
    def speed(sampler: str) -> str:
        if sampler not in fits:
            return ""
        return figure(_speed(fits[sampler])) if fits[sampler]["right"] else "wrong"

    ila, leads = fits["ILA"], (_lead(fits, ["NUTS"]), _lead(fits, list(PEERS)))
    times = (figure(ila[key]) for key in ("seconds", "compile_seconds", "diagnose_seconds"))
    nuts = fits["NUTS"]
    cut_short = "" if nuts["chains"] == NUM_CHAINS else f" for {nuts['chains']}"
    ratios = ("" if np.isnan(x) else figure(x) for x in leads)
    return [name, *times, figure(nuts["seconds"]) + cut_short, *map(speed, _MARKERS), *ratios]


def _plot(results: dict[str, dict[str, Row]], file: Path) -> None:
    names = sorted(results, key=lambda k: _speed(results[k]["ILA"]) / _speed(results[k]["NUTS"]))
    picture = Figure(figsize=(8, 1.2 + 0.25 * len(names)), layout="constrained")
    axes = picture.subplots()
    for sampler, marker in _MARKERS.items():
        fits = [results[name].get(sampler) for name in names]
        speeds = [_speed(fit) if fit and fit["right"] else np.nan for fit in fits]
        style = {"ms": 9, "zorder": 3} if sampler == "ILA" else {"ms": 6, "alpha": 0.8}
        axes.semilogx(speeds, range(len(names)), marker, label=sampler, **style)
    axes.set_yticks(range(len(names)), names)
    axes.set_xlabel("effective draws a second, compilation included. Wrong runs are left out.")
    axes.grid(color="0.9")
    picture.legend(loc="outside upper center", ncols=len(_MARKERS), frameon=False)
    picture.savefig(file, dpi=110)


def tables(store: Store, setting: Setting) -> dict[str, str]:
    results = {name: {"ILA": row["runs"][0]} for name, row in ila_rows(store, setting).items()}
    jobs = [
        Job(peer_fit, (setting.folders, name, peer), of_ila=False)
        for name in results
        for peer in PEERS
        if name in CENTRED or peer != "NUTS non-centred"
    ]
    for job, fit in zip(jobs, store.measure(jobs), strict=True):
        results[job.args[1]][job.args[2]] = fit
    _plot(results, setting.figures / "speed.png")
    titles = ["posterior", "ILA's fit, s", "compiling", "`diagnose`", "NUTS's fit, s", *_MARKERS]
    rows = (_cells(*item) for item in results.items())
    return {"speed": table([*titles, "ILA / NUTS", "ILA / best peer"], rows)}
