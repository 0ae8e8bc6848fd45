"""Where the mode or its Hessian is of no use: right draws, or a diagnosis that names the cause."""

import jax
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
    return fit(kernel, warmup=1000, draws=4000, init_params=jnp.array(start)).get_samples()


@pytest.mark.slow
def test_singular_hessian():
    scale = np.array([0.1, 10])
    x = draw(lambda x: jnp.sum(((x - 30) / scale) ** 4), [0.0, 0.0])
    assert_moments(x, 30, scale * stats.gennorm(4).std())


@pytest.mark.slow
def test_a_start_on_a_saddle_inside_a_ring():
    x = draw(lambda x: (x @ x - 1) ** 2, [0.0, 0.0])
    squared_radius = stats.truncnorm(-(2**0.5), np.inf, 1, 0.5**0.5)
    assert_moments(x, 0, np.sqrt(squared_radius.mean() / 2))


@pytest.mark.slow
def test_mode_on_a_kink(precision):
    centre, scale = np.array([5.0, -300]), np.array([0.01, 30])
    x = draw(lambda x: jnp.sum(jnp.abs(x - centre) / scale), [0.0, 0.0])
    assert_moments(x, centre, scale * 2**0.5)


def test_a_start_from_which_the_search_overflows():
    def model():
        slope = numpyro.sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("count", dist.Poisson(jnp.exp(200 * slope)), obs=30)

    slope = fit(ILA(model)).get_samples()["slope"]
    assert_moments(200 * slope, special.digamma(30), special.polygamma(1, 30) ** 0.5, BIAS)


@pytest.mark.slow
def test_a_centred_hierarchy_left_as_it_is_has_no_mode_and_is_sampled_anyway():
    y = np.random.default_rng(0).normal(3, 1.9, 80)

    def model():
        tau = numpyro.sample("tau", dist.HalfNormal(2))
        effect = numpyro.sample("effect", dist.Normal(3, tau).expand([80]))
        numpyro.sample("y", dist.Normal(effect, 1), obs=y)

    def log_density(tau):
        return stats.norm.logpdf(y, 3, np.hypot(1, tau)[:, None]).sum(1) - tau**2 / 8

    mcmc = fit(ILA(model, recenter=False, adjusted=False), warmup=1000)
    exact = quadrature_moments(log_density, np.linspace(1e-3, 6, 2000))
    assert_moments(mcmc.get_samples()["tau"], *exact, bias=BIAS)
    first = diagnose(mcmc, num_searches=0).problems[0]
    assert (first.kind, first.site) == ("map_search", "tau")
    assert "recenter=True" in first


def all_zero_data():
    numpyro.sample("y", dist.Normal(0, numpyro.sample("x", dist.HalfNormal(1))), obs=np.zeros(5))


def unidentified():
    numpyro.sample("fine", dist.Normal())
    numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))


@pytest.mark.parametrize("model", [all_zero_data, unidentified])
def test_an_improper_posterior_is_named(model):
    mcmc = fit(ILA(model), warmup=200, draws=200)
    assert np.isfinite(mcmc.get_samples()["x"]).all()
    first = diagnose(mcmc).problems[0]
    assert (first.kind, first.site) == ("map_search", "x")


def test_guesses_that_all_overflow_are_drawn_towards_the_origin():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(150), rng.normal(2000, 8, 150), rng.normal(4e4, 1e4, 150)]
    y = rng.poisson(np.exp(X @ [-38, 0.02, 1e-5]))

    def model():
        b = numpyro.sample("b", dist.Normal(0, 100).expand([3]))
        numpyro.sample("y", dist.Poisson(jnp.exp(X @ b)), obs=y)

    b = np.array([-38, 0.02, 1e-5])
    for _ in range(20):
        hessian = X.T * np.exp(X @ b) @ X + np.eye(3) / 1e4
        b += np.linalg.solve(hessian, X.T @ (y - np.exp(X @ b)) - b / 1e4)
    sds = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert_moments(fit(ILA(model), draws=2000).get_samples()["b"], b, sds, BIAS)


def test_every_chain_keeps_the_mode_with_the_mass():
    """Most guesses descend to the mode at 1, which holds a millionth of the mass."""

    def model():
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        wide = dist.Normal(-3, 0.3).log_prob(x)
        numpyro.factor("modes", jnp.logaddexp(wide, dist.Normal(1, 0.5).log_prob(x) - 14))

    states = ILA(model).init(jax.random.split(jax.random.key(0), 12), 100)
    np.testing.assert_allclose(states.search.mode, -3, atol=0.01)


def test_kinks_do_not_cost_the_whitening_of_the_rest():
    X = np.random.default_rng(0).normal(size=(60, 6)) + 3 * np.random.default_rng(1).normal(
        size=(60, 1)
    )

    def model():
        b = numpyro.sample("b", dist.Laplace(0, 0.1).expand([6]))
        level = numpyro.sample("level", dist.Normal(0, 1e3))
        numpyro.sample("y", dist.Normal(X @ b + level / 100, 1), obs=X[:, 0])

    scale = ILA(model).init(jax.random.key(0), 100).fitted.scale
    assert scale[-1] == pytest.approx(100 / 60**0.5, rel=0.5)
    assert 0.01 < scale[:6].min() < scale[:6].max() < 0.5


@pytest.mark.slow
def test_a_pit_that_rounding_digs_at_a_huge_concentration_is_no_mode():
    y = np.random.default_rng(0).poisson(30, 80)

    def model():
        dispersion = numpyro.sample("dispersion", dist.HalfNormal())
        numpyro.sample("y", dist.NegativeBinomial2(30.0, dispersion**-2), obs=y)

    mcmc = fit(ILA(model), warmup=300, draws=3000, extra_fields=["num_grad_evals"])
    assert mcmc.get_extra_fields()["num_grad_evals"].max() <= 1023
    assert np.exp(mcmc.last_state.search.mode[0]) > 0.01
    problems = diagnose(mcmc).problems
    assert not problems or (problems[0].site == "dispersion" and "float64" in problems[0])
