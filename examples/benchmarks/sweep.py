"""One centred model from weak data to strong, beside NUTS on both hand-written forms."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from matplotlib.figure import Figure
from numpyro.infer import NUTS
from scipy.special import softmax

from examples.benchmarks.field import non_centred
from examples.benchmarks.metrics import Summary, figure, listed, summarise, table
from examples.benchmarks.runner import judge, run, usual_mcmc
from examples.benchmarks.store import Job, Row, Setting, Store
from numpyro_ila import ILA

ROWS, GROUPS = (1, 10, 100, 1000), (3, 30, 300)
SAMPLERS = ("ILA, centred", "NUTS, centred", "NUTS, non-centred")
#: The sd of a row about its group's effect. The effects' own sd is 1.
NOISE = 3.0


def model(means: Array, rows: Array) -> None:
    """The noise is known, so a group's rows enter through their mean."""
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(2))
    with numpyro.plate("group", len(means)):
        effect = numpyro.sample("effect", dist.Normal(mu, tau))
        numpyro.sample("mean", dist.Normal(effect, NOISE / rows**0.5), obs=means)


def exact_summary(means: np.ndarray, rows: float) -> Summary:
    """Independent draws: tau from a fine grid, and the rest from Gaussian conditionals."""
    rng, error, count = np.random.default_rng(1), NOISE**2 / rows, len(means)
    grid = np.linspace(0, 12, 24_001)[1:]
    total = grid**2 + error
    precision = count / total + 1 / 25
    centre = means.sum() / total / precision
    logs = centre**2 * precision - means @ means / total - count * np.log(total) - np.log(precision)
    k = rng.choice(grid.size, 100_000, p=softmax(logs / 2 - grid**2 / 8))
    mu, trust = rng.normal(centre[k], precision[k] ** -0.5), (grid**2 / total)[k, None]
    effect = rng.normal(trust * means + (1 - trust) * mu[:, None], np.sqrt(trust * error))
    return summarise({"mu": mu, "tau": grid[k], "effect": effect})


def sweep_rows(sampler: str, groups: int) -> Row:
    kernels = ILA(model), NUTS(model), NUTS(non_centred(model))
    mcmc, results = usual_mcmc(kernels[SAMPLERS.index(sampler)], jit_model_args=True), []
    for rows in ROWS:
        means = 1 + np.hypot(1, NOISE / rows**0.5) * np.random.default_rng(0).normal(size=groups)
        fit = run(mcmc, jax.random.key(0), *jax.device_put((means, np.float64(rows))))
        results.append(judge(*fit, exact_summary(means, rows)))
    errors, costs, _ = zip(*results, strict=True)
    return {"errors": np.max(errors, axis=0), "costs": costs}


def tables(store: Store, setting: Setting) -> dict[str, str]:
    jobs = [Job(sweep_rows, (s, groups), s == SAMPLERS[0]) for groups in GROUPS for s in SAMPLERS]
    picture, rows = Figure(figsize=(9, 3.2), layout="constrained"), []
    panels = dict(zip(GROUPS, picture.subplots(1, len(GROUPS), sharey=True), strict=True))
    for job, found in zip(jobs, store.measure(jobs), strict=True):
        sampler, groups = job.args
        panels[groups].loglog(ROWS, found["costs"], "o-", label=sampler)
        panels[groups].set(title=f"{groups} groups", xlabel="rows a group")
        rows.append([groups, sampler, listed(found["errors"]), *map(figure, found["costs"])])
    first = picture.axes[0]
    first.set_ylabel("gradients per effective draw")
    picture.legend(
        *first.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    picture.savefig(setting.figures / "sweep.png", dpi=110)
    titles = ["groups", "sampler", "worst errors", "cost at 1 row", *(f"{n:,}" for n in ROWS[1:])]
    return {"sweep": table(titles, rows)}
