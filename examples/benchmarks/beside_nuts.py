"""Count the runs in which NUTS warns, while ILA's draws are wrong and its diagnosis is ok.

The models are random members of three hard families. Each has one awkward parameter x, whose exact
posterior comes from a grid, and a few easy ones that are correlated with it.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import NUTS

from examples.benchmarks.isolation import in_new_processes
from examples.benchmarks.metrics import summarise, table, worst_errors
from examples.benchmarks.posteriors import USUAL
from examples.benchmarks.runner import PRECISIONS, run, usual_mcmc
from numpyro_ila import ILA, diagnose

#: The log density of x, up to a constant, given four numbers in [0, 1] that pick a family's member.
Family = Callable[[Any, Any], Any]

#: NUTS counts as warning above this R-hat, or with any divergence.
_MAX_R_HAT = 1.01


def two_modes(x: Any, u: Any) -> Any:
    """A normal, and a normal or a Laplace of another width and weight on the other side of zero."""
    centre, width = 3 + 6 * u[0], 0.2 + u[1]
    other = jnp.where(
        u[3] < 0.5, dist.Normal(centre, width).log_prob(x), dist.Laplace(centre, width).log_prob(x)
    )
    return jnp.logaddexp(dist.Normal(-3, 0.7).log_prob(x), 4 * (u[2] - 0.5) + other)


def walls(x: Any, u: Any) -> Any:
    """A normal whose density drops, or ends, somewhere in its upper half."""
    drop = jnp.where(u[1] < 0.5, jnp.inf, 1 + 4 * u[2])
    return dist.Normal().log_prob(x) - jnp.where(x > 0.5 + 2.5 * u[0], drop, 0)


def heavy_tails(x: Any, u: Any) -> Any:
    """Two conflicting observations of a location, with Student's t errors."""
    errors = dist.StudentT(2 + 3 * u[0], x, 0.2 + u[1])
    return errors.log_prob(-1.0) + errors.log_prob(8 * u[2]) + dist.Normal(0, 30).log_prob(x)


FAMILIES: dict[str, Family] = {f.__name__: f for f in (two_modes, walls, heavy_tails)}


def _model(family: Family, u: Any) -> None:
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
    numpyro.factor("density", family(x, u))
    numpyro.sample("easy", dist.Normal(x * jnp.array([0.0, 0.3, 1.0])))


def _exact_draws(family: Family, u: Any) -> np.ndarray:
    grid = np.linspace(-100, 100, 200_001)
    mass = np.cumsum(np.exp(np.asarray(family(grid, u), float)))
    return grid[np.searchsorted(mass / mass[-1], (np.arange(100_000) + 0.5) / 100_000)]


def _row(name: str, precision: str, num_models: int) -> list[Any]:
    numpyro.enable_x64(precision == "float64")
    model = partial(_model, FAMILIES[name])
    ila, nuts = (usual_mcmc(kernel(model), jit_model_args=True) for kernel in (ILA, NUTS))
    outcomes = []
    for seed in range(num_models):
        u, key = jnp.array(np.random.default_rng(seed).uniform(size=4)), jax.random.key(seed)
        exact = summarise({"x": _exact_draws(FAMILIES[name], u)})
        is_right = np.all(worst_errors(run(ila, key, u)[0], exact) <= USUAL)
        r_hat = split_gelman_rubin(run(nuts, key, u)[0]["x"])
        warns = r_hat > _MAX_R_HAT or nuts.get_extra_fields()["diverging"].any()
        outcomes.append((is_right, diagnose(ila).ok, warns))
    right, ok, warned = np.array(outcomes, bool).T
    counts = warned, right, right & ~ok, ~right & ok, ~right & ok & warned
    return [name, precision, num_models, *(int(count.sum()) for count in counts)]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--models", type=int, default=6, help="in each family")
    options.add_argument("--per-core", action="store_true", help="run one fit on each core")
    args = options.parse_args()
    calls = ((_row, name, precision, args.models) for name in FAMILIES for precision in PRECISIONS)
    titles = ["family", "precision", "runs", "NUTS warns", "ILA is right", "right but flagged"]
    titles += ["wrong but ok", "wrong but ok where NUTS warns"]
    print(table(titles, in_new_processes(calls, args.per_core)))


if __name__ == "__main__":
    main()
