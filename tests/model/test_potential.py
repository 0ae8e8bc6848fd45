"""Models that NUTS handles, each against a closed form or quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints, transforms
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

from numpyro_ila import ILA, diagnose
from tests.helpers import BIAS, assert_moments, fit, kinds, quadrature_moments


def draw(model, *args, draws=3000, **options):
    mcmc = fit(ILA(model, **options), *args, warmup=1000, draws=draws)
    assert mcmc.get_extra_fields()["diverging"].mean() < 0.001
    return mcmc.get_samples()


def assert_follows(draws, exact):
    assert_moments(draws, exact.mean(), exact.std(), bias=BIAS)


@pytest.mark.slow
def test_constrained_supports(precision):
    def model():
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
        numpyro.sample("counts", dist.Multinomial(20, weights), obs=jnp.array([3, 7, 10]))
        ordered = numpyro.sample(
            "ordered", dist.ImproperUniform(constraints.ordered_vector, (), (2,))
        )
        numpyro.sample("anchor", dist.Normal(ordered, 1), obs=jnp.array([0.0, 3.0]))
        numpyro.sample("corr", dist.LKJCholesky(3, 4.0))
        top = numpyro.sample("top", dist.Gamma(10, 1))
        numpyro.sample(
            "below", dist.TransformedDistribution(
                dist.Beta(4, 6), transforms.AffineTransform(0, top, constraints.unit_interval)
            ),
        )  # fmt: skip

    mcmc = fit(ILA(model), warmup=1000, draws=3000)
    draws = mcmc.get_samples()
    assert_follows(draws["weights"], stats.beta([4, 8, 11], [19, 15, 12]))
    gap = stats.truncnorm(-3 / 2**0.5, np.inf, 3, 2**0.5)
    assert_follows(np.diff(draws["ordered"])[:, 0], gap)
    assert_follows(draws["corr"][:, 1:, 0], stats.beta(4.5, 4.5, -1, 2))
    assert_follows(draws["below"], stats.gamma(4))
    assert not kinds(diagnose(mcmc, num_searches=0)) & {"disagreement", "mixing"}


def test_masks_params_and_arguments_used_as_concrete_values():
    def model(group, y):
        mean = numpyro.sample("mean", dist.Normal(0, 1).expand([len(np.unique(group))]))
        noise = numpyro.param("noise", 0.5, constraint=constraints.positive)
        with numpyro.handlers.mask(mask=np.isfinite(y)):
            numpyro.sample("y", dist.Normal(mean[group], noise), obs=np.nan_to_num(y, nan=99))

    draws = draw(model, np.array([0, 0, 1, 1]), np.array([1.0, np.nan, 2.0, 3.0]))
    assert_moments(draws["mean"], [4 / 5, 20 / 9], [5**-0.5, 1 / 3])


def test_scan_with_latent_states():
    def model():
        def step(level, _):
            level = numpyro.sample("level", dist.LogNormal(jnp.log(level), 0.5))
            return level, None

        scan(step, 1.0, None, length=6)

    assert_moments(np.log(draw(model)["level"]), 0, 0.5 * np.sqrt(np.arange(1, 7)))


def test_reparameterisation_handler():
    @numpyro.handlers.reparam(config={"x": LocScaleReparam(0)})
    def funnel():
        numpyro.sample("x", dist.Normal(0, jnp.exp(numpyro.sample("v", dist.Normal(0, 3)) / 2)))

    draws = draw(funnel)
    assert_moments(draws["v"], 0, 3)
    assert_moments(draws["x"] / np.exp(draws["v"] / 2), 0, 1)


def test_enumerated_discrete_sites():
    y = np.random.default_rng(0).normal([0] * 10 + [3] * 20)

    def model():
        weight = numpyro.sample("weight", dist.Beta(2, 2))
        with numpyro.plate("rows", len(y)):
            which = numpyro.sample("which", dist.Bernoulli(weight), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(3.0 * which, 1), obs=y)

    def log_density(w):
        mixed = np.outer(w, stats.norm.pdf(y, 3)) + np.outer(1 - w, stats.norm.pdf(y))
        return np.log(mixed).sum(1) + np.log(w * (1 - w))

    exact = quadrature_moments(log_density, np.linspace(1e-4, 1 - 1e-4, 2000))
    assert_moments(draw(model)["weight"], *exact, bias=BIAS)


def test_forward_mode_through_a_while_loop():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 1))
        doubled = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]
        numpyro.sample("y", dist.Normal(doubled, 1), obs=2.0)

    assert_moments(draw(model, forward_mode_differentiation=True)["x"], 8 / 17, 17**-0.5)


@pytest.mark.slow
def test_odeint():
    times, y = np.arange(4.0), np.array([1.0, 0.62, 0.35, 0.24])

    def model():
        rate = numpyro.sample("rate", dist.LogNormal(-1, 0.5))
        path = odeint(lambda x, _, k: -k * x, 1.0, times, rate, rtol=1e-5, atol=1e-6)
        numpyro.sample("y", dist.Normal(path, 0.05), obs=y)

    def log_density(k):
        likelihood = stats.norm.logpdf(y, np.exp(-np.outer(k, times)), 0.05).sum(1)
        return likelihood + stats.lognorm.logpdf(k, 0.5, scale=np.exp(-1))

    exact = quadrature_moments(log_density, np.linspace(0.1, 1.5, 2000))
    assert_moments(draw(model, draws=3000)["rate"], *exact, bias=BIAS)


def test_neither_set_up_nor_diagnosis_tries_a_rate_that_would_stall_a_solver():
    times, y, tried = np.arange(4.0), np.array([1.0, 0.62, 0.35, 0.24]), []

    def model():
        rate = numpyro.sample("rate", dist.LogNormal(-1, 0.5))
        # Set-up drops a debugging callback, but not one whose result is used.
        held = jax.lax.stop_gradient(rate)
        rate += jax.pure_callback(lambda value: tried.append(float(value)) or 0 * value, held, held)
        numpyro.sample("y", dist.Normal(jnp.exp(-rate * times), 0.05), obs=y)

    diagnose(fit(ILA(model), warmup=50, draws=50))
    assert len(tried) > 300
    assert max(tried) < np.exp(8)


@pytest.mark.slow
def test_custom_vjp_around_a_numpy_callback():
    @jax.custom_vjp
    def host_exp(x):
        return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")

    host_exp.defvjp(lambda x: (host_exp(x),) * 2, lambda value, weight: (weight * value,))

    def model():
        x = numpyro.sample("x", dist.ImproperUniform(constraints.real, (), ()))
        numpyro.factor("gamma", 8 * x - host_exp(x))

    assert_follows(draw(model, draws=3000)["x"], stats.loggamma(8))


@pytest.mark.slow
def test_censored_gamma():
    seen = np.array([0.8, 1.5, 2.2, 2.9, 1.1])

    def model():
        shape = numpyro.sample("shape", dist.Gamma(2, 0.5))
        numpyro.sample("seen", dist.Gamma(shape, 1), obs=seen)
        numpyro.factor("censored", 3 * jnp.log1p(-dist.Gamma(shape, 1).cdf(3.0)))

    def log_density(a):
        observed = stats.gamma.logpdf(seen, a[:, None]).sum(1) + 3 * stats.gamma.logsf(3, a)
        return observed + stats.gamma.logpdf(a, 2, scale=2)

    exact = quadrature_moments(log_density, np.linspace(0.05, 12, 2000))
    assert_moments(draw(model)["shape"], *exact, bias=BIAS)


@pytest.mark.slow
def test_beta_binomial_at_equal_arguments():
    counts = np.array([2, 5, 8, 4, 6, 1, 9, 5, 3, 7])

    def model():
        a = numpyro.sample("a", dist.Gamma(4, 1))
        numpyro.sample("counts", dist.BetaBinomial(a, a, 10), obs=counts)

    def log_density(a):
        joint = special.betaln(a[:, None] + counts, a[:, None] + 10 - counts).sum(1)
        return joint - len(counts) * special.betaln(a, a) + stats.gamma.logpdf(a, 4)

    exact = quadrature_moments(log_density, np.linspace(0.02, 25, 4000))
    assert_moments(draw(model)["a"], *exact, bias=BIAS)


@pytest.mark.slow
def test_a_regression_on_raw_years_in_both_precisions(precision):
    year = np.arange(3952.0, 4014)
    X, y = np.c_[np.ones(62), year], 0.02 * year + np.random.default_rng(0).normal(size=62)

    def model():
        beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (2,)))
        sigma = numpyro.sample("sigma", dist.ImproperUniform(constraints.positive, (), ()))
        numpyro.sample("y", dist.Normal(X @ beta, sigma), obs=y)

    estimate, (squares,), *_ = np.linalg.lstsq(X, y)
    draws = draw(model)
    assert draws["beta"].dtype == precision
    assert_follows(draws["sigma"] ** 2, stats.invgamma(59 / 2, scale=squares / 2))
    scales = np.sqrt(squares / 59 * np.diag(np.linalg.inv(X.T @ X)))
    assert_follows(draws["beta"], stats.t(59, estimate, scales))
