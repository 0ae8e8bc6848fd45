"""Reference draws: posteriordb's where it has them, otherwise a long NUTS run."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

from examples.benchmarks.cases import CASES
from examples.benchmarks.field import FIELD, non_centred
from examples.benchmarks.metrics import Summary, summarise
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
    if name in CASES and (exact := CASES[name][0]().exact):
        return exact()
    if name in FIELD:
        model, args = load(name, data)
        posterior = Posterior(model if name == "rats" else non_centred(model), args)
        return cached_nuts_run(posterior, cache / f"{name}.npz", num_draws=10_000, dense_mass=False)
    if name not in _POSTERIORDB:
        return cached_nuts_run(load(name, data), cache / f"{name}.npz")
    chains = read_posteriordb(data, f"reference_posteriors/draws/draws/{_POSTERIORDB[name]}")
    columns = defaultdict(list)
    for label in chains[0]:
        columns[label.split("[")[0]].append(np.concatenate([chain[label] for chain in chains]))
    return {site: np.column_stack(values) for site, values in columns.items()}


def reference_summary(name: str, data: Path, cache: Path) -> Summary:
    """From ``NAME.json`` in the cache if there is one, which holds a summary's rows by site."""
    file = cache / f"{name}.json"
    if file.exists():
        return {site: np.array(rows) for site, rows in json.loads(file.read_text()).items()}
    return summarise(reference_draws(name, data, cache), noisy=name in FIELD or name in CASES)
