import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import special

from numpyro_ila import ILA, diagnose
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import Moves
from numpyro_ila.sampling.state import StepKind
from tests.helpers import (
    AS_FOUND,
    BIAS,
    assert_mean,
    assert_moments,
    assert_regression,
    fit,
    log_gamma_potential,
    random_covariance,
    regression,
    regression_data,
    sampler,
)

LOG_GAMMA = special.digamma(1), special.polygamma(1, 1) ** 0.5


@pytest.mark.parametrize("warmup", [0, 30, 500])
def test_keeps_the_heuristic_step_on_a_gaussian(warmup):
    data = regression_data()
    mcmc = fit(ILA(regression), *data, warmup=warmup, extra_fields=("num_grad_evals",))
    assert mcmc.last_state.adapt_state.step_size == 4
    assert mcmc.get_extra_fields()["num_grad_evals"].max() == 1
    assert_regression(mcmc.get_samples()["beta"], *data)


@pytest.mark.slow
def test_lowers_the_step_alike_on_every_seed_and_then_stops():
    kernel = ILA(potential_fn=log_gamma_potential, adjusted=False, adapt_preconditioner=False)
    mcmc = sampler(kernel, 1000, 1000, num_chains=12, chain_method="vectorized")
    fields = ("adapt_state.step_size",)
    mcmc.run(jax.random.key(0), init_params=jnp.ones((12, 4)), extra_fields=fields)
    steps = mcmc.get_extra_fields(group_by_chain=True)["adapt_state.step_size"]
    assert np.ptp(steps, axis=1).max() == 0
    assert steps.max() < 2.5
    assert np.log(steps[:, 0]).std() < 0.2
    assert_moments(mcmc.get_samples(), *LOG_GAMMA, bias=BIAS)


@pytest.mark.slow
def test_one_skewed_coordinate_is_not_hidden_by_many_gaussian_ones():
    def potential(z):
        return z["gaussian"] @ z["gaussian"] / 2 + log_gamma_potential(z["skewed"])

    start = {"gaussian": jnp.ones(1000), "skewed": 1.0}
    unwarped = ILA(potential_fn=potential, adapt_preconditioner=False)
    assert unwarped.init(jax.random.key(0), 1000, start).adapt_state.adjusted
    adapted = fit(ILA(potential_fn=potential), warmup=1000, draws=1500, init_params=start)
    assert_moments(adapted.get_samples()["skewed"], *LOG_GAMMA)
    fixed = fit(ILA(potential_fn=potential, **AS_FOUND), draws=2000, init_params=start)
    problems = diagnose(fixed, num_searches=0).problems
    assert ("energy_error", "skewed") in [(problem.kind, problem.site) for problem in problems]


def test_refit_is_exact_for_a_gaussian(float64):
    cov = random_covariance([0.3, 1, 4])
    u = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    factor = Dense.identity(3).refit(Moves(u, np.linalg.solve(cov, u.T).T)).factor
    np.testing.assert_allclose(factor @ factor.T, cov, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["dense", "low_rank"])
def test_refits_where_the_mode_is_untypical(preconditioner):
    y = np.random.default_rng(0).normal(0, 1.5, 60)

    def model():
        tau = numpyro.sample("tau", dist.HalfNormal(3))
        offset = numpyro.sample("offset", dist.Normal(0, 1).expand([60]))
        numpyro.sample("y", dist.Normal(tau * offset, 1), obs=y)

    grid = np.linspace(1e-3, 6, 2000)
    weights = np.exp(-(grid**2) / 18 - 30 * np.log1p(grid**2) - y @ y / 2 / (1 + grid**2))
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    mcmc = fit(ILA(model, preconditioner=preconditioner, recenter=False), warmup=1000, draws=2000)
    assert np.exp(mcmc.last_state.search.mode[-1]) > mean + 8 * sd
    assert_moments(mcmc.get_samples()["tau"], mean, sd, bias=BIAS)


