"""``sample`` on PyMC and Bambi models. These run where the ``bambi`` extra is installed."""

import os

import arviz
import jax
import numpy as np
import pytest
from scipy import stats

import numpyro_ila
from examples.benchmarks import traps
from numpyro_ila import diagnose, log_marginal_likelihood
from tests.helpers import assert_moments, quadrature_moments

# These packages warn of each other's coming changes.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
pymc = pytest.importorskip("pymc")
bambi = pytest.importorskip("bambi")
pandas = pytest.importorskip("pandas")

Y = np.random.default_rng(0).normal(0, 1.5, 12)


def test_a_centred_pymc_model_against_quadrature():
    with pymc.Model(coords={"school": list("abcdefghijkl")}) as model:
        noise = pymc.Data("noise", np.ones(12), dims="school")
        tau = pymc.HalfNormal("tau", 2)
        effect = pymc.Normal("effect", 0, tau, dims="school")
        pymc.Deterministic("best", effect.max())
        pymc.Normal("y", effect, noise, observed=Y, dims="school")

    settings = jax.config.jax_enable_x64, os.environ.get("XLA_FLAGS")
    result = numpyro_ila.sample(
        model, random_seed=0, log_likelihood=True, log_marginal_likelihood=True
    )
    assert (jax.config.jax_enable_x64, os.environ.get("XLA_FLAGS")) == settings

    def log_density(tau):
        likelihood = stats.norm.logpdf(Y, 0, np.hypot(1, tau)[:, None]).sum(1)
        return likelihood + stats.halfnorm.logpdf(tau, scale=2)

    grid, posterior = np.arange(0.001, 10, 0.002), result.posterior
    assert_moments(np.concatenate(posterior["tau"].values), *quadrature_moments(log_density, grid))
    assert set(posterior.data_vars) == {"tau", "effect", "best"}
    assert posterior["effect"].dims == ("chain", "draw", "school")
    assert posterior["tau"].dtype == np.float64
    np.testing.assert_allclose(
        result.log_likelihood["y"], stats.norm.logpdf(Y, posterior["effect"])
    )
    np.testing.assert_array_equal(result.observed_data["y"], Y)
    np.testing.assert_array_equal(result.constant_data["noise"], 1)
    assert "Recentred: effect given tau" in diagnose(result).summary
    found = log_marginal_likelihood(result)
    assert found.ok
    exact = np.log(0.002 * np.exp(log_density(grid)).sum())
    assert found.estimate == pytest.approx(exact, abs=4 * found.standard_error)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["Laplace", "Exponential"])
def test_effects_that_are_not_gaussian_leave_their_scale_its_neck(prior):
    y, scales = traps.small_effects(), np.linspace(1e-3, 3, 3000)
    with pymc.Model() as model:
        scale = pymc.HalfNormal("scale")
        if prior == "Laplace":
            beta = pymc.Laplace("beta", 0, scale, shape=y.size)
            logs = traps.learnt_lasso_log_density(y, scales)
        else:
            beta = pymc.Exponential("beta", scale=scale, shape=y.size)
            logs = stats.exponnorm.logpdf(y, scales[:, None]).sum(1) - scales**2 / 2
        pymc.Normal("y", beta, observed=y)

    result = numpyro_ila.sample(model, random_seed=1)
    assert diagnose(result).ok
    assert ("Recentred" in diagnose(result).summary) == (prior == "Laplace")
    draws = result.posterior["scale"].values.ravel()
    assert_moments(draws, *quadrature_moments(lambda _: logs, scales))


def test_a_scale_is_judged_as_users_read_it_and_not_by_its_heavy_tailed_log():
    with pymc.Model() as model:
        pymc.TruncatedNormal("scales", 1, 0.35, lower=0, shape=20)
    result = numpyro_ila.sample(model, random_seed=0)
    assert diagnose(result).ok
    draws, exact = np.concatenate(result.posterior["scales"].values), stats.truncnorm(-1 / 0.35, 9)
    assert stats.kurtosis(np.log(draws)).max() > 15
    assert_moments(draws, 1 + 0.35 * exact.mean(), 0.35 * exact.std())


def test_what_cannot_be_sampled_is_named():
    with pymc.Model() as model:
        pymc.Poisson("count", pymc.HalfFlat("rate"))
    with pytest.raises(ValueError, match="count is discrete"):
        numpyro_ila.sample(model)
    with pymc.Model() as model:
        pymc.Poisson("count", pymc.HalfFlat("rate"), observed=3)
    with pytest.raises(ValueError, match="'rate' is improper"):
        numpyro_ila.sample(model, log_marginal_likelihood=True)
    with pytest.raises(ValueError, match="holds its own data"):
        numpyro_ila.sample(model, 1000)


