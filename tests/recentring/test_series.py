"""Latent series become standard normal together, however they are written. Nothing is sampled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import factor, handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import sparse

from numpyro_ila import ILA, diagnose
from numpyro_ila.recentring.sparse.ordering import order_variables
from numpyro_ila.transforms.kinds.sparse_map import SparseMap
from tests.helpers import sampler
from tests.recentring.helpers import assert_bijection, assert_white, fitted_candidate, recentred


def normal(*shape):
    return dist.Normal().expand(shape)


#: Models copy these data, since JAX keeps an array in the precision that it was first used in.
SERIES = np.random.default_rng(0).normal(size=200).cumsum() / 5


def level_and_slope():
    first, drift = sample("first", dist.Normal(0, 5)), sample("drift", dist.Normal())
    rho, sds = sample("rho", dist.Uniform(-1, 1)), sample("sd", dist.HalfNormal().expand([2]))

    def step(state, shock):
        level, slope = state
        return (level + slope + shock[0], drift + rho * (slope - drift) + shock[1]), level

    mean = jax.lax.scan(step, (first, drift), sds * sample("z", normal(200, 2)))[1]
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=SERIES.copy())


def backwards_with_two_lags():
    rho, sd = sample("rho", dist.Uniform(-0.5, 0.5).expand([2])), sample("sd", dist.HalfNormal())
    z = sample("z", normal(202))

    def step(last, shock):
        new = rho @ last + sd * shock
        return jnp.stack([new, last[0]]), new

    mean = sample("mean", dist.Normal()) + jax.lax.scan(step, z[:2], z[2:], reverse=True)[1]
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=SERIES.copy())


def sites_in_a_scan():
    rho, sd = sample("rho", dist.Uniform(-1, 1)), sample("sd", dist.HalfNormal())

    def step(last, _):
        with handlers.reparam(config={"x": LocScaleReparam(0)}):
            return (sample("x", dist.Normal(rho * last, sd)),) * 2

    mean = scan(step, 0.0, None, 200)[1]
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=SERIES.copy())


N = 96
REGRESSORS = np.random.default_rng(1).normal(size=(N, 2))


def walk_of_levels(sd):
    return sample("walk", dist.GaussianRandomWalk(sd, N))


def walk_of_innovations(sd):
    return sample("start", dist.Normal()) + sd * jnp.cumsum(sample("walk", normal(N)))


def trend_of_innovations(sd):
    return jnp.cumsum(jnp.append(0, jnp.cumsum(sd / 10 * sample("trend", normal(N - 1)))))


def season_of_levels(sd):
    season = sample("season", dist.Normal(0, 3).expand([N]))
    factor("sums", dist.Normal(0, sd).log_prob(jnp.convolve(season, jnp.ones(12), "valid")).sum())
    return season


def season_by_scan(sd):
    def step(last, shock):
        new = shock - last.sum()
        return jnp.append(new, last[:-1]), new

    return jax.lax.scan(step, sample("first", normal(3)), sd * sample("season", normal(N)))[1]


def autoregression_by_scan(sd):
    rho, shocks = sample("rho", dist.Uniform(-1, 1)), sample("ar", normal(N))
    return sd * jax.lax.scan(lambda x, shock: (rho * x + shock,) * 2, 0.0, shocks)[1]


def structural(*parts, counts=False):
    def model():
        sds = sample("sd", dist.HalfNormal().expand([len(parts)]))
        mean = REGRESSORS.copy() @ sample("beta", normal(2))
        mean += sample("month", normal(12))[np.arange(N) % 12]
        mean += sum(part(sd) for part, sd in zip(parts, sds, strict=True))
        if counts:
            y = np.random.default_rng(2).poisson(np.exp(2 + SERIES[:N]))
            sample("y", dist.Poisson(jnp.exp(mean)), obs=y)
        else:
            sample(
                "y", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=SERIES[:N].copy()
            )

    return model


def state_with_a_loading_and_gaps():
    rho, sd = sample("rho", dist.Beta(2, 2)), sample("sd", dist.HalfNormal())
    push = sample("push", dist.Normal()) * REGRESSORS[:, 0] + sd * sample("shock", normal(N))
    state = jax.lax.scan(lambda x, u: (rho * x + u,) * 2, 0.0, push)[1]
    noise, is_seen = sample("noise", dist.HalfNormal().expand([2])), np.arange(N) % 4 == 0
    sample("seen", dist.Normal(state[is_seen], noise[0]), obs=SERIES[:N][is_seen])
    sample("imputed", dist.Normal(state[~is_seen], noise[0]))
    mean = sample("base", dist.Normal()) + sample("loading", dist.Normal()) * state
    sample("y", dist.Normal(mean, noise[1]), obs=1 + 2 * SERIES[:N])


MODELS = {
    "level and slope": level_and_slope,
    "backwards": backwards_with_two_lags,
    "sites in a scan": sites_in_a_scan,
    "levels": structural(walk_of_levels, season_of_levels),
    "innovations": structural(walk_of_innovations, trend_of_innovations),
    "mixed": structural(walk_of_levels, season_by_scan, autoregression_by_scan),
    "loading": state_with_a_loading_and_gaps,
}
QUICK = ("sites in a scan", "innovations")


@pytest.mark.parametrize(
    ("name", "precision"),
    [
        *(
            pytest.param(name, "float64", marks=[pytest.mark.slow] * (name not in QUICK))
            for name in MODELS
        ),
        pytest.param("mixed", "float32", marks=pytest.mark.slow),
        ("levels", "float32"),
    ],
    indirect=["precision"],
)
def test_gaussian_series_become_standard_normal(name, precision):
    assert assert_white(MODELS[name], precision) <= {"rho", "sd", "noise", "loading"}
    target, names = recentred(MODELS[name])
    assert isinstance(target.transforms.recentring, SparseMap)
    assert target.transforms.recentring.layout.schedule.slots.max() < 32
    if precision == "float64":
        assert_bijection(target, names.size)


def bounded_walk(prior):
    def model():
        level = sample("level", prior.expand([N]))
        steps = dist.Normal(0, sample("sd", dist.HalfNormal())).log_prob(jnp.diff(level))
        factor("walk", steps.sum())
        sample("y", dist.Normal(level, 0.2), obs=5 + SERIES[:N])

    return model


@pytest.mark.parametrize(
    ("model", "error"),
    [
        (bounded_walk(dist.Uniform(0, 8)), 0.01),
        (bounded_walk(dist.HalfNormal(10)), 0.01),
        (structural(walk_of_innovations, autoregression_by_scan, counts=True), 0.3),
    ],
    ids=["interval", "positive", "counts"],
)
@pytest.mark.slow
def test_bounds_and_counts_leave_them_nearly_so(model, error, float64):
    candidate, names = fitted_candidate(model)
    effects = candidate.proposal.blank.effects
    offsets = effects * np.random.default_rng(0).standard_normal((50, names.size))
    grad = candidate.target(candidate.basin.centre + offsets).grad
    assert isinstance(candidate.proposal.blank, SparseMap)
    assert np.sqrt(np.mean((grad - offsets)[:, effects] ** 2)) < error
    assert_bijection(candidate.target, names.size)


@given(st.integers(40, 300), st.integers(1, 8), st.booleans())
def test_the_front_does_not_grow_with_the_length(length, lag, is_recursion):
    """Two series are coupled at each step, and the first is determined by its own past."""
    past = sparse.eye_array(length, k=-1) + sparse.eye_array(length, k=-lag)
    now, nothing = sparse.eye_array(length), sparse.csr_array((length, length))
    lower = sparse.block_array([[past + now, now], [None, now + sparse.eye_array(length, k=-1)]])
    reads = sparse.block_array([[past, now], [nothing, nothing]], format="csr") * is_recursion
    reads.eliminate_zeros()
    order, slots = order_variables(sparse.csr_array(lower + lower.T), reads, 4 * lag + 4)
    places = np.argsort(order)
    assert sorted(order) == list(range(2 * length))
    assert all(
        places[reader] < places[source] for reader, source in zip(*reads.nonzero(), strict=True)
    )
    assert all(slots[i] != slots[j] for i, j in zip(*lower.nonzero(), strict=True) if i != j)


@pytest.mark.slow
def test_a_series_is_as_cheap_when_its_data_are_traced():
    def model(y):
        sd = sample("sd", dist.HalfNormal(y.std()))
        level = autoregression_by_scan(sd)
        sample("y", dist.Normal(level, sample("noise", dist.HalfNormal())), obs=y)

    mcmc = sampler(ILA(model), 300, 300, jit_model_args=True)
    mcmc.run(jax.random.key(0), SERIES[:N], extra_fields=["num_grad_evals"])
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 20
    assert (
        "Recentred: ar together, given noise, rho and sd" in diagnose(mcmc, num_searches=0).summary
    )
