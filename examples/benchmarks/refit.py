"""One chain on a small regression, and again on new data, with ``jit_model_args=True``."""

from functools import partial

import jax
import numpy as np
from numpyro.infer import NUTS

from examples.benchmarks import models
from examples.benchmarks.isolation import measured
from examples.benchmarks.metrics import figure, table
from examples.benchmarks.runner import run, usual_mcmc
from examples.benchmarks.store import Job, Row, Setting, Store
from numpyro_ila import ILA


def refit(sampler: str, bar: str) -> Row:
    kernel = {"ILA": ILA, "NUTS": NUTS}[sampler](models.linear)
    mcmc, usages = usual_mcmc(kernel, num_chains=1, jit_model_args=True), []
    mcmc.progress_bar = bar == "on"
    for seed in range(2):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 5))
        data = X, X @ rng.normal(size=5) + rng.normal(size=200)
        usages.append(measured(partial(run, mcmc, jax.random.key(seed), *data))[1])
    return {"seconds": [usages[0].seconds, usages[1].seconds, usages[1].compile_seconds]}


def tables(store: Store, _: Setting) -> dict[str, str]:
    jobs = [Job(refit, (s, bar), s == "ILA") for bar in ("on", "off") for s in ("ILA", "NUTS")]
    found = zip(jobs, store.measure(jobs), strict=True)
    rows = ([*job.args, *map(figure, row["seconds"])] for job, row in found)
    return {"refit": table(["sampler", "bar", "first fit, s", "refit, s", "compiling"], rows)}
