import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import sample
from scipy import stats

from numpyro_ila import ILA, diagnose
from numpyro_ila.reshaping import Reshaping
from numpyro_ila.reshaping.rescaling import Rescaling, choose_anchors
from numpyro_ila.reshaping.warp import Warp
from numpyro_ila.target import Point
from numpyro_ila.warmup import knees
from tests.helpers import assert_moments, fit, quadrature_moments

SIZES = (1, 30, 2, 26)


@jax.jit
def derivatives(reshaping, u):
    def potential(x):
        return jnp.sum(jnp.cosh(x))

    def composed(v):
        jacobian = jax.jacfwd(lambda w: reshaping.place(w)[0])(v)
        return potential(reshaping.place(v)[0]) - jnp.linalg.slogdet(jacobian)[1]

    point = reshaping.evaluate(lambda x: Point(x, potential(x), jnp.sinh(x)), u)
    back, unscaled = reshaping.locate(point.in_model.x), reshaping.rescaling.unscaled_grad(point)
    return point, back, unscaled, jax.value_and_grad(composed)(u)


@given(st.integers(0, 10**6))
def test_any_rates_and_knees_give_a_bijection_with_the_right_density(seed):
    rng, anchors = np.random.default_rng(seed), choose_anchors(SIZES, np.zeros(59, bool))
    centre, tightness, u = rng.normal(0, 0.5, (3, 59)).astype(np.float32)
    rescaling = Rescaling.identity(SIZES, anchors, centre)._replace(
        tightness=tightness, rates=rng.normal(size=(3, 2, 2)).astype(np.float32)
    )
    warp = Warp(anchors[:2], rng.uniform(0.1, 1, (4, 2)).astype(np.float32))
    point, back, unscaled, exact = jax.device_get(derivatives(Reshaping(rescaling, warp), u))
    np.testing.assert_allclose(back, u, atol=1e-4)
    np.testing.assert_allclose(point.energy, exact[0], rtol=1e-4)
    np.testing.assert_allclose(point.grad, exact[1], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(unscaled[1:31], point.in_model.grad[1:31], rtol=1e-4)


def test_anchors_are_whole_small_sites_that_are_not_excluded():
    excluded = np.arange(47) == 20
    np.testing.assert_array_equal(choose_anchors((20, 1, 23, 3), excluded), np.r_[:20, 44:47])


def test_only_a_scale_near_zero_gets_a_knee(precision):
    """The log of a half-normal, a Gaussian, and the first again on a narrow ridge."""
    rng = np.random.default_rng(0)
    log_scale, gaussian = np.log(np.abs(rng.normal(size=128))), rng.normal(size=128)
    slope = np.exp(2 * log_scale) - 1
    x, grad = np.c_[log_scale, gaussian, log_scale], np.c_[slope, gaussian, slope + 30 * gaussian]
    draws = jnp.asarray(np.stack([x, grad], axis=1))
    warp = jax.jit(knees.fit)(Warp.identity(np.arange(3), draws), draws, 128.0)
    u = np.asarray(jax.vmap(warp.locate)(draws[:, 0]))
    np.testing.assert_allclose(u[:, 1:], x[:, 1:], atol=1e-5)
    np.testing.assert_allclose([u.mean(0), u.std(0)], [x.mean(0), x.std(0)], atol=1e-5)
    assert abs(stats.skew(u[:, 0])) < abs(stats.skew(log_scale)) / 2


@pytest.mark.parametrize(
    ("precision", "true_scale", "centred_too"),
    [("float32", 1, False), ("float64", 1, True), ("float32", 0, False)],
    indirect=["precision"],
)
def test_a_scale_hidden_in_the_likelihood_mixes_in_a_few_steps(precision, true_scale, centred_too):
    rng = np.random.default_rng(0)
    noise = np.geomspace(0.1, 2, 1100)
    y, other = rng.normal(0, np.hypot(true_scale, noise)), rng.normal(0, 2, 100)

    def model():
        tau = sample("tau", dist.HalfNormal(3))
        sample("y", dist.Normal(tau * sample("z", dist.Normal().expand([1100])), noise), obs=y)
        if centred_too:
            sd = sample("sd", dist.HalfNormal(3))
            sample(
                "other", dist.Normal(sample("effect", dist.Normal(0, sd).expand([100]))), obs=other
            )

    def log_density(tau):
        return stats.norm.logpdf(y, 0, np.hypot(noise, tau[:, None])).sum(1) - tau**2 / 18

    mcmc = fit(ILA(model), warmup=1000, draws=2000, extra_fields=("num_grad_evals",))
    exact = quadrature_moments(log_density, np.arange(0.0002, 1.5, 0.0004))
    assert_moments(mcmc.get_samples()["tau"], *exact)
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 10
    assert diagnose(mcmc, num_searches=2).ok
    kept = pickle.loads(pickle.dumps(mcmc.last_state)).adapt_state.reshaping
    jax.tree.map(np.testing.assert_array_equal, kept, mcmc.last_state.adapt_state.reshaping)


@pytest.mark.parametrize("size", [56.0, 100.0])
def test_a_chain_that_stood_still_keeps_its_warp(size):
    draws = jnp.tile(np.random.default_rng(0).normal(size=(2, 24)), (128, 1, 1))
    old = Warp.identity(np.arange(24), draws)
    np.testing.assert_array_equal(jax.jit(knees.fit)(old, draws, size).shape, old.shape)
