"""Centred models, run with the defaults, against quadrature and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS
from numpyro.infer.gibbs import Gibbs
from numpyro.infer.util import potential_energy
from scipy import special, stats

import numpyro_ila
from examples.benchmarks import traps
from numpyro_ila import ILA, diagnose
from tests.helpers import BIAS, assert_mean, assert_moments, fit, quadrature_moments, sampler

# Rubin's eight schools.
SDS, Y = np.array([15.0, 10, 16, 11, 9, 11, 10, 18]), np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
LOG_TAU = np.linspace(-12, 6, 3000)


def log_tau_density(sds, y):
    covariances = np.eye(8) * (sds**2 + np.exp(2 * LOG_TAU)[:, None, None]) + 25
    squares = np.linalg.solve(covariances, y[:, None])[..., 0] @ y
    log_prior = LOG_TAU - np.log1p(np.exp(2 * LOG_TAU) / 25)
    return log_prior - (squares + np.linalg.slogdet(covariances)[1]) / 2


def assert_schools(draws, sds=SDS, y=Y):
    logs = log_tau_density(sds, y)
    assert_moments(np.log(draws["tau"]), *quadrature_moments(lambda _: logs, LOG_TAU))
    neck = LOG_TAU[np.searchsorted(np.cumsum(special.softmax(logs)), 0.02)]
    assert_mean(np.log(draws["tau"]) < neck, 0.02, bias=0.001)


def test_centred_schools_with_their_neck(precision):
    # JAX remembers the precision at which it first saw an array, hence the copies.
    data = SDS.copy(), Y.copy()
    mcmc = fit(ILA(traps.centred_schools), *data, warmup=1000, draws=8000)
    assert mcmc.get_samples().keys() == {"mu", "tau", "theta"}
    assert_schools(mcmc.get_samples())
    assert diagnose(mcmc).ok
    state = mcmc.last_state
    expected = jax.jit(
        jax.value_and_grad(lambda z: potential_energy(traps.centred_schools, data, {}, z))
    )(state.z)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3),
        (state.potential_energy, state.z_grad),
        expected,
    )


@pytest.mark.slow
def test_neals_funnel_becomes_a_standard_normal():
    mcmc = fit(ILA(traps.funnel))
    draws = mcmc.get_samples()
    assert_moments(draws["log_variance"], 0, 3)
    assert_mean(draws["log_variance"] < -6, stats.norm.cdf(-2))
    assert_moments(draws["x"] * np.exp(-draws["log_variance"] / 2)[:, None], 0, 1)
    assert diagnose(mcmc).ok


@pytest.mark.parametrize("method", ["parallel", "vectorized"])
@pytest.mark.slow
def test_chains_are_pickled_and_resume_on_new_data(method):
    kernel = ILA(traps.centred_schools)
    mcmc = sampler(kernel, 500, 2500, num_chains=2, chain_method=method, jit_model_args=True)
    mcmc.warmup(jax.random.key(0), SDS, Y)
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.run(jax.random.key(1), SDS / 1.2, Y + 1)
    assert_schools(mcmc.get_samples(), SDS / 1.2, Y + 1)


@pytest.mark.slow
def test_in_a_block_of_gibbs():
    blocks = [(ILA(traps.centred_schools), ["tau", "theta"]), (NUTS(traps.centred_schools), None)]
    assert_schools(fit(Gibbs(blocks), SDS, Y, draws=6000).get_samples())


def test_init_params_are_in_the_models_coordinates():
    start = {"mu": 1.0, "tau": -1.0, "theta": jnp.linspace(0.5, 1.5, 8)}
    state = ILA(traps.centred_schools).init(jax.random.key(0), 10, start, (SDS, Y))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), state.z, start)


def walk(scale, length):
    return sample("x", dist.GaussianRandomWalk(scale, length))


def scanned_walk(scale, length):
    return scan(lambda x, _: (sample("x", dist.Normal(x, scale)),) * 2, 0.0, None, length)[1]


@pytest.mark.parametrize("path", [walk, scanned_walk])
@pytest.mark.slow
def test_a_walk_of_unknown_step_size(path):
    rng = np.random.default_rng(0)
    y = np.cumsum(0.1 * rng.normal(size=80)) + rng.normal(size=80)

    def model():
        sample("y", dist.Normal(path(sample("scale", dist.HalfNormal()), 80), 1), obs=y)

    values, vectors = np.linalg.eigh(np.minimum.outer(*[np.arange(1, 81)] * 2))

    def log_density(scale):
        sds = np.sqrt(1 + np.outer(scale**2, values))
        return stats.norm.logpdf(y @ vectors, 0, sds).sum(1) - scale**2 / 2

    mcmc = fit(ILA(model), draws=2000, extra_fields=("num_grad_evals",))
    exact = quadrature_moments(log_density, np.linspace(1e-4, 2, 4000))
    assert_moments(mcmc.get_samples()["scale"], *exact, bias=BIAS)
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 12


def test_masked_coordinates_are_tamed_only_if_nothing_reads_them():
    y, seen = np.array([1.0, 2, 99, 3]), np.array([True, True, False, True])

    def model():
        mean = sample("mean", dist.Normal(0, 10))
        with plate("row", 4):
            sample("y", dist.Normal(mean, 1), obs=y, obs_mask=seen)
        imputed = sample("imputed", dist.Normal().mask(False))
        sample("reading", dist.Normal(imputed, 2), obs=7.0)

    mcmc = fit(ILA(model), draws=2000)
    draws = mcmc.get_samples()
    assert_moments(draws["mean"], 6 / 3.01, 3.01**-0.5)
    assert_moments(draws["y_unobserved"][:, 2], 6 / 3.01, (1 + 1 / 3.01) ** 0.5)
    assert_moments(draws["imputed"], 7, 2)
    assert diagnose(mcmc).ok


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4, 5])
def test_a_lasso_with_a_learnt_scale_is_non_centred_and_enters_its_neck(seed):
    """On these data, the search of the non-centred form ends on a kink, away from the mass."""
    y, scales = traps.small_effects(seed), np.linspace(1e-3, 3, 3000)
    result = numpyro_ila.sample(traps.learnt_lasso, (y,), random_seed=seed)
    assert diagnose(result).ok
    assert "Non-centred" in diagnose(result).summary
    logs, draws = traps.learnt_lasso_log_density(y, scales), result.posterior["scale"].values
    assert_moments(draws.ravel(), *quadrature_moments(lambda _: logs, scales))
    assert_mean(draws.ravel() < 0.2, special.softmax(logs)[scales < 0.2].sum())
