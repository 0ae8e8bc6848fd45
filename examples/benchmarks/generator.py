"""Random posteriors to calibrate the diagnosis on. Within a family all have the same shapes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit

Data = dict[str, np.ndarray]
ROWS, FEATURES, GROUPS = 120, 4, 12


def _linear(d: Data) -> Any:
    return d["X"] @ numpyro.sample("beta", dist.Normal(0, 3).expand([FEATURES]))


def _effects(name: str, index: np.ndarray, count: int) -> Any:
    spread = numpyro.sample(f"{name}_sd", dist.HalfNormal(1))
    return jnp.asarray(numpyro.sample(name, dist.Normal(0, spread).expand([count])))[index]


def _observe(d: Data, distribution: dist.Distribution, y: str) -> None:
    numpyro.sample("y", distribution.mask(d["used"]), obs=d[y])


def logistic(d: Data) -> None:
    _observe(d, dist.Bernoulli(logits=_linear(d)), "binary")


def robust(d: Data) -> None:
    df, sd = numpyro.sample("df", dist.Gamma(4, 0.5)), numpyro.sample("sd", dist.HalfNormal(2))
    _observe(d, dist.StudentT(df, _linear(d), sd), "real")


def overdispersed(d: Data) -> None:
    shape = numpyro.sample("shape", dist.Gamma(2, 0.3))
    _observe(d, dist.NegativeBinomial2(jnp.exp(_linear(d)), shape), "count")


def grouped_counts(d: Data) -> None:
    _observe(d, dist.Poisson(jnp.exp(_linear(d) + _effects("a", d["group"], GROUPS))), "count")


def crossed(d: Data) -> None:
    mean = _linear(d) + _effects("a", d["group"], GROUPS) + _effects("b", d["other"], 6)
    _observe(d, dist.Normal(mean, numpyro.sample("sd", dist.HalfNormal(2))), "real")


def saturating(d: Data) -> None:
    top, half = numpyro.sample("top", dist.Normal(0, 3)), numpyro.sample("half", dist.Gamma(3, 3))
    mean = top * d["dose"] / (half + d["dose"])
    _observe(d, dist.Normal(mean, numpyro.sample("sd", dist.HalfNormal(2))), "response")


FAMILIES: dict[str, Callable[[Data], None]] = {
    f.__name__: f for f in (logistic, robust, overdispersed, grouped_counts, crossed, saturating)
}


def simulate(seed: int) -> Data:
    """The number of rows in use, the collinearity and the sizes of all effects are random."""
    rng = np.random.default_rng(seed)
    shared = rng.uniform(0, 0.95)
    X = shared * rng.normal(size=(ROWS, 1)) + (1 - shared**2) ** 0.5 * rng.normal(
        size=(ROWS, FEATURES)
    )
    X[:, 0] = 1
    group, other = rng.integers(GROUPS, size=ROWS), rng.integers(6, size=ROWS)
    mean = X @ rng.normal(0, 0.5, FEATURES) + rng.normal(0, rng.uniform(0, 1), GROUPS)[group]
    dose, noise = rng.gamma(1.5, 1, ROWS), rng.uniform(0.2, 1.5)
    return {
        "X": X,
        "group": group,
        "other": other,
        "dose": dose,
        "used": np.arange(ROWS) < rng.integers(15, ROWS),
        "binary": rng.binomial(1, expit(mean)),
        "count": rng.poisson(np.exp(mean)),
        "real": mean + noise * rng.standard_t(5, ROWS),
        "response": 2 * dose / (1 + dose) + noise * rng.normal(size=ROWS),
    }