def test_the_incomplete_beta_function_has_derivatives_in_its_parameters():
    with pymc.Model() as model:
        shape = pymc.Gamma("shape", 3, 1)
        counts = pymc.NegativeBinomial.dist(mu=2, alpha=shape)
        pymc.Censored("y", counts, lower=None, upper=4, observed=[0, 1, 4, 4, 4, 0])

    def log_density(shape):
        counts = stats.nbinom(shape, shape / (shape + 2))
        likelihood = 2 * counts.logpmf(0) + counts.logpmf(1) + 3 * counts.logsf(3)
        return likelihood + stats.gamma.logpdf(shape, 3)

    draws = np.concatenate(numpyro_ila.sample(model, random_seed=0).posterior["shape"].values)
    assert_moments(draws, *quadrature_moments(log_density, np.arange(0.005, 30, 0.01)))


def frame():
    rng = np.random.default_rng(0)
    x, group = rng.normal(5, 1, 240), rng.integers(12, size=240)
    mean = 0.5 * (x - 5) + rng.normal(0, 0.5, 12)[group]
    y, share = rng.normal(mean, 0.5), rng.beta(5 / (1 + np.exp(-mean)), 5 / (1 + np.exp(mean)))
    level = np.digitize(mean + rng.logistic(size=240), [-1, 0.5])
    counts, present = (
        rng.negative_binomial(3, 3 / (3 + np.exp(1 + mean))),
        rng.uniform(size=240) < 0.7,
    )
    columns = {"x": x, "g": group, "y": y, "share": share, "positive": np.exp(y), "count": counts}
    columns |= {"yes": level > 0, "k": rng.binomial(8, share), "n": 8, "angle": np.arctan(y)}
    columns |= {
        "zeros": present * counts,
        "amount": present * np.exp(y),
        "some": present * columns["k"],
    }
    columns |= {"level": pandas.Categorical.from_codes(level, list("abc"), ordered=True)}
    columns |= {
        "rest": 8 - columns["k"],
        "other": counts % 3,
    }
    return pandas.DataFrame(columns)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Cannot cache compiled")
def test_a_bambi_result_is_what_fit_gives():
    model = bambi.Model("y ~ x + (x | g)", frame())
    ours = numpyro_ila.sample(model, random_seed=0, log_likelihood=True)
    theirs = model.fit(
        draws=1000, chains=2, cores=1, random_seed=0, progressbar=False, target_accept=0.95
    )
    assert set(ours.posterior.data_vars) == set(theirs.posterior.data_vars)
    for name, expected in theirs.posterior.data_vars.items():
        found = ours.posterior[name]
        assert found.dims == expected.dims
        for dim in found.dims[2:]:
            np.testing.assert_array_equal(found[dim], expected[dim])
        gap = abs(found.mean(["chain", "draw"]) - expected.mean(["chain", "draw"]))
        assert (gap < 0.25 * expected.std(["chain", "draw"])).all()
    assert ours.observed_data["y"].equals(theirs.observed_data["y"])
    assert "Recentred" in diagnose(ours).summary

    model.predict(ours, kind="response")
    pointwise = stats.norm.logpdf(
        frame()["y"], ours.posterior["mu"], ours.posterior["sigma"].values[..., None]
    )
    np.testing.assert_allclose(ours.log_likelihood["y"], pointwise, atol=1e-6)
    assert np.isfinite(arviz.loo(ours).se)
    assert bambi.interpret.predictions(model, ours, "x") is not None


RESPONSES = {
    "y": "gaussian t laplace asymmetriclaplace",
    "yes": "bernoulli",
    "share": "beta",
    "p(k, n)": "binomial beta_binomial",
    "p(some, n)": "zero_inflated_binomial",
    "level": "categorical cumulative sratio",
    "count": "poisson negativebinomial",
    "zeros": (
        "zero_inflated_poisson zero_inflated_negativebinomial "
        "hurdle_poisson hurdle_negativebinomial"
    ),
    "amount": "hurdle_gamma hurdle_lognormal",
    "positive": "gamma wald exponential weibull",
    "angle": "vonmises",
    "c(k, rest, other)": "multinomial dirichlet_multinomial",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:bambi", "ignore:Cannot cache compiled")
@pytest.mark.parametrize(
    ("response", "family"),
    [(y, family) for y, each in RESPONSES.items() for family in each.split()],
)
def test_each_family_is_recentred_and_can_predict(response, family):
    link = "log" if family in ("gamma", "wald") else None
    model = bambi.Model(f"{response} ~ x + (1 | g)", frame(), family=family, link=link)
    result = numpyro_ila.sample(model, random_seed=0, draws=2000, log_likelihood=True)
    assert "Recentred: 1|g_offset" in diagnose(result).summary
    ours = next(iter(result.log_likelihood.data_vars.values())).values
    model.predict(result)
    theirs = model.compute_log_likelihood(result, inplace=False).log_likelihood
    np.testing.assert_allclose(ours, next(iter(theirs.data_vars.values())).values, atol=1e-5)
