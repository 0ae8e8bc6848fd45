"""Jumps, wrong gradients and rounding: sampled right, or named."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_ila import ILA, diagnose
from tests.helpers import assert_moments, fit, kinds, quadrature_moments


def penalised(log_weight):
    numpyro.sample("bystander", dist.Normal(0, 3).expand([3]))
    x = numpyro.sample("x", dist.Normal(0, 1))
    numpyro.factor("penalty", jnp.where(x > -0.4, 0.0, log_weight))


@pytest.mark.parametrize("log_weight", [-0.3, pytest.param(-np.inf, marks=pytest.mark.slow)])
def test_a_jump_is_sampled_right_and_passed(log_weight):
    mcmc = fit(ILA(penalised), log_weight, draws=20_000)
    grid = np.linspace(-8, 8, 100_001)
    exact = quadrature_moments(lambda x: np.where(x > -0.4, 0, log_weight) - x**2 / 2, grid)
    assert_moments(mcmc.get_samples()["x"], *exact)
    assert diagnose(mcmc).ok


@pytest.mark.parametrize("log_weight", [-0.3, -np.inf])
@pytest.mark.slow
def test_an_unadjusted_chain_is_told_of_a_jump_and_its_site(log_weight):
    report = diagnose(fit(ILA(penalised, adjusted=False), log_weight, draws=1000))
    assert (report.problems[0].kind, report.problems[0].site) == ("jump", "x")
    assert "adjusted=True" in report.problems[0]
    assert not any("float64" in problem or "forward" in problem for problem in report.problems)


@pytest.mark.slow
def test_a_coordinate_held_only_by_jumps_does_not_freeze_the_rest():
    def potential(z):
        steps = jnp.round(z["stairs"] * 100) ** 2 / 8
        return steps + z["stairs"] ** 2 / 2 + z["free"] @ z["free"] / 2

    start = {"stairs": 0.0, "free": jnp.zeros(3)}
    draws = fit(
        ILA(potential_fn=potential), warmup=1000, draws=2000, init_params=start
    ).get_samples()
    assert_moments(draws["free"], 0, 1)
    assert_moments(draws["stairs"], 0, (4 + 1 / 12) ** 0.5 / 100)


@pytest.mark.slow
def test_a_wrong_gradient_is_corrected_or_named():
    def potential(x):
        return (x @ x + jax.lax.stop_gradient(x[1]) ** 2) / 2

    draws = fit(ILA(potential_fn=potential), init_params=jnp.ones(2)).get_samples()
    assert_moments(draws, 0, [1, 0.5**0.5])
    report = diagnose(fit(ILA(potential_fn=potential, adjusted=False), init_params=jnp.ones(2)))
    assert (report.problems[0].kind, report.problems[0].site) == ("wrong_gradient", "z[1]")


@pytest.mark.slow
def test_cancellation_in_float32_is_told_from_a_jump(precision):
    def model():
        numpyro.sample("y", dist.Binomial(4e7, numpyro.sample("p", dist.Beta(1, 1))), obs=1.5e7)

    mcmc = fit(ILA(model), draws=1000)
    report = diagnose(mcmc)
    if precision == "float32":
        assert report.problems[0].kind == "rounding"
        assert "float64" in report.problems[0]
        assert "jump" not in kinds(report)
    else:
        exact = stats.beta(1.5e7 + 1, 2.5e7 + 1)
        assert_moments(mcmc.get_samples()["p"], exact.mean(), exact.std())
        assert report.ok


@pytest.mark.parametrize(
    "prior", [lambda: dist.Beta(2.0, 0.15), lambda: dist.Dirichlet(np.array([3, 2, 0.015]))]
)
@pytest.mark.slow
def test_a_tail_that_float32_clips_off_a_probability_is_named(prior, precision):
    report = diagnose(fit(ILA(lambda: numpyro.sample("p", prior())), draws=3000), num_searches=0)
    named = [(p.site, "float64" in p) for p in report.problems if p.kind == "rounding"]
    assert named == ([("p", True)] if precision == "float32" else [])
