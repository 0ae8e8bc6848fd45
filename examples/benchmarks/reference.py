"""References: posteriordb's draws or a closed form where there is one, or else a long NUTS run."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_median

from examples.benchmarks.applied import APPLIED
from examples.benchmarks.cases import CASES
from examples.benchmarks.field import FIELD, non_centred
from examples.benchmarks.marginal import marginal_summary
from examples.benchmarks.metrics import Summary, summarise
from examples.benchmarks.mixed import MIXED, load_mixed
from examples.benchmarks.posteriors import Posterior, load, read_posteriordb

Draws = dict[str, np.ndarray]

_POSTERIORDB = {
    "kidiq": "kidiq-kidscore_interaction",
    "earnings": "earnings-earn_height",
    "kilpisjarvi": "kilpisjarvi_mod-kilpisjarvi",
    "ar5": "arK-arK",
    "diamonds": "diamonds-diamonds",
    "mesquite": "mesquite-logmesquite",
    "garch": "garch-garch11",
    "eight_schools": "eight_schools-eight_schools_noncentered",
    "gp_poisson": "gp_pois_regr-gp_pois_regr",
}


class _Careful(NamedTuple):
    """How NUTS makes the reference of a model that has no closed form."""

    num_draws: int
    target_accept_prob: float
    dense_mass: bool = False


_CAREFUL = {
    "grouseticks": _Careful(num_draws=20_000, target_accept_prob=0.97),
    "stroop": _Careful(num_draws=12_000, target_accept_prob=0.9),
    "verbagg": _Careful(num_draws=6_000, target_accept_prob=0.8),
    "theophylline": _Careful(num_draws=20_000, target_accept_prob=0.95, dense_mass=True),
    "bilirubin": _Careful(num_draws=6_000, target_accept_prob=0.8),
    "bilirubin_3": _Careful(num_draws=6_000, target_accept_prob=0.8),
    "bilirubin_4": _Careful(num_draws=6_000, target_accept_prob=0.8),
    "survey": _Careful(num_draws=3_000, target_accept_prob=0.9),
    "semilocal_trend": _Careful(num_draws=8_000, target_accept_prob=0.97),
    "r2d2": _Careful(num_draws=20_000, target_accept_prob=0.95),
    "latent_gp": _Careful(num_draws=30_000, target_accept_prob=0.97, dense_mass=True),
}


def long_nuts_run(posterior: Posterior, num_draws: int = 50_000, dense_mass: bool = True) -> Draws:
    """Draws of NUTS in float64."""
    with jax.enable_x64():
        mcmc = MCMC(
            NUTS(posterior.model, dense_mass=dense_mass),
            num_warmup=min(num_draws, 3000),
            num_samples=num_draws,
            progress_bar=False,
        )
        mcmc.run(jax.random.key(1000), *posterior.args)
        draws = jax.device_get(mcmc.get_samples())
    return {site: value for site, value in draws.items() if not site.endswith("_decentered")}


def cached_nuts_run(posterior: Posterior, file: Path, **options: Any) -> Draws:
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, allow_pickle=False, **long_nuts_run(posterior, **options))
    with np.load(file) as stored:
        return dict(stored)


def reference_draws(name: str, data: Path, cache: Path) -> Draws:
    """Draws by site, with the chains joined along the first axis."""
    if name in CASES and (exact := CASES[name]().exact):
        return exact()
    if name in FIELD:
        posterior = load(name, data)
        if name != "rats":
            posterior = posterior._replace(model=non_centred(posterior.model))
        return cached_nuts_run(posterior, cache / f"{name}.npz", num_draws=10_000, dense_mass=False)
    if name not in _POSTERIORDB:
        return cached_nuts_run(load(name, data), cache / f"{name}.npz")
    chains = read_posteriordb(data, f"reference_posteriors/draws/draws/{_POSTERIORDB[name]}")
    columns = defaultdict(list)
    for label in chains[0]:
        columns[label.split("[")[0]].append(np.concatenate([chain[label] for chain in chains]))
    return {site: np.column_stack(values) for site, values in columns.items()}


def _careful_summary(name: str, model: Callable[[], None], unjudged: Sequence[str]) -> Summary:
    """It prints the run's divergences and least ESS, which say how far to trust it."""
    careful = _CAREFUL[name]
    kernel = NUTS(
        model,
        target_accept_prob=careful.target_accept_prob,
        dense_mass=careful.dense_mass,
        init_strategy=init_to_median,
    )
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=careful.num_draws, progress_bar=False)
    mcmc.run(jax.random.key(1000))
    draws = {site: x for site, x in mcmc.get_samples().items() if site not in unjudged}
    summary = summarise(draws, noisy=True)
    divergences = mcmc.get_extra_fields()["diverging"].sum()
    ess = min(rows[4].min() for rows in summary.values())
    print(f"Reference for {name}: {divergences} divergences, least ESS {ess:,.0f}", flush=True)
    return summary


def _new_summary(name: str, data: Path, cache: Path) -> Summary:
    if name in MIXED:
        mixed = load_mixed(name, data)
        if mixed.marginal is not None:
            return marginal_summary(mixed.marginal)
        return _careful_summary(name, load(name, data).model, mixed.effects)
    if name in APPLIED:
        applied = APPLIED[name]()
        if applied.marginal is not None:
            return marginal_summary(applied.marginal)
        return _careful_summary(name, applied.model, applied.unjudged)
    return summarise(reference_draws(name, data, cache), noisy=name in FIELD or name in CASES)


def reference_summary(name: str, data: Path, cache: Path) -> Summary:
    """It is made once, in float64, and kept in the cache as ``NAME.json``, with its rows by site.

    The two forms of a mixed model share one, which leaves out the group effects.
    """
    name = MIXED.get(name, name)
    file = cache / f"{name}.json"
    if not file.exists():
        with jax.enable_x64():
            summary = _new_summary(name, data, cache)
        cache.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps({site: rows.tolist() for site, rows in summary.items()}))
    return {site: np.array(rows) for site, rows in json.loads(file.read_text()).items()}
