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
from numpyro_ila.reshaping.rescaling import Rescaling, choose_anchors
from numpyro_ila.target import Point
from tests.helpers import assert_moments, quadrature_moments, sampler

SIZES = (1, 30, 2, 26)


@jax.jit
def derivatives(rescaling, u):
    def potential(x):
        return jnp.sum(jnp.cosh(x))

    def composed(v):
        jacobian = jax.jacfwd(lambda w: rescaling.place(w)[0])(v)
        return potential(rescaling.place(v)[0]) - jnp.linalg.slogdet(jacobian)[1]

    point = rescaling.evaluate(lambda x: Point(x, potential(x), jnp.sinh(x)), u)
    back = rescaling.locate(point.in_model.x)
    return point, back, rescaling.unscaled_grad(point), jax.value_and_grad(composed)(u)


@given(st.integers(0, 10**6))
def test_any_rates_give_a_bijection_with_the_right_density(seed):
    rng, anchors = np.random.default_rng(seed), choose_anchors(SIZES, np.zeros(59, bool))
    centre, tightness, u = rng.normal(0, 0.5, (3, 59)).astype(np.float32)
    rescaling = Rescaling.identity(SIZES, anchors, centre)._replace(
        tightness=tightness, rates=rng.normal(size=(3, 2, 2)).astype(np.float32)
    )
    point, back, unscaled, (energy, grad) = jax.device_get(derivatives(rescaling, u))
    np.testing.assert_array_equal(point.in_model.x[[0, 31, 32]], u[anchors])
    np.testing.assert_allclose(back, u, atol=1e-5)
    np.testing.assert_allclose(point.energy, energy, rtol=1e-4)
    np.testing.assert_allclose(point.grad, grad, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(unscaled[1:31], point.in_model.grad[1:31], rtol=1e-4)


def test_anchors_are_whole_small_sites_that_are_not_excluded():
    excluded = np.arange(47) == 20
    np.testing.assert_array_equal(choose_anchors((20, 1, 23, 3), excluded), np.r_[:20, 44:47])


@pytest.mark.parametrize(
    ("precision", "centred_too"), [("float32", False), ("float64", True)], indirect=["precision"]
)
def test_a_scale_hidden_in_the_likelihood_mixes_at_a_few_gradients(precision, centred_too):
    rng = np.random.default_rng(0)
    noise = np.geomspace(0.1, 2, 1100)
    y, other = rng.normal(0, np.hypot(1, noise)), rng.normal(0, 2, 100)

    def model():
        tau = sample("tau", dist.HalfNormal(3))
        sample("y", dist.Normal(tau * sample("z", dist.Normal().expand([1100])), noise), obs=y)
        if centred_too:
            effect = sample(
                "effect", dist.Normal(0, sample("sd", dist.HalfNormal(3))).expand([100])
            )
            sample("other", dist.Normal(effect), obs=other)

    def log_density(tau):
        return stats.norm.logpdf(y, 0, np.hypot(noise, tau[:, None])).sum(1) - tau**2 / 18

    mcmc = sampler(ILA(model), 1000, 2000)
    mcmc.run(jax.random.key(0), extra_fields=("num_grad_evals",))
    mcmc._last_state = pickle.loads(pickle.dumps(mcmc.last_state))
    exact = quadrature_moments(log_density, np.linspace(0.5, 2, 2000))
    assert_moments(mcmc.get_samples()["tau"], *exact)
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 8
    assert diagnose(mcmc, num_searches=2).ok
