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


def _cells(name: str, by_precision: dict[str, list[Row]], nuts: Row | None) -> list[list[object]]:
    """A row for each precision. What they share is in the first."""
    rows: list[list[object]] = []
    for precision, runs in by_precision.items():
        adjusted = f"{sum(run['adjusted'] for run in runs)}/{NUM_CHAINS * len(runs)}"
        own = [precision, *verdicts(runs), adjusted, costs(runs)]
        if rows:
            rows.append(["", *own, ""])
        else:
            nuts_cost = "" if nuts is None else figure(nuts["cost"])
            rows.append([name, *own, nuts_cost])
    return rows


def tables(store: Store, setting: Setting) -> dict[str, str]:
    ila = {precision: ila_rows(store, setting, precision) for precision in setting.precisions}
    peers = peer_rows(store, setting, ["NUTS"])
    usual = []
    longer = []
    for name in setting.names:
        by_precision = {precision: rows[name]["runs"] for precision, rows in ila.items()}
        usual += _cells(name, by_precision, peers[name].get("NUTS"))
        found = [rows[name]["longer"] for rows in ila.values() if "longer" in rows[name]]
        if found:
            longer.append([name, *(listed(run["errors"]) for run in found)])
    titles = ["posterior", "precision", "errors", "right", "ok", "adjusted", "cost"]
    return {
        "accuracy": table([*titles, "NUTS's cost"], usual),
        "longer": table(["posterior", *(f"errors in {precision}" for precision in ila)], longer),
    }
