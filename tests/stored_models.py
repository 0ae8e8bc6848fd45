"""The models in the pickles of formats 2 to 5, which name this module. Never change one."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import plate, sample

MEANS = np.random.default_rng(0).normal(0, 1.5, 12)
WIDE = np.random.default_rng(1).normal(0, 1.5, 500)
ROWS = np.random.default_rng(2).normal(1, 1, 3000)


def centred(y=MEANS):
    effect = sample("effect", dist.Normal(0, sample("tau", dist.HalfNormal(2))).expand([len(y)]))
    sample("y", dist.Normal(effect), obs=y)


def non_centred(y=MEANS):
    effect = sample("tau", dist.HalfNormal(2)) * sample("z", dist.Normal().expand([len(y)]))
    sample("y", dist.Normal(effect), obs=y)


def wide():
    non_centred(WIDE)


def walk():
    sample("y", dist.Normal(sample("x", dist.GaussianRandomWalk(0.5, 40))), obs=0.0)


def subsampled():
    mean = sample("mean", dist.Normal(0, 100))
    with plate("row", ROWS.size, subsample_size=100):
        sample("y", dist.Normal(mean), obs=numpyro.subsample(ROWS, 0))


#: Each model with its kernel's options and its number of chains.
CASES = {
    "recentred": (centred, {}, 2),
    "warped": (non_centred, {}, 1),
    "rescaled": (wide, {"preconditioner": "sparse"}, 1),
    "sparse": (walk, {"preconditioner": "sparse"}, 1),
    "subsampled": (subsampled, {}, 1),
}


def two_modes():
    weights = dist.Categorical(np.array([0.7, 0.3]))
    sample("x", dist.MixtureSameFamily(weights, dist.Normal(np.array([-2.0, 2.0]), 0.2)))


#: The same for format 3.
CASES_3 = {
    "conditional": (centred, {}, 2),
    "hidden_scale": (non_centred, {}, 1),
    "modes": (two_modes, {}, 2),
    "sparse": (walk, {"preconditioner": "sparse"}, 1),
    "subsampled": (subsampled, {}, 1),
    "paper": (walk, {"preconditioner": None, "adapt_step_size": False}, 1),
}


SCHOOL = np.arange(30) % 10
SCORES = np.random.default_rng(3).normal(0, 1.5, (4, 30))


def nested():
    sds = sample("sds", dist.HalfNormal().expand([2]))
    pupils = sample("pupil", dist.Normal().expand([30, 2])) @ (sds * np.tri(2)).T
    schools = sample("tau", dist.HalfNormal()) * sample("school", dist.Normal().expand([10]))
    mean = schools[SCHOOL] + pupils[:, 0] + np.arange(4)[:, None] * pupils[:, 1]
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal(2))), obs=SCORES)


#: The same for format 4.
CASES_4 = CASES_3 | {"nested": (nested, {}, 2)}


LEVELS = np.cumsum(np.random.default_rng(4).normal(0, 0.5, 60)) + np.random.default_rng(5).normal(
    0, 0.3, 60
)


def scanned():
    tau, rho = sample("tau", dist.HalfNormal()), sample("rho", dist.Uniform(0, 1))
    shocks = sample("shocks", dist.Normal().expand([60]))
    _, level = jax.lax.scan(lambda x, shock: (rho * x + tau * shock,) * 2, 0.0, shocks)
    sample("y", dist.Normal(level, 0.3), obs=LEVELS)


def banded():
    level = sample("level", dist.GaussianRandomWalk(sample("tau", dist.HalfNormal()), 60))
    sample("y", dist.Normal(level, 0.3), obs=LEVELS)


def bounded():
    tau = sample("tau", dist.HalfNormal())
    effect = sample("effect", dist.TruncatedNormal(1, tau, low=0).expand([12]))
    sample("y", dist.Normal(effect, 2), obs=MEANS)


def ridge():
    sample(
        "y", dist.Normal(sample("tau", dist.Normal()) ** 2 - sample("x", dist.Normal()), 0.1), obs=0
    )


def masked():
    tau = sample("tau", dist.HalfNormal(2))
    with plate("row", 12):
        sample("y", dist.Normal(tau), obs=MEANS, obs_mask=np.arange(12) > 1)


#: The same for format 5.
CASES_5 = CASES_4 | {
    model.__name__: (model, {}, 1) for model in (scanned, banded, bounded, ridge, masked)
}
CASES_5["rescaled"] = (wide, {"recenter": False}, 1)
