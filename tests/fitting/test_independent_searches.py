"""What independent chains of NUTS would show by R-hat is sampled right, or reported."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import factor, sample
from scipy import special, stats

from examples.benchmarks.models import flat
from numpyro_ila import ILA, diagnose
from numpyro_ila.fitting import mixture
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.initialization import fitter
from numpyro_ila.search.basin import Basin, Outcome
from numpyro_ila.search.mass import weigh_modes
from numpyro_ila.target import Point
from tests.helpers import assert_mean, assert_moments, fit, kinds, quadrature_moments, sampler


def test_a_mode_near_the_priors_median_is_found_far_from_any_uniform_start():
    def model():
        x = sample("x", dist.Normal(300, 20).expand([4]))
        near_zero = dist.Normal(0, 1).log_prob(x).sum() + 400
        factor("modes", jnp.logaddexp(near_zero, dist.Normal(310, 5).log_prob(x).sum()))

    state = ILA(model).init(jax.random.key(0), 100)
    np.testing.assert_allclose(state.search.mode, 309.4, atol=0.1)


def halves():
    x = flat("x")
    factor("modes", jnp.logaddexp(*(dist.Normal(m, 0.1).log_prob(x) + w for m, w in MODES)))


MODES = (1.0, 0.0), (-1.2, 1.0)


@pytest.fixture
def blind_fit(monkeypatch):
    """The shared search begins in the lighter mode, and goes no further than its hints."""
    in_turn = fitter.Guesses.in_turn

    def lighter_first(guesses):
        yield np.ones(1) if guesses.given is None else next(in_turn(guesses))
        yield from guesses.hints

    monkeypatch.setattr(fitter.Guesses, "in_turn", lighter_first)
    monkeypatch.setattr(mixture, "_MAX_SEARCHES", 1)
    monkeypatch.setattr(mixture.ModeSearch, "far_start", lambda search: search.basins[0].centre)


def test_chains_that_start_together_add_what_they_find_to_the_shared_fit(blind_fit):
    mcmc = sampler(ILA(halves), 100, 1000, num_chains=4, chain_method="vectorized")
    mcmc.run(jax.random.key(0))
    assert_mean(mcmc.get_samples()["x"] < 0, special.expit(1))


@pytest.mark.slow
def test_a_later_chain_that_finds_a_heavier_mode_goes_there_and_the_run_is_not_ok(blind_fit):
    kernel = ILA(halves)
    starts = [float(kernel.init(jax.random.key(seed), 100).z["x"]) for seed in range(12)]
    assert {start > 0 for start in starts} == {False, True}
    mcmc = sampler(kernel, 100, 300, num_chains=2, chain_method="sequential")
    mcmc.run(jax.random.key(0))
    assert kinds(diagnose(mcmc)) & {"disagreement", "missed_mode"}


def test_kinked_modes_get_their_weights(precision):
    def model():
        s = sample("s", dist.Normal(0, 2))
        sample("y", dist.Laplace(s**2 + 0.7 * s, 0.05), obs=2.0)

    def log_density(s):
        return stats.norm.logpdf(s, 0, 2) + stats.laplace.logpdf(2, s**2 + 0.7 * s, 0.05)

    exact = quadrature_moments(log_density, np.linspace(-4, 4, 80001))
    assert_moments(fit(ILA(model)).get_samples()["s"], *exact)


@given(st.integers(1, 60), st.floats(3, 30))
def test_rays_weigh_a_student_mode_where_laplace_cannot(dim, dof):
    gaussian = stats.multivariate_normal(np.full(dim, -1e4))
    student = stats.multivariate_t(np.zeros(dim), df=dof)

    def target(x):
        return Point(x, -np.logaddexp(gaussian.logpdf(x), student.logpdf(x)), None)

    def basin(centre, sd):
        return Basin(centre, Dense(sd * np.eye(dim)), 0.0, 0.0, None, Outcome.FOUND)

    basins = [basin(gaussian.mean, 1), basin(student.loc, (dof / (dof + dim)) ** 0.5)]
    np.testing.assert_allclose(
        weigh_modes(target, basins, np.random.default_rng(0)).shares, 0.5, atol=0.03
    )


def test_a_jump_in_a_tail_gets_the_exact_step():
    def model():
        x = sample("x", dist.Normal().expand([3]))
        factor("step", jnp.where(x[1] < -3.3, 4.0, 0))

    assert ILA(model).init(jax.random.key(0), 100).adapt_state.adjusted


@pytest.mark.parametrize(
    ("prior", "is_exact"),
    [(dist.LogNormal(0, 2), False), (dist.Gamma(400, 1), False), (dist.Gamma(0.7, 1), True)],
    ids=["Gaussian log", "narrow", "wide and skewed"],
)
def test_the_papers_step_runs_only_where_its_bias_is_small_on_the_users_scale(prior, is_exact):
    state = ILA(lambda: sample("x", prior)).init(jax.random.key(0), 200)
    assert state.adapt_state.adjusted == is_exact


@pytest.mark.slow
def test_a_refused_start_leaves_the_kernel_as_new():
    def model():
        sample("x", dist.Normal(0, sample("sd", dist.HalfNormal())).expand([10]))

    key, good = jax.random.key(0), {"sd": 0.0, "x": jnp.ones(10)}
    kernel = ILA(model)
    with pytest.raises(ValueError, match="starts at NaN"):
        kernel.init(key, 50, good | {"sd": jnp.nan})
    used, new = (k.init(key, 50, good)._replace(rng_key=None) for k in (kernel, ILA(model)))
    jax.tree.map(np.testing.assert_array_equal, used, new)


def test_chains_share_a_fit_although_each_trace_makes_a_new_callback(monkeypatch):
    fits, fit_posterior = [], fitter.fit_posterior
    monkeypatch.setattr(fitter, "fit_posterior", lambda *x: fits.append(x) or fit_posterior(*x))

    def model():
        mean = jax.pure_callback(lambda: np.float32(3), jax.ShapeDtypeStruct((), np.float32))
        sample("x", dist.Normal(mean))

    kernel = ILA(model)
    for seed in range(3):
        kernel.init(jax.random.key(seed), 20)
    assert len(fits) == 1
