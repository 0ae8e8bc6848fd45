"""Where the mode or its Hessian is of no use: right draws, or a diagnosis that names the cause."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from numpyro_ila import ILA, diagnose
from tests.helpers import BIAS, assert_moments, fit, quadrature_moments


def draw(potential, start):
    kernel = ILA(potential_fn=potential)
    return fit(kernel, warmup=1000, draws=20_000, init_params=jnp.array(start)).get_samples()


def test_singular_hessian():
    scale = np.array([0.1, 10])
    x = draw(lambda x: jnp.sum(((x - 30) / scale) ** 4), [0.0, 0.0])
    assert_moments(x, 30, scale * stats.gennorm(4).std(), bias=BIAS)


def test_a_start_on_a_saddle_inside_a_ring():
    x = draw(lambda x: (x @ x - 1) ** 2, [0.0, 0.0])
    squared_radius = stats.truncnorm(-(2**0.5), np.inf, 1, 0.5**0.5)
    assert_moments(x, 0, np.sqrt(squared_radius.mean() / 2), bias=BIAS)


def test_mode_on_a_kink(precision):
    centre, scale = np.array([5.0, -300]), np.array([0.01, 30])
    x = draw(lambda x: jnp.sum(jnp.abs(x - centre) / scale), [0.0, 0.0])
    assert_moments(x, centre, scale * 2**0.5, bias=BIAS)


def test_a_start_from_which_the_search_overflows():
    def model():
        slope = numpyro.sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("count", dist.Poisson(jnp.exp(200 * slope)), obs=30)

    for seed in range(2):
        slope = fit(ILA(model), seed=seed).get_samples()["slope"]
        assert_moments(200 * slope, special.digamma(30), special.polygamma(1, 30) ** 0.5, BIAS)


def test_a_centred_hierarchy_has_no_mode_and_is_sampled_anyway(precision):
    y = np.random.default_rng(0).normal(3, 1.9, 80)

    def model():
        tau = numpyro.sample("tau", dist.HalfNormal(2))
        effect = numpyro.sample("effect", dist.Normal(3, tau).expand([80]))
        numpyro.sample("y", dist.Normal(effect, 1), obs=y)

    def log_density(tau):
        return stats.norm.logpdf(y, 3, np.hypot(1, tau)[:, None]).sum(1) - tau**2 / 8

    mcmc = fit(ILA(model), warmup=1000, draws=10_000)
    exact = quadrature_moments(log_density, np.linspace(1e-3, 6, 2000))
    assert_moments(mcmc.get_samples()["tau"], *exact, bias=BIAS)
    first = diagnose(mcmc, num_searches=0).problems[0]
    assert (first.kind, first.site) == ("map_search", "tau")
    assert "non-centred" in first


def all_zero_data():
    numpyro.sample("y", dist.Normal(0, numpyro.sample("x", dist.HalfNormal(1))), obs=np.zeros(5))


def unidentified():
    numpyro.sample("fine", dist.Normal())
    numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))


@pytest.mark.parametrize("model", [all_zero_data, unidentified])
def test_an_improper_posterior_is_named(model):
    mcmc = fit(ILA(model), draws=500)
    assert np.isfinite(mcmc.get_samples()["x"]).all()
    first = diagnose(mcmc).problems[0]
    assert (first.kind, first.site) == ("map_search", "x")
