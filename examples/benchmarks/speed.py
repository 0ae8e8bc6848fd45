"""ILA beside its peers, in seconds and in effective draws a second over a whole first fit."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from examples.benchmarks.fits import (
    ila_rows,
    peer_rows,
    peer_seconds,
    projected_seconds,
    projection_mark,
    speed,
)
from examples.benchmarks.metrics import figure, table
from examples.benchmarks.posteriors import HIERARCHICAL
from examples.benchmarks.samplers import PEERS
from examples.benchmarks.store import Row, Setting, Store

_MARKERS = dict(zip(("ILA", *PEERS), "osD^vP", strict=True))
#: The effective draws whose time is plotted.
_ENOUGH = 1000


def _right_speed(fits: dict[str, Row], sampler: str) -> float:
    """A speed counts only where the draws are right."""
    if sampler in fits and fits[sampler]["right"]:
        return speed(fits[sampler])
    return np.nan


def _lead(fits: dict[str, Row], peers: list[str]) -> str:
    best = np.fmax.reduce([_right_speed(fits, peer) for peer in peers])
    lead = _right_speed(fits, "ILA") / best
    return "" if np.isnan(lead) else figure(lead)


def _speed_cell(fit: Row | None) -> str:
    if fit is None:
        return ""
    if fit["chains"] == 0:
        return "too slow"
    return figure(speed(fit)) if fit["right"] else "wrong"


def _cells(name: str, fits: dict[str, Row], samplers: list[str]) -> list[str]:
    ila = fits["ILA"]
    cells = [name, *(figure(ila[k]) for k in ("seconds", "compile_seconds", "diagnose_seconds"))]
    if "NUTS" in fits:
        nuts = fits["NUTS"]
        ratio = ila["seconds"] / projected_seconds(nuts)
        cells += [peer_seconds(nuts), projection_mark(nuts) + figure(ratio)]
    else:
        cells += ["", ""]
    cells += [_speed_cell(fits.get(sampler)) for sampler in samplers]
    return [*cells, _lead(fits, ["NUTS"]), _lead(fits, list(PEERS))]


def seconds_to_enough(fit: Row) -> float:
    """The time of the whole fit, and of any more chains that 1,000 effective draws would need.

    A fit that has more gets no credit for them, since most of its time may be set-up.
    """
    needed = fit["chains"] * _ENOUGH / fit["ess"]
    return projected_seconds(fit, max(needed, fit["chains"]))


def _plot(results: dict[str, dict[str, Row]], samplers: list[str], file: Path) -> None:
    names = sorted(results, key=lambda name: -seconds_to_enough(results[name]["ILA"]))
    picture = Figure(figsize=(8, 1.4 + 0.22 * len(names)), layout="constrained")
    axes = picture.subplots()
    for sampler in samplers:
        fits = [results[name].get(sampler) for name in names]
        seconds = [seconds_to_enough(fit) if fit and fit["right"] else np.nan for fit in fits]
        style = {"ms": 9, "zorder": 3} if sampler == "ILA" else {"ms": 6, "alpha": 0.8}
        axes.plot(seconds, range(len(names)), _MARKERS[sampler], label=sampler, **style)
    if any(fit["right"] for fits in results.values() for fit in fits.values()):
        axes.set_xscale("log")
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(-1, len(names))
    axes.set_xlabel(
        f"seconds to {_ENOUGH:,} effective draws, compilation included\nWrong runs are left out."
    )
    axes.grid(color="0.9")
    picture.legend(loc="outside upper center", ncols=len(samplers), frameon=False, columnspacing=1)
    picture.savefig(file, dpi=110)


def tables(store: Store, setting: Setting) -> dict[str, str]:
    ila = ila_rows(store, setting, setting.precisions[0])
    peers = peer_rows(store, setting, list(PEERS))
    results = {name: {"ILA": row["runs"][0], **peers[name]} for name, row in ila.items()}
    samplers = [sampler for sampler in _MARKERS if any(sampler in f for f in results.values())]
    _plot(results, samplers, setting.figures / "seconds.png")
    times = ["ILA's fit, s", "compiling", "`diagnose`", "NUTS's fit, s", "ILA's s / NUTS's"]
    shown = [sampler for sampler in samplers if sampler != "laplace_hmc"]
    titles = ["posterior", *times, *shown, "ILA / NUTS", "ILA / best peer"]
    # The mixed models and the peer that only they have are in tables of their own.
    rows = (_cells(name, fits, shown) for name, fits in results.items() if name not in HIERARCHICAL)
    return {"speed": table(titles, rows)}
