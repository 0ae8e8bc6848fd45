"""Time the conditional map: against the model's own gradient, and as a design grows."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer.util import potential_energy

from examples.benchmarks.isolation import measured
from examples.benchmarks.metrics import figure, table
from examples.benchmarks.mixed import MIXED
from examples.benchmarks.posteriors import load
from examples.benchmarks.runner import run, usual_mcmc
from examples.benchmarks.store import Folders, Job, Row, Setting, Store
from numpyro_ila import ILA
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.mapped import Mapped, ModelFunctions
from numpyro_ila.transforms.target import HostTarget

_REPEATS = 200
#: Groups, and rows a group.
_SIZES = ((100, 10), (1000, 10), (100, 100))


def gradient_times(folders: Folders, name: str) -> Row:
    """Return measured and estimated microseconds per gradient, without and with the map."""
    kernel = ILA(load(name, folders.data).model)
    state = kernel.init(jax.random.key(0), 0)
    bound = kernel._bound(state, (), {})

    def timed(transforms: Transforms, x: jax.Array) -> list[float]:
        target = Mapped(ModelFunctions.of(bound, transforms), transforms)
        loop = jax.jit(
            lambda x: jax.lax.fori_loop(0, _REPEATS, lambda _, x: x + 1e-12 * target(x).grad, x)
        )
        loop(x).block_until_ready()
        start = time.perf_counter()
        loop(x).block_until_ready()
        seconds = (time.perf_counter() - start) / _REPEATS
        return [1e6 * seconds, HostTarget(kernel._fitter(bound).evaluator, transforms).cost / 1e3]

    return {
        "model": timed(Transforms(), state.search.mode),
        "mapped": timed(state.fitted.transforms, state.cursor.point.x),
    }


def slopes(num_groups: int, num_rows: int) -> Callable[[], None]:
    """Correlated intercepts and slopes, centred, on simulated data."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(num_groups), num_rows)
    x = rng.normal(size=group.size)
    true = rng.normal(0, [1, 0.5], (num_groups, 2))[group]
    y = rng.normal(true[:, 0] + true[:, 1] * x)

    def model() -> None:
        mean = sample("mean", dist.Normal(0, 5).expand([2]))
        sds = sample("sd", dist.HalfNormal().expand([2]))
        chol = sds[:, None] * sample("corr", dist.LKJCholesky(2, 2.0))
        line = sample("line", dist.MultivariateNormal(mean, scale_tril=chol).expand([num_groups]))
        fitted = line[group, 0] + line[group, 1] * x
        sample("y", dist.Normal(fitted, sample("noise", dist.HalfNormal())), obs=y)

    return model


def sized_fit(num_groups: int, num_rows: int) -> Row:
    mcmc = usual_mcmc(ILA(slopes(num_groups, num_rows)))
    (_, num_grads), usage = measured(lambda: run(mcmc, jax.random.key(0)))
    return usage._asdict() | {"num_grads": num_grads}


def potential_fit() -> Row:
    """The first size as a ``potential_fn``, with a start of its own for each chain."""
    model, rng = slopes(*_SIZES[0]), np.random.default_rng(0)
    shapes = {"mean": (2,), "sd": (2,), "corr": (1,), "line": (_SIZES[0][0], 2), "noise": ()}
    starts = {site: rng.uniform(-2, 2, (4, *shape)) for site, shape in shapes.items()}

    def potential(z: Any) -> jax.Array:
        return potential_energy(model, (), {}, z)

    mcmc = usual_mcmc(ILA(potential_fn=potential))
    (_, num_grads), usage = measured(lambda: run(mcmc, jax.random.key(0), init_params=starts))
    return usage._asdict() | {"num_grads": num_grads}


def tables(store: Store, setting: Setting) -> dict[str, str]:
    names = [name for name in setting.names if MIXED.get(name) == name]
    times = store.measure([Job(gradient_times, (setting.folders, name)) for name in names])
    gradients = (
        [name, *map(figure, [*row["model"], *row["mapped"]])]
        for name, row in zip(names, times, strict=True)
    )
    jobs = [*(Job(sized_fit, size) for size in _SIZES), Job(potential_fit, ())]
    labels = [*((*size, "model") for size in _SIZES), (*_SIZES[0], "`potential_fn`")]
    sizes = (
        [*label, *map(figure, (row["seconds"], row["peak_mib"], row["num_grads"] / 4000))]
        for label, row in zip(labels, store.measure(jobs), strict=True)
    )
    clock = ["posterior", "model, µs", "its cost", "with the conditional map, µs", "its cost"]
    usage = ["groups", "rows a group", "given as", "seconds", "MiB", "gradients a draw"]
    return {"gradients": table(clock, gradients), "designs": table(usage, sizes)}
