"""Turn off each stage and each heuristic of set-up in turn, and see which posteriors get worse.

Each posterior has a process of its own, in float32. A fit is compared with a few fits by the
defaults. It is worse if it is wrong or flagged, or takes half as many gradients again for an
effective draw as the dearest of those, set-up included. An interrupted run resumes.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import numpyro_ila
from examples.benchmarks import traps
from examples.benchmarks.isolation import in_new_processes
from examples.benchmarks.metrics import Summary, least_ess, summarise, table, worst_errors
from examples.benchmarks.posteriors import USUAL, Posterior, load
from examples.benchmarks.runner import exit_on_bad_data, parser
from numpyro_ila.jax_tools.evaluator import CostMeter

POSTERIORS = (
    *("kidiq", "garch", "dugongs", "hidden_markov", "two_roots", "hsgp", "mesquite", "seeds"),
    *("eight_schools", "local_level", "bounded_effects", "rats"),
)
TRAPS = ("funnel", "horseshoe", "soft_wall", "lasso", "heavy_tails", "two_modes", "one_skewed")
_DEARER = 1.5
_AGREEING = np.divide(USUAL, 3)


def _nothing(*_: Any) -> None:
    return None


#: Names in the package, each with a value that turns it off.
SWITCHES: dict[str, Any] = {
    "transforms.kinds.warp.Warp.fit": _nothing,
    "transforms.kinds.shear.Shear.fit": _nothing,
    "transforms.kinds.partition.Partition.fit": _nothing,
    "transforms.kinds.sparse_map.SparseMap.turn": _nothing,
    "transforms.kinds.block_map.BlockMap.turn": _nothing,
    "transforms.kinds.non_centred.NonCentred.turn": _nothing,
    "fitting.budget.Budget.can_spare": _nothing,
    "fitting.budget._FEWEST_STEPS_IN_A_FUNNEL": 3,
    "fitting.guesses._OVERFLOWING": np.inf,
    "fitting.guesses._REACH": np.inf,
    "fitting.guesses._UNCHANGED": np.inf,
    "fitting.learning._BLOCKED": 1,
    "fitting.learning._FAR_FROM_GAUSSIAN": 0,
    "fitting.learning._KEPT": 1,
    "fitting.learning._LEAST_GAUSSIAN": 0,
    "fitting.learning._SCALARS": 1,
    "fitting.learning._SMALL_DIM": 0,
    "fitting.learning.compressed": _nothing,
    "fitting.mixing._CLIP": 1e9,
    "fitting.pilot._FAR_BEHIND": np.inf,
    "fitting.pilot._LEAST_GAIN": 0,
    "fitting.pilot._MARGIN": 1,
    "fitting.pilot._MOVES_TO_TELL": 1e-9,
    "fitting.pilot._NEGLIGIBLE_SCORE": 0,
    "fitting.pilot._OFTEN_UNSTABLE": 1,
    "fitting.pilot._SHARE_OF_DRAWS": 0,
    "fitting.pilot._TINY_STEP": 0,
    "fitting.pilot._is_drifting": lambda _: False,
    "fitting.recentred._MANY_DRAWS": 4,
    "fitting.recentred._MAX_COLUMNS": 0,
    "fitting.score._MAX_TOTAL_NONLINEARITY": np.inf,
    "fitting.score._OVERHEAD": 0,
    "fitting.score._ROUNDING": 0,
    "fitting.selection._CLEARLY_CHEAPER": 1,
    "fitting.selection._FEW_STEPS": 0,
    "fitting.single._FEW_MOVES": np.inf,
    "fitting.single._WELL_CONDITIONED": np.inf,
    "fitting.window._FAST_RATE": 0.2,
    "fitting.window._UNSTABLE": 1000,
    "geometry.curvature._STEEPEST": np.inf,
    "geometry.dense._NOISE_EDGE": 0,
    "geometry.dense._RIDGE": 0,
    "geometry.interface._NEGATIVE": 0,
    "geometry.interface._STANDARD_ERRORS": 0,
    "geometry.low_rank._OUTDATED": np.inf,
    "geometry.sparse._MAX_WIDENING": 1e100,
    "geometry.sparsity.factor._HARMLESS_SHIFT": 1e-300,
    "recentring.quadratic._FLATTEST": 0,
    "recentring.quadratic._MAX_RATE": np.inf,
    "search.basin._ALIKE": 0,
    "search.basin._VALLEY": np.inf,
    "search.descent._STRIDE": 1e30,
    "search.effects._SHRINKAGES": np.ones((1, 1)),
    "search.laplace._FINAL_CHANGE": np.inf,
    "search.laplace._KINKED": 0,
    "search.laplace._LEAST_ROUNDS": 0,
    "search.laplace._PATIENCE": 1,
    "search.laplace._STALLED": -np.inf,
    "search.laplace._USABLE_CHANGE": np.inf,
    "search.modes._FAR_ABOVE": np.inf,
    "search.modes._LEVEL": 0,
    "search.modes._SAME_SHARE": 0,
    "search.modes.is_noisier": _nothing,
    "transforms.kinds.partition._FIXED": np.inf,
    "transforms.kinds.shear._MAX_RATE": np.inf,
    "transforms.kinds.warp._LEAST_SHARE": 0,
}


class Outcome(NamedTuple):
    draws: dict[str, np.ndarray]
    #: Gradients of set-up, the draws and the diagnosis, for each effective draw.
    cost: float
    is_ok: bool


def _first_state(posterior: Posterior) -> list[bytes]:
    state = numpyro_ila.ILA(posterior.model).init(jax.random.key(0), 1000, None, posterior.args, {})
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(state.fitted)]


def _fit(posterior: Posterior, seed: int) -> Outcome:
    counts: list[int] = []
    add = CostMeter.add

    def counted(meter: CostMeter, num_grads: int, cost: float) -> None:
        counts.append(num_grads)
        add(meter, num_grads, cost)

    with mock.patch.object(CostMeter, "add", counted):
        result = numpyro_ila.sample(posterior.model, posterior.args, random_seed=seed, cores=1)
    draws = {name: x.values for name, x in result.posterior.data_vars.items()}
    gradients = sum(counts) + float(result.sample_stats["n_gradients"].sum())
    return Outcome(draws, gradients / least_ess(draws), numpyro_ila.diagnose(result).ok)


def _harm(fit: Outcome, usual: list[Outcome], reference: Summary) -> str | None:
    if not fit.is_ok and all(each.is_ok for each in usual):
        return "flagged"
    if np.any(worst_errors(fit.draws, reference) > USUAL):
        return "wrong"
    ratio = fit.cost / max(each.cost for each in usual)
    return f"{ratio:.1f} times" if ratio > _DEARER else None


def _verdicts(name: str, args: argparse.Namespace) -> dict[str, str]:
    """Return what each switch does to a posterior: the "same" fit, some harm, or "other"."""
    warnings.simplefilter("ignore")
    file = args.store / f"{name}.json"
    found = json.loads(file.read_text()) if file.exists() else {}
    if found.keys() >= SWITCHES.keys():
        return found
    posterior = traps.trap_posterior(name, args.data) if name in TRAPS else load(name, args.data)
    usual = [_fit(posterior, seed) for seed in range(args.seeds)]
    pooled = {k: np.concatenate([x for fit in usual for x in fit.draws[k]]) for k in usual[0].draws}
    reference = summarise(pooled, noisy=True)
    # Sites without a finite sd differ even between fits by the defaults.
    reference = {
        site: rows
        for site, rows in reference.items()
        if all(np.all(worst_errors(fit.draws, {site: rows}) <= _AGREEING) for fit in usual)
    }
    first_state = _first_state(posterior)
    for switch in [each for each in SWITCHES if each not in found]:
        with mock.patch(f"numpyro_ila.{switch}", SWITCHES[switch]):
            if _first_state(posterior) == first_state:
                found[switch] = "same"
            else:
                found[switch] = _harm(_fit(posterior, 0), usual, reference) or "other"
        file.write_text(json.dumps(found))
    return found


def main() -> None:
    options = parser(__doc__, (*POSTERIORS, *TRAPS))
    options.add_argument("--store", type=Path, default=Path("output/ablation"))
    args = options.parse_args()
    args.store.mkdir(parents=True, exist_ok=True)
    calls = [(_verdicts, name, args) for name in args.only]
    found = dict(zip(args.only, in_new_processes(calls, args.per_core), strict=True))
    rows = []
    for switch in SWITCHES:
        changed = {name: each[switch] for name, each in found.items() if each[switch] != "same"}
        harms = [f"{name} ({verdict})" for name, verdict in changed.items() if verdict != "other"]
        rows.append([f"`{switch}`", len(changed), ", ".join(harms)])
    print(table(["Turned off", "Fits that change", "Fits that get worse"], rows))


if __name__ == "__main__":
    exit_on_bad_data(main)
