"""The usual fit of each posterior: four sequential chains of 1,000 draws after 1,000 of warm-up."""

import importlib
import time
from functools import partial
from typing import Any

import jax
import numpy as np

from examples.benchmarks.isolation import measured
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
    model, data = load(name, folders.data)
    mcmc, runs = usual_mcmc(ILA(model), NUM_CHAINS), []
    for seed in range(seeds):
        fit, usage = measured(partial(run, mcmc, jax.random.key(seed), *data))
        report, checking = measured(lambda: diagnose(mcmc).ok)
        adjusted = mcmc.last_state.adapt_state.adjusted.sum()
        found = {"ok": report, "diagnose_seconds": checking.seconds, "adjusted": adjusted}
        runs.append(_judged(fit, name, folders) | usage._asdict() | found)
    if name not in NEAR_GAUSSIAN:
        return {"runs": runs}
    parts = [fit]
    for _ in range(4):
        mcmc.post_warmup_state = mcmc.last_state
        parts.append(run(mcmc, mcmc.last_state.rng_key, *data))
    return {"runs": runs, "longer": _judged(_joined(parts, 1), name, folders)}


def ila_rows(store: Store, setting: Setting) -> dict[str, Row]:
    jobs = [Job(ila_fits, (setting.folders, name, setting.seeds)) for name in setting.names]
    return dict(zip(setting.names, store.measure(jobs), strict=True))


def peer_fit(folders: Folders, name: str, peer: str) -> Row:
    if peer in PACKAGES:
        importlib.import_module(PACKAGES[peer])
    posterior = load(name, folders.data)

    def fit() -> list[Any]:
        start, chains = time.perf_counter(), PEERS[peer](posterior)
        parts = [next(chains)]
        while len(parts) < NUM_CHAINS and time.perf_counter() < start + PATIENCE:
            parts.append(next(chains))
        return parts

    parts, usage = measured(fit)
    return _judged(_joined(parts, 0), name, folders) | usage._asdict()
