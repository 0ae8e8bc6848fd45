"""ILA's errors, verdicts and gradients in the usual fit, over several seeds and both precisions."""

import numpy as np

from examples.benchmarks.fits import NUM_CHAINS, ila_rows, peer_rows
from examples.benchmarks.metrics import figure, listed, table
from examples.benchmarks.store import Row, Setting, Store


def verdicts(runs: list[Row]) -> list[str]:
    """The worst errors, and how many of the runs were right and how many ok."""
    errors = listed(np.max([run["errors"] for run in runs], axis=0))
    return [errors, *(f"{sum(run[key] for run in runs)}/{len(runs)}" for key in ("right", "ok"))]


def costs(runs: list[Row]) -> str:
    return ", ".join(figure(run["cost"]) for run in runs)


def _cells(name: str, by_precision: dict[str, list[Row]], peers: list[Row]) -> list[list[object]]:
    """Make a row for each precision. The name and the peers' costs are in the first."""
    rows: list[list[object]] = []
    for precision, runs in by_precision.items():
        adjusted = f"{sum(run['adjusted'] for run in runs)}/{NUM_CHAINS * len(runs)}"
        own = [precision, figure(runs[0]["seconds"]), *verdicts(runs), adjusted, costs(runs)]
        theirs = ["" if rows else figure(peer["cost"]) for peer in peers]
        rows.append(["" if rows else name, *own, *theirs])
    return rows


def tables(store: Store, setting: Setting) -> dict[str, str]:
    ila = {precision: ila_rows(store, setting, precision) for precision in setting.precisions}
    peers = peer_rows(store, setting, ["NUTS"])
    usual = []
    longer = []
    for name in setting.names:
        by_precision = {precision: rows[name]["runs"] for precision, rows in ila.items()}
        usual += _cells(name, by_precision, list(peers[name].values()))
        found = [rows[name]["longer"] for rows in ila.values() if "longer" in rows[name]]
        if found:
            longer.append([name, *(listed(run["errors"]) for run in found)])
    titles = ["posterior", "precision", "seconds", "errors", "right", "ok", "adjusted", "cost"]
    if "NUTS" in setting.peers:
        titles.append("NUTS's cost")
    return {
        "accuracy": table(titles, usual),
        "longer": table(["posterior", *(f"errors in {precision}" for precision in ila)], longer),
    }