def test_switches_leave_the_preconditioner_and_step_alone():
    options = {"adapt_preconditioner": False, "adapt_step_size": False, "step_size": 3}
    kernel = ILA(potential_fn=log_gamma_potential, **options)
    state = fit(kernel, draws=10, init_params=jnp.ones(2)).last_state
    assert state.adapt_state.step_size == 3
    np.testing.assert_allclose(state.fitted.preconditioner.factor, np.eye(2), atol=0.01)


def test_lowers_the_step_for_the_bias_of_theta():
    kernel = ILA(potential_fn=lambda x: x @ x / 2, theta=1, adjusted=False, steps_per_draw=4)
    assert_moments(fit(kernel, draws=10_000, init_params=jnp.ones(2)).get_samples(), 0, 1, 0.03)


@pytest.mark.slow
def test_adjusted_tunes_its_acceptance_from_a_far_start(precision):
    kernel = ILA(
        potential_fn=log_gamma_potential,
        adjusted=True,
        steps_per_draw=1,
        adapt_preconditioner=False,
    )
    start, fields = jnp.full(10, 8.0), ("accept_prob",)
    mcmc = fit(kernel, warmup=1000, draws=40_000, init_params=start, extra_fields=fields)
    x, accept_prob = mcmc.get_samples(), mcmc.get_extra_fields()["accept_prob"]
    assert 0.55 < accept_prob.mean() < 0.75
    assert_mean(np.any(x[1:] != x[:-1], axis=1) - accept_prob[1:], 0)
    assert_moments(x, *LOG_GAMMA)


def test_auto_corrects_a_skewed_target_and_makes_draws_nearly_independent(precision):
    # A warp would take the skew out, and leave nothing to correct.
    kernel = ILA(potential_fn=log_gamma_potential, adapt_preconditioner=False)
    mcmc = fit(kernel, warmup=1000, draws=4000, init_params=jnp.ones(6))
    assert_moments(mcmc.get_samples(), *LOG_GAMMA)
    assert effective_sample_size(mcmc.get_samples()[None]).min() > 1200
    assert "Metropolis-adjusted" in str(diagnose(mcmc, num_searches=0)).splitlines()[0]


def test_warm_up_lowers_an_unadjusted_step_if_set_up_missed_the_skew():
    kernel = ILA(potential_fn=log_gamma_potential, adapt_preconditioner=False)
    state = kernel.init(jax.random.key(0), 500, jnp.zeros(3))
    mcmc = sampler(kernel)
    # As a fit that took the target for a Gaussian would leave it.
    tuning = state.fitted.tuning._replace(tolerable_step=np.float32(4), max_step=np.float32(4))
    state = state.with_fitted(
        state.fitted._replace(
            kind=StepKind(adjusted=False), tuning=tuning, num_tuning=np.int32(300)
        )
    )
    unadjusted = state.adapt_state._replace(adjusted=jnp.asarray(False), step_size=np.float32(4))
    mcmc.post_warmup_state = state._replace(adapt_state=unadjusted)
    mcmc.run(state.rng_key)
    assert not mcmc.last_state.adapt_state.adjusted
    assert mcmc.last_state.adapt_state.step_size < 2.5
    assert_moments(mcmc.get_samples()[500:], *LOG_GAMMA, bias=BIAS)


@pytest.mark.parametrize("adjusted", [False, True])
def test_steps_per_draw_is_the_number_of_steps(adjusted):
    kernel = ILA(potential_fn=lambda x: x @ x / 2, adjusted=adjusted, steps_per_draw=3)
    fields = ("num_grad_evals", "num_steps")
    mcmc = fit(kernel, warmup=50, draws=1000, init_params=jnp.ones(2), extra_fields=fields)
    for field in fields:
        np.testing.assert_array_equal(mcmc.get_extra_fields()[field], 3)
    assert_moments(mcmc.get_samples(), 0, 1)
