"""The usual fit of each posterior: four sequential chains of 1,000 draws after 1,000 of warm-up."""

import contextlib
import importlib
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from examples.benchmarks.field import CENTRED
from examples.benchmarks.isolation import measured
from examples.benchmarks.laplace_hmc import TooSlow
from examples.benchmarks.metrics import figure
from examples.benchmarks.mixed import MIXED
from examples.benchmarks.posteriors import NEAR_GAUSSIAN, USUAL, load
from examples.benchmarks.reference import Draws, reference_summary
from examples.benchmarks.runner import judge, run, usual_mcmc
from examples.benchmarks.samplers import PACKAGES, PEERS
from examples.benchmarks.store import Folders, Job, Row, Setting, Store
from numpyro_ila import ILA, diagnose

NUM_CHAINS = 4
#: A peer begins no new chain after this long. Compilation no longer counts for much by then.
PATIENCE = 60


def _joined(parts: list[tuple[Draws, float]], axis: int) -> tuple[Draws, float]:
    draws, grads = zip(*parts, strict=True)
    return jax.tree.map(lambda *x: np.concatenate(x, axis), *draws), sum(grads)


def _judged(fit: tuple[Draws, float], name: str, folders: Folders) -> Row:
    """With fewer chains, the limits widen as the Monte Carlo error does."""
    with np.errstate(all="ignore"):
        result = judge(*fit, reference_summary(name, *folders))
    chains = len(next(iter(fit[0].values())))
    right = np.all(result.errors <= np.multiply(USUAL, (NUM_CHAINS / chains) ** 0.5))
    return result._asdict() | {"chains": chains, "right": right}


def ila_fits(folders: Folders, name: str, seeds: int) -> Row:
    """The first seed's fit is the one that compiles. A near-Gaussian one goes on to 5,000 draws."""
    posterior = load(name, folders.data)
    data = posterior.args
    mcmc = usual_mcmc(ILA(posterior.model), NUM_CHAINS)
    runs = []
    for seed in range(seeds):
        fit, usage = measured(partial(run, mcmc, jax.random.key(seed), *data))
        report, checking = measured(lambda: diagnose(mcmc).ok)
        adjusted = mcmc.last_state.adapt_state.adjusted.sum()
        found = {"ok": report, "diagnose_seconds": checking.seconds, "adjusted": adjusted}
        # Set-up is shared among the chains, so this overstates the time of one more.
        found["chain_seconds"] = (usage.seconds - usage.compile_seconds) / NUM_CHAINS
        runs.append(_judged(fit, name, folders) | usage._asdict() | found)
    if name not in NEAR_GAUSSIAN:
        return {"runs": runs}
    parts = [fit]
    for _ in range(4):
        mcmc.post_warmup_state = mcmc.last_state
        parts.append(run(mcmc, mcmc.last_state.rng_key, *data))
    return {"runs": runs, "longer": _judged(_joined(parts, 1), name, folders)}


def ila_rows(store: Store, setting: Setting, precision: str) -> dict[str, Row]:
    jobs = [
        Job(function=ila_fits, args=(setting.folders, name, setting.seeds), precision=precision)
        for name in setting.names
    ]
    return dict(zip(setting.names, store.measure(jobs), strict=True))


def peer_fit(folders: Folders, name: str, peer: str) -> Row:
    """A peer that gives up in its first chain has a row of no chains."""
    if peer in PACKAGES:
        importlib.import_module(PACKAGES[peer])
    posterior = load(name, folders.data)
    ends = []

    def fit() -> list[Any]:
        start = time.perf_counter()
        parts = []
        with contextlib.suppress(TooSlow):
            for chain in PEERS[peer](posterior):
                parts.append(chain)
                ends.append(time.perf_counter() - start)
                if len(parts) == NUM_CHAINS or ends[-1] > PATIENCE:
                    break
        return parts

    parts, usage = measured(fit)
    if not parts:
        return {"chains": 0, "right": False}
    # A lone chain's time holds the compilation, which a second would not need.
    chain_seconds = np.diff(ends).mean() if len(ends) > 1 else ends[0] - usage.compile_seconds
    times = usage._asdict() | {"seconds": ends[-1], "chain_seconds": chain_seconds}
    return _judged(_joined(parts, 0), name, folders) | times


def _applies(peer: str, name: str) -> bool:
    if peer == "NUTS non-centred":
        return name in CENTRED
    if peer == "laplace_hmc":
        return name in MIXED
    # One chain of the larger mixed models takes minutes, so NUTS stands for the others there.
    return peer == "NUTS" or name not in MIXED


def peer_rows(store: Store, setting: Setting, peers: Sequence[str]) -> dict[str, dict[str, Row]]:
    """By posterior, the fits of those ``peers`` that the setting allows.

    A peer's fit of the non-centred form of a mixed model serves for both forms.
    """
    pairs = [
        (name, peer)
        for name in setting.names
        for peer in peers
        if peer in setting.peers and _applies(peer, name)
    ]
    jobs = [
        Job(
            function=peer_fit,
            args=(setting.folders, MIXED.get(name, name), peer),
            of_ila=False,
            precision=setting.precisions[0],
        )
        for name, peer in pairs
    ]
    rows: dict[str, dict[str, Row]] = {name: {} for name in setting.names}
    for (name, peer), row in zip(pairs, store.measure(jobs), strict=True):
        rows[name][peer] = row
    return rows


def speed(fit: Row) -> float:
    return fit["ess"] / fit["seconds"]


def projected_seconds(fit: Row, chains: float = NUM_CHAINS) -> float:
    return fit["seconds"] + (chains - fit["chains"]) * fit["chain_seconds"]


def projection_mark(fit: Row) -> str:
    return "" if fit["chains"] == NUM_CHAINS else "~"


def peer_seconds(fit: Row) -> str:
    """For four chains, with a ~ where the peer was cut short."""
    return projection_mark(fit) + figure(projected_seconds(fit))
