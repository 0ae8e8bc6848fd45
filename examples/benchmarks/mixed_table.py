"""The mixed models and the applied cases, beside NUTS."""

from examples.benchmarks.accuracy import costs, verdicts
from examples.benchmarks.fits import ila_rows, peer_rows, peer_seconds, speed
from examples.benchmarks.laplace_hmc import PATIENCE
from examples.benchmarks.metrics import figure, listed, table
from examples.benchmarks.mixed import MIXED
from examples.benchmarks.posteriors import HIERARCHICAL
from examples.benchmarks.store import Row, Setting, Store


def _cells(name: str, runs: list[Row], nuts: Row | None) -> list[object]:
    """Times are of the first seed, which compiles."""
    own = [name, figure(runs[0]["seconds"]), *verdicts(runs), costs(runs)]
    if nuts is None:
        return [*own, "", "", ""]
    lead = figure(speed(runs[0]) / speed(nuts))
    nuts_cost = figure(nuts["cost"]) + ("" if nuts["right"] else ", wrong")
    return [*own, peer_seconds(nuts), nuts_cost, lead]


def _laplace_cells(name: str, ila: Row, peer: Row) -> list[str]:
    if peer["chains"] == 0:
        return [name, f"over {PATIENCE} a chain", "", "", "", figure(speed(ila))]
    right = "yes" if peer["right"] else "no"
    speeds = (figure(speed(fit)) for fit in (peer, ila))
    return [name, peer_seconds(peer), listed(peer["errors"]), right, *speeds]


def tables(store: Store, setting: Setting) -> dict[str, str]:
    setting = setting._replace(names=[name for name in setting.names if name in HIERARCHICAL])
    ila = ila_rows(store, setting, setting.precisions[0])
    peers = peer_rows(store, setting, ["NUTS", "laplace_hmc"])
    mixed = []
    laplace = []
    for name, row in ila.items():
        mixed.append(_cells(name, row["runs"], peers[name].get("NUTS")))
        if "laplace_hmc" in peers[name] and MIXED[name] == name:
            laplace.append(_laplace_cells(name, row["runs"][0], peers[name]["laplace_hmc"]))
    own = ["posterior", "ILA's fit, s", "errors", "right", "ok", "cost"]
    beside = ["NUTS's fit, s", "NUTS's cost", "ESS / s over NUTS's"]
    laplace_titles = ["posterior", "its fit, s", "errors", "right", "its ESS / s", "ILA's ESS / s"]
    return {"mixed": table([*own, *beside], mixed), "laplace_hmc": table(laplace_titles, laplace)}
