"""A PyMC model is sampled with PyMC's own density, and normalised where that is not."""

import numpy as np
import pandas
import pytest
from scipy import special, stats

from numpyro_ila import diagnose, log_marginal_likelihood
from tests.frontend.helpers import Y, assert_location, pooled, short_run
from tests.helpers import assert_mean, assert_moments

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
pymc = pytest.importorskip("pymc")
bambi = pytest.importorskip("bambi")

PATH = np.eye(4, k=1) + np.eye(4, k=-1)


def test_a_check_of_a_parameter_cuts_the_posterior_off():
    with pymc.Model() as model:
        pymc.Bernoulli("y", p=pymc.math.exp(pymc.Normal("log_risk", -1, 1)), observed=[1, 1, 1])
    exact = stats.truncnorm(-np.inf, -2, loc=2)
    result = short_run(model, draws=2000)
    assert_moments(pooled(result, "log_risk"), exact.mean(), exact.std())


def test_new_data_are_sampled_and_their_indices_are_checked():
    with pymc.Model() as model:
        y, group = pymc.Data("observed", Y), pymc.Data("group", np.zeros(4, int))
        pymc.Normal("y", pymc.math.stack([pymc.Normal("mu", 0, 10), 0])[group], 1, observed=y)
        assert_location(short_run(model), Y)
        longer = np.tile(Y + 5, 2)
        pymc.set_data({"observed": longer, "group": np.zeros(8, int)})
        assert_location(short_run(model), longer)
        pymc.set_data({"group": np.full(8, 2)})
    with pytest.raises(ValueError, match=r"'y'.*out of bounds"):
        short_run(model)


def test_a_datum_outside_the_support_is_named():
    with pymc.Model() as model:
        pymc.Poisson("visits", pymc.Exponential("rate"), observed=[1, -1])
    with pytest.raises(ValueError, match="visits"):
        short_run(model)


def test_an_interpolated_prior_and_a_random_deterministic():
    grid = np.linspace(-5, 5, 101)
    with pymc.Model() as model:
        mu = pymc.Interpolated("mu", grid, stats.norm.pdf(grid))
        pymc.Deterministic("extra", pymc.Normal.dist(mu))
        pymc.Normal("y", mu, 1, observed=Y)
    with pytest.warns(UserWarning, match="'extra' is left out"):
        assert_moments(pooled(short_run(model), "mu"), Y.sum() / 5, 5**-0.5)


def test_rows_whose_outcome_is_certain_add_nothing():
    with pymc.Model() as model:
        pymc.Bernoulli("y", pymc.Beta("p", 1, 1) ** np.array([0, 1, 2]), observed=[1, 1, 1])
        pymc.Poisson("n", pymc.Exponential("rate", 1) * np.array([0, 2]), observed=[0, 3])
    result = short_run(model)
    assert_mean(pooled(result, "p"), stats.beta(4, 1).mean())
    assert_mean(pooled(result, "rate"), stats.gamma(4, scale=1 / 3).mean())


def test_an_ordered_variable_needs_no_initial_value():
    with pymc.Model() as model:
        pymc.Normal("x", shape=2, transform=pymc.distributions.transforms.ordered)
    # The mean of the larger of two standard normals.
    assert_mean(pooled(short_run(model), "x")[:, 1], np.pi**-0.5)


@pytest.mark.parametrize("seed", range(3))
def test_an_angle_has_one_mode(seed):
    with pymc.Model() as model:
        pymc.VonMises("angle", mu=3, kappa=4)
    result = short_run(model, random_seed=seed)
    assert_mean(np.cos(pooled(result, "angle") - 3), special.i1(4) / special.i0(4))
    assert diagnose(result).ok


def assert_evidence(model, exact, slack=0.0):
    found = log_marginal_likelihood(short_run(model, log_marginal_likelihood=True))
    assert found.ok
    assert found.estimate == pytest.approx(exact, abs=4 * found.standard_error + slack)


def test_a_car_field_is_normalised():
    with pymc.Model() as model:
        field = pymc.CAR("field", mu=np.zeros(4), W=PATH, alpha=0.5, tau=1.0)
        pymc.Normal("y", field, 1, observed=Y)
    covariance = np.linalg.inv(np.diag(PATH.sum(0)) - 0.5 * PATH) + np.eye(4)
    assert_evidence(model, stats.multivariate_normal(cov=covariance).logpdf(Y))


def test_ordered_cutpoints_are_normalised():
    y, x = np.arange(5), np.array([-1.0, 1, -1, 0, 1])
    data = pandas.DataFrame({"y": pandas.Categorical(y, ordered=True), "x": x})
    priors = {"x": bambi.Prior("Normal", mu=0, sigma=1)}
    rng = np.random.default_rng(0)
    cuts = rng.normal(np.linspace(-2, 2, 4), 1, (500_000, 4))
    cuts = np.pad(cuts[(np.diff(cuts) > 0).all(1)], [(0, 0), (1, 1)], constant_values=(-99, 99))
    eta = rng.normal(size=(len(cuts), 1)) * x
    likelihood = (special.expit(cuts[:, 1:] - eta) - special.expit(cuts[:, :-1] - eta)).prod(1)
    model = bambi.Model("y ~ 0 + x", data, family="cumulative", priors=priors)
    assert_evidence(model, np.log(likelihood.mean()), slack=0.01)


def test_a_flat_start_and_a_total_size_have_no_marginal_likelihood():
    with pymc.Model() as flat:
        walk = pymc.GaussianRandomWalk("walk", init_dist=pymc.Flat.dist(), steps=3)
        pymc.Normal("y", walk, 1, observed=Y)
    with pymc.Model() as scaled:
        pymc.Normal("y", pymc.Normal("mu"), 1, observed=Y, total_size=40)
    for model, message in (flat, "'walk' is improper"), (scaled, "'y' is scaled by total_size"):
        with pytest.raises(ValueError, match=message):
            short_run(model, log_marginal_likelihood=True)


@pytest.mark.slow
def test_a_hurdle_model_with_predictors_in_dollars():
    rng = np.random.default_rng(0)
    data = pandas.DataFrame({k: rng.lognormal(10.5, 0.6, 1500) for k in ("price", "income")})
    is_claimed = rng.random(1500) < special.expit(0.3 - 8e-6 * data.income)
    data["amount"] = is_claimed * rng.gamma(2, np.exp(8 + 1e-5 * data.price) / 2)
    formula = bambi.Formula("amount ~ price", "psi ~ income")
    result = short_run(bambi.Model(formula, data, family="hurdle_gamma"), draws=1000)
    assert diagnose(result).ok
    assert result.sample_stats["n_gradients"].mean() < 7
    for name, truth in {"price": 1e-5, "psi_income": -8e-6, "alpha": 2}.items():
        draws = pooled(result, name)
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < abs(truth)


def test_the_comparison_with_pymc_compiles_no_loop(monkeypatch):
    import pytensor
    from pytensor.link.c.op import COp

    from numpyro_ila.frontend.pymc_graphs.reference import Reference

    compilers, make_c_thunk = [], COp.make_c_thunk

    def recorded(*args, **kwargs):
        compilers.append(pytensor.config.cxx)
        return make_c_thunk(*args, **kwargs)

    monkeypatch.setattr(COp, "make_c_thunk", recorded)
    with pymc.Model() as model:
        start = model.rvs_to_values[pymc.Normal("start")]
    doubled = pytensor.scan(lambda x: 2 * x, outputs_info=start, n_steps=3, return_updates=False)
    assert Reference(model, {"last": doubled[-1]}).log_densities({"start": 1.0}) == {"last": 8}
    assert not any(compilers)
