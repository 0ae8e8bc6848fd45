"""Subsampled plates, against the posterior on all rows."""

import pickle
import re

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.infer import log_likelihood
from scipy import special, stats

from numpyro_ila import ILA, diagnose
from numpyro_ila.jax_tools import staging
from tests.helpers import BIAS, assert_mean, assert_moments, fit, kinds, quadrature_moments, sampler

SIZE = 40_100
RNG = np.random.default_rng(0)
#: Two common levels, and one of 15 rows.
LEVEL = np.where(np.arange(SIZE) % 2700 == 7, 2, RNG.integers(2, size=SIZE))
COUNTS = RNG.poisson(np.array([1.0, 3, 2])[LEVEL])


def poisson(level, counts, batch=200):
    log_rate = sample("log_rate", dist.ImproperUniform(dist.constraints.real, (), (3,)))
    with plate("row", len(counts), subsample_size=batch) as rows:
        rate = jnp.exp(log_rate[numpyro.subsample(level, 0)])
        sample("count", dist.Poisson(rate), obs=jnp.asarray(counts)[rows])


def assert_rates(mcmc):
    totals, rows = np.bincount(LEVEL, COUNTS), np.bincount(LEVEL)
    exact = special.digamma(totals) - np.log(rows), special.polygamma(1, totals) ** 0.5
    assert_moments(mcmc.get_samples()["log_rate"], *exact, bias=0.02)


@pytest.mark.slow
def test_a_rare_level_comes_out_right(precision):
    # JAX remembers the precision at which it first saw an array, hence the copies.
    data = LEVEL.copy(), COUNTS.copy()
    mcmc = fit(ILA(poisson), *data, warmup=200, extra_fields=("potential_energy", "energy_error"))
    assert_rates(mcmc)
    assert np.isin(np.flatnonzero(LEVEL == 2), mcmc.last_state.fitted.expansion.kept).all()
    assert diagnose(mcmc, num_searches=2).ok
    assert np.abs(mcmc.get_extra_fields()["energy_error"]).mean() < 1
    last = jax.tree.map(lambda x: x[-2:], mcmc.get_samples())
    terms = log_likelihood(mcmc.sampler.model, last, *data)["count"]
    expected = stats.poisson.logpmf(COUNTS, np.exp(np.asarray(last["log_rate"], float))[:, LEVEL])
    np.testing.assert_allclose(terms, expected, atol=1e-4)
    np.testing.assert_allclose(
        mcmc.get_extra_fields()["potential_energy"][-2:], -expected.sum(1), atol=0.5
    )
    assert arviz.from_numpyro(mcmc, log_likelihood=False).observed_data["count"].size == SIZE


def test_the_estimate_is_unbiased_far_from_the_centre(float64):
    terms = ILA(poisson)._posterior.given((LEVEL.copy(), COUNTS.copy()), {}, None).row_sum()
    expansion, z = jax.jit(terms.expand)(jnp.array([0.0, 1, 1])), jnp.array([0.5, 0.2, -1])
    estimates = jax.lax.map(
        lambda key: terms.estimate(expansion.renewed(key), z),
        jax.random.split(jax.random.key(0), 2000),
    )
    rates = np.exp(np.asarray(z))[LEVEL]
    assert_mean(estimates.grad, np.bincount(LEVEL, rates - COUNTS), bias=1e-6)
    assert_mean(estimates.energy + expansion.energy, -stats.poisson.logpmf(COUNTS, rates).sum())


@pytest.mark.slow
def test_parallel_chains_resume_on_their_data_and_are_flagged_on_others():
    kernel = ILA(poisson)
    mcmc = sampler(kernel, 100, 1000, num_chains=2, chain_method="parallel")
    mcmc.warmup(jax.random.key(0), LEVEL, COUNTS)
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.run(jax.random.key(1), LEVEL, COUNTS)
    assert_rates(mcmc)
    mcmc._args = LEVEL, COUNTS + (np.arange(SIZE) % 100 == 0)
    assert "stale_expansion" in kinds(diagnose(mcmc, num_searches=1))


@pytest.mark.slow
def test_centred_effects_over_subsampled_rows():
    group = np.arange(6000) % 30
    y = RNG.normal(size=30)[group] + 5 * RNG.normal(size=6000)

    def model():
        effect = sample("effect", dist.Normal(0, sample("tau", dist.HalfNormal(2))).expand([30]))
        with plate("row", 6000, subsample_size=100):
            mean = numpyro.deterministic("mean", effect[numpyro.subsample(group, 0)])
            sample("y", dist.Normal(mean, 5), obs=numpyro.subsample(y, 0))

    def log_density(tau):
        sds = np.sqrt(tau**2 + 25 / 200)[:, None]
        return stats.norm.logpdf(np.bincount(group, y) / 200, 0, sds).sum(1) - tau**2 / 8

    with pytest.warns(UserWarning, match=r"\['mean'\] depend on the batch"):
        draws = fit(ILA(model), warmup=200, draws=2000).get_samples()
    assert draws.keys() == {"effect", "tau"}
    assert_moments(draws["tau"], *quadrature_moments(log_density, np.linspace(0, 4, 2000)), BIAS)


