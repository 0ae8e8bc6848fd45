"""Reference draws: posteriordb's where it has them, otherwise a long NUTS run."""

from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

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


def long_nuts_run(posterior: Posterior, num_draws: int = 50_000) -> Draws:
    """Draws of dense NUTS in float64."""
    with jax.enable_x64():
        mcmc = MCMC(
            NUTS(posterior.model, dense_mass=True),
            num_warmup=min(num_draws, 3000),
            num_samples=num_draws,
            progress_bar=False,
        )
        mcmc.run(jax.random.key(1000), *posterior.args)
        return jax.device_get(mcmc.get_samples())


def cached_nuts_run(posterior: Posterior, file: Path) -> Draws:
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, allow_pickle=False, **long_nuts_run(posterior))
    with np.load(file) as stored:
        return dict(stored)


def reference_draws(name: str, data: Path, cache: Path) -> Draws:
    """Draws by site, with the chains joined along the first axis."""
    if name not in _POSTERIORDB:
        return cached_nuts_run(load(name, data), cache / f"{name}.npz")
    chains = read_posteriordb(data, f"reference_posteriors/draws/draws/{_POSTERIORDB[name]}")
    columns = defaultdict(list)
    for label in chains[0]:
        columns[label.split("[")[0]].append(np.concatenate([chain[label] for chain in chains]))
    return {site: np.column_stack(values) for site, values in columns.items()}
