"""ILA's errors, verdicts and gradients in the usual fit, over several seeds."""

import numpy as np

from examples.benchmarks.fits import NUM_CHAINS, ila_rows, peer_fit
from examples.benchmarks.metrics import figure, listed, table
from examples.benchmarks.posteriors import COST_TARGETS
from examples.benchmarks.store import Job, Row, Setting, Store


def _cells(name: str, runs: list[Row], nuts: Row) -> list[object]:
    def count(key: str, each: int = 1) -> str:
        return f"{sum(run[key] for run in runs)}/{each * len(runs)}"

    errors = listed(np.max([run["errors"] for run in runs], axis=0))
    costs = ", ".join(figure(run["cost"]) for run in runs)
    counts = count("right"), count("ok"), count("adjusted", NUM_CHAINS)
    return [name, errors, *counts, costs, COST_TARGETS[name], figure(nuts["cost"])]


def tables(store: Store, setting: Setting) -> dict[str, str]:
    ila = ila_rows(store, setting)
    nuts = store.measure([Job(peer_fit, (setting.folders, name, "NUTS"), False) for name in ila])
    titles = ["posterior", "errors", "right", "ok", "adjusted", "cost", "target", "NUTS's cost"]
    usual = (_cells(name, ila[name]["runs"], peer) for name, peer in zip(ila, nuts, strict=True))
    longer = (
        [name, listed(row["longer"]["errors"])] for name, row in ila.items() if "longer" in row
    )
    return {"accuracy": table(titles, usual), "longer": table(["posterior", "errors"], longer)}