@pytest.mark.slow
def test_noise_is_reported_with_a_larger_batch():
    """A kinked likelihood has no useful expansion."""
    y = RNG.normal(size=20_000)

    def model():
        median = sample("median", dist.Normal())
        with plate("row", len(y), subsample_size=20):
            sample("y", dist.Laplace(median), obs=numpyro.subsample(y, 0))

    report = diagnose(fit(ILA(model, adapt_step_size=False), warmup=50, draws=500), num_searches=0)
    (problem,) = [problem for problem in report.problems if problem.kind == "batch_noise"]
    advised = re.search(r"subsample_size=(\d+)", problem)
    assert "Do not subsample" in problem or int(advised[1]) > 100


def local_latent():
    with plate("row", 100, subsample_size=10):
        sample("x", dist.Normal())


def reads_rows_outside():
    x = sample("x", dist.Normal())
    with plate("row", 100, subsample_size=10) as rows:
        sample("y", dist.Normal(x), obs=jnp.ones(10))
    numpyro.factor("outside", x * rows.sum())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (local_latent, {}, "'x' is inside the subsampled plate 'row'"),
        (lambda: poisson(LEVEL, COUNTS), {"adjusted": True}, "adjusted=True needs the exact"),
        (reads_rows_outside, {}, "outside the plate 'row' reads its rows"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        fit(ILA(model, **options))


def test_large_data_in_the_compiled_step_are_warned_of(monkeypatch):
    if jax.config.values.get("jax_use_simplified_jaxpr_constants", True):
        pytest.skip("This JAX does not copy constants.")
    monkeypatch.setattr(staging, "_LARGE_BYTES", 1000)
    kernel, data = ILA(poisson), (LEVEL[:900], COUNTS[:900], None)
    state = kernel.init(jax.random.key(0), 0, None, data)
    with pytest.warns(UserWarning, match="jit_model_args=True"):
        jax.eval_shape(lambda state: kernel.sample(state, data, {}), state)


@pytest.mark.slow
def test_a_flat_prior_on_a_level_that_the_rough_search_misses_stays_flat():
    level = np.isin(np.arange(SIZE), [2600, 2601]).astype(int)
    y = np.where(level, -4.0, np.random.default_rng(0).normal(size=SIZE))

    def model():
        effect = sample("effect", dist.Normal().expand([2]).mask(False))
        with plate("row", SIZE, subsample_size=200):
            sample(
                "y", dist.Normal(effect[numpyro.subsample(level, 0)]), obs=numpyro.subsample(y, 0)
            )

    mcmc = fit(ILA(model), warmup=50, draws=2000)
    assert_moments(mcmc.get_samples()["effect"][:, 1], -4, 0.5**0.5)
    assert diagnose(mcmc).ok


@pytest.mark.slow
def test_new_weights_that_leave_the_mode_where_it_was_are_flagged():
    y = np.random.default_rng(0).normal(size=2000)

    def model(weight):
        mean = sample("mean", dist.Normal(0, 100))
        with plate("row", 2000, subsample_size=100), numpyro.handlers.scale(scale=weight):
            sample("y", dist.Normal(mean), obs=numpyro.subsample(y, 0))

    mcmc = sampler(ILA(model), 20, 2000, jit_model_args=True)
    mcmc.warmup(jax.random.key(0), 1.0)
    for weight, expected in ((1.0, set()), (0.8, {"stale_expansion"})):
        mcmc.run(jax.random.key(1), weight)
        assert kinds(diagnose(mcmc, num_searches=1)) == expected


@pytest.mark.parametrize(
    "read", [lambda y, rows: y[rows] - y[rows].mean(), lambda y, rows: y[: len(rows)]]
)
def test_rows_that_depend_on_their_batch_are_refused(read):
    def model(y):
        mean = sample("mean", dist.Normal())
        with plate("row", len(y), subsample_size=50) as rows:
            sample("y", dist.Normal(mean), obs=read(y, rows))

    with pytest.raises(ValueError, match="depends on its place in the batch, or on the other rows"):
        ILA(model).init(jax.random.key(0), 0, None, (jnp.linspace(-3, 3, 500),))


def test_an_expansion_serves_another_batch_size():
    def terms(batch):
        return ILA(poisson)._posterior.given((LEVEL, COUNTS, batch), {}, None).row_sum()

    expansion, z = jax.jit(terms(200).expand)(jnp.array([0.0, 1, 1])), jnp.array([0.1, 0.9, 0])
    same, other = (jax.jit(terms(batch).estimate)(expansion, z).grad for batch in (200, 70))
    np.testing.assert_allclose(other, same, 1e-3)
