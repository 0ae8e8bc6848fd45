"""The field set: ten hierarchical and nonlinear posteriors, written as users write them.

All data but volatility's are from posteriordb. Each model takes a dict of arrays.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.infer.reparam import LocScaleReparam

from examples.benchmarks.models import flat

Data = dict[str, Any]


def _effects(name: str, count: int, loc: Any, scale: Any) -> Any:
    with numpyro.plate(f"{name}_level", count):
        return numpyro.sample(name, dist.Normal(loc, scale))


def _observe(distribution: dist.Distribution, values: np.ndarray) -> None:
    numpyro.sample("obs", distribution.expand(values.shape).to_event(), obs=values)


def rats(data: Data) -> None:
    """Growth curves of 30 rats, each with a centred intercept and slope."""
    lines = {}
    for name in ("alpha", "beta"):
        mean = numpyro.sample(f"mu_{name}", dist.Normal(0, 100))
        spread = flat(f"sigma_{name}", support=constraints.positive)
        lines[name] = _effects(name, 30, mean, spread)[data["rat"] - 1]
    noise = flat("sigma_y", support=constraints.positive)
    age = data["x"] - data["xbar"]
    _observe(dist.Normal(lines["alpha"] + lines["beta"] * age, noise), data["y"])


def seeds(data: Data) -> None:
    """Germination on 21 dishes in a two-by-two design, with an effect for each dish."""
    seed, extract = data["x1"], data["x2"]
    alpha = _effects("alpha", 4, 0, 10)
    dish = _effects("b", len(seed), 0, numpyro.sample("sigma", dist.HalfNormal(1)))
    logits = alpha[0] + alpha[1] * seed + alpha[2] * extract + alpha[3] * seed * extract + dish
    _observe(dist.Binomial(data["N"], logits=logits), data["n"])


def radon_slopes(data: Data) -> None:
    """Radon in 85 counties, each with a centred intercept and slope."""
    lines = {}
    for name in ("alpha", "beta"):
        mean = numpyro.sample(f"mu_{name}", dist.Normal(0, 10))
        spread = numpyro.sample(f"sigma_{name}", dist.HalfNormal(1))
        lines[name] = _effects(name, int(data["J"]), mean, spread)[data["county_idx"] - 1]
    noise = numpyro.sample("sigma_y", dist.HalfNormal(1))
    level = lines["alpha"] + lines["beta"] * data["floor_measure"]
    _observe(dist.Normal(level, noise), data["log_radon"])


def volatility(data: Data) -> None:
    """Heavy-tailed returns whose log scale is a random walk."""
    step_sd = numpyro.sample("sigma", dist.Exponential(20))
    walk = numpyro.sample("s", dist.GaussianRandomWalk(step_sd, len(data["returns"])))
    _observe(dist.StudentT(10, 0, jnp.exp(walk - 4.5)), data["returns"])


def simulate_returns(days: int = 1500) -> Data:
    rng = np.random.default_rng(0)
    log_scale = np.cumsum(0.06 * rng.normal(size=days)) - 4.5
    return {"returns": np.exp(log_scale) * rng.standard_t(10, days)}


def irt(data: Data) -> None:
    """A two-parameter item response model."""
    items, students = data["y"].shape
    sds = {k: numpyro.sample(f"sigma_{k}", dist.HalfCauchy(2)) for k in ("theta", "a", "b")}
    ability = _effects("theta", students, 0, sds["theta"])
    sharpness = jnp.exp(_effects("log_a", items, 0, sds["a"]))
    difficulty = _effects("b", items, numpyro.sample("mu_b", dist.Normal(0, 5)), sds["b"])
    logits = sharpness[:, None] * (ability - difficulty[:, None])
    _observe(dist.Bernoulli(logits=logits), data["y"])


def election(data: Data) -> None:
    """A poll, with five crossed sets of effects."""
    black, female = data["black"], data["female"]
    design = np.stack([np.ones(len(black)), black, female, data["v_prev_full"], black * female], 1)
    logits = design @ _effects("beta", 5, 0, 5)
    for name in ("age", "edu", "age_edu", "state", "region_full"):
        spread = numpyro.sample(f"sigma_{name}", dist.HalfNormal(1))
        logits += _effects(name, int(data[f"n_{name}"]), 0, spread)[data[name] - 1]
    _observe(dist.Bernoulli(logits=logits), data["y"])


def lsat(data: Data) -> None:
    """A Rasch model of 1,000 students, non-centred by hand."""
    answers = np.repeat(data["response"], np.diff(data["culm"], prepend=0), axis=0)
    students, questions = answers.shape
    spread = numpyro.sample("beta", dist.HalfNormal(100))
    ability = spread * _effects("theta", students, 0, 1)
    _observe(
        dist.Bernoulli(logits=ability[:, None] - _effects("alpha", questions, 0, 100)), answers
    )


def dugongs(data: Data) -> None:
    """Length against age, levelling off."""
    limit = numpyro.sample("alpha", dist.Normal(0, 1000))
    growth = numpyro.sample("beta", dist.Normal(0, 1000))
    rate = numpyro.sample("lam", dist.Uniform(0.5, 1))
    noise = numpyro.sample("sigma", dist.HalfNormal(1))
    _observe(dist.Normal(limit - growth * rate ** data["x"], noise), data["Y"])


def prophet(data: Data) -> None:
    """A piecewise linear trend with Laplace priors on its bends, and seasonal terms."""
    time, features = data["t"], data["X"]
    slope, level = numpyro.sample("k", dist.Normal(0, 5)), numpyro.sample("m", dist.Normal(0, 5))
    with numpyro.plate("bend", len(data["t_change"])):
        bends = numpyro.sample("delta", dist.Laplace(0, data["tau"]))
    trend = level + slope * time + np.clip(time[:, None] - data["t_change"], 0, None) @ bends
    beta = _effects("beta", features.shape[1], 0, data["sigmas"])
    mean = trend * (1 + features @ (beta * data["s_m"])) + features @ (beta * data["s_a"])
    _observe(dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal(0.5))), data["y"])


def bym2(data: Data) -> None:
    """Accidents in 1,921 census tracts: an intrinsic autoregression mixed with white noise."""
    tracts = int(data["N"])
    spread = numpyro.sample("sigma", dist.HalfNormal(1))
    share = numpyro.sample("rho", dist.Beta(0.5, 0.5))
    white, smooth = _effects("theta", tracts, 0, 1), flat("phi", (tracts,))
    steps = smooth[data["node1"] - 1] - smooth[data["node2"] - 1]
    numpyro.factor("neighbours", -(steps @ steps) / 2)
    numpyro.factor("sum_to_zero", dist.Normal(0, tracts / 1000).log_prob(smooth.sum()))
    mixed = jnp.sqrt(1 - share) * white + jnp.sqrt(share / data["scaling_factor"]) * smooth
    log_risk = numpyro.sample("beta0", dist.Normal(0, 1)) + spread * mixed
    _observe(dist.Poisson(data["E"] * jnp.exp(log_risk)), data["y"])


def non_centred(model: Callable[..., None]) -> Callable[..., None]:
    """The model as a user of NUTS would rewrite it."""

    def config(site: dict[str, Any]) -> Any:
        fn = getattr(site["fn"], "base_dist", site["fn"])
        if isinstance(fn, dist.GaussianRandomWalk):
            return _scaled_steps
        latent_scale = isinstance(fn, dist.Normal) and isinstance(fn.scale, jax.Array)
        fresh = not site["is_observed"] and not site["name"].endswith("_decentered")
        return LocScaleReparam(0) if latent_scale and fresh else None

    return numpyro.handlers.reparam(model, config)


def _scaled_steps(name: str, fn: dist.GaussianRandomWalk, _: None) -> tuple[None, Any]:
    steps = numpyro.sample(f"{name}_decentered", dist.Normal().expand(fn.shape()).to_event())
    return None, fn.scale * jnp.cumsum(steps)


#: Each model, with its data set in posteriordb.
FIELD = {
    model.__name__: (model, entry)
    for model, entry in (
        (rats, "rats_data"),
        (seeds, "seeds_data"),
        (radon_slopes, "radon_mn"),
        (volatility, None),
        (irt, "irt_2pl"),
        (election, "election88"),
        (lsat, "lsat_data"),
        (dugongs, "dugongs_data"),
        (prophet, "rstan_downloads"),
        (bym2, "traffic_accident_nyc"),
    )
}
#: Those that :func:`non_centred` changes.
CENTRED = ("rats", "seeds", "radon_slopes", "volatility", "irt", "election")
