"""What people and packages pass to ``pymc.sample`` and to Bambi's ``fit``."""

import inspect

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_ila
from numpyro_ila.frontend import habits
from tests.frontend.helpers import Y, assert_location, location, pooled, short_run


def two_modes():
    log = numpyro.deterministic("log", jnp.log(numpyro.sample("scale", dist.LogNormal(0, 5))))
    numpyro.factor("modes", dist.Normal(np.array([-6.0, 6.0]), 0.1).log_prob(log).max())


@pytest.fixture
def pm():
    return pytest.importorskip("pymc")


def pymc_location(pm):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        pm.Deterministic("twice", 2 * mu)
        pm.Normal("y", mu, 1, observed=Y)
    return model


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"random_sed": 1}, TypeError, "Did you mean 'random_seed'"),
        ({"target_acept": 0.9}, TypeError, "Did you mean 'target_accept'"),
        ({"idata_kwargs": {"loglikelihood": True}}, TypeError, "Did you mean 'log_likelihood'"),
        ({"var_names": ["muu"]}, ValueError, "Did you mean 'mu'"),
        ({"initvals": {"muu": 1.0}}, ValueError, "Did you mean 'mu'"),
        ({"callback": print}, ValueError, "cannot honour callback"),
        ({"discard_tuned_samples": False}, ValueError, "cannot honour discard_tuned_samples"),
        ({"inference_method": "vi"}, ValueError, "cannot honour inference_method"),
        ({"random_seed": [1, 2, 3]}, ValueError, "3 entries for 2 chains"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        short_run(location, Y, **options)


def test_the_settings_of_nuts_get_one_warning():
    with pytest.warns(UserWarning, match="no effect.*target_accept, init") as caught:
        result = short_run(location, Y, target_accept=0.99, init="adapt_diag", progressbar=False)
    assert len(caught) == 1
    assert_location(result, Y)


def test_each_chain_takes_its_own_seed():
    first, second = (short_run(location, Y, random_seed=[3, k]).posterior["mu"] for k in (4, 5))
    assert not np.any(first[1].values == second[1].values)
    again = short_run(location, Y, random_seed=[3, 4]).posterior["mu"]
    np.testing.assert_array_equal(first, again)


def test_idata_kwargs_ask_for_the_log_likelihood():
    result = short_run(location, Y, idata_kwargs={"log_likelihood": True})
    expected = dist.Normal(result.posterior["mu"].values[..., None], 1).log_prob(Y)
    np.testing.assert_allclose(result.log_likelihood["y"], expected, rtol=1e-4)


@pytest.mark.parametrize("log", [-6.0, 6.0])
def test_initvals_are_on_the_constrained_scale(log):
    options = {"initvals": {"scale": np.exp(log)}, "compute_convergence_checks": False}
    result = short_run(two_modes, adjusted=False, **options)
    np.testing.assert_allclose(pooled(result, "log"), log, atol=0.6)
    assert not numpyro_ila.diagnose(result).ok


def test_the_diagnosis_covers_what_var_names_leaves_out():
    def model():
        numpyro.sample("kept", dist.Normal())
        two_modes()

    with pytest.warns(numpyro_ila.SamplingWarning, match="scale"):
        result = short_run(model, var_names=["kept"], adjusted=False)
    assert list(result.posterior.data_vars) == ["kept"]
    assert not numpyro_ila.diagnose(result).ok


def test_every_argument_of_pymc_and_bambi_is_known_and_silent_at_its_default(pm):
    bambi = pytest.importorskip("bambi")
    own = inspect.signature(numpyro_ila.sample).parameters
    for function in pm.sample, bambi.Model.fit:
        defaults = {
            name: parameter.default
            for name, parameter in inspect.signature(function).parameters.items()
            if parameter.default is not parameter.empty and name not in own
        }
        assert len(defaults) > 3
        assert habits.translate(defaults, own)[1:] == ({}, [])


def test_sample_finds_the_model_of_the_block(pm):
    with pymc_location(pm):
        result = short_run(None, var_names=["mu"], initvals={"mu": 0.5})
    assert list(result.posterior.data_vars) == ["mu"]
    assert_location(result, Y)
    with pytest.raises(TypeError, match="model"):
        numpyro_ila.sample()


def test_as_pymc_sampler_replaces_sample_and_restores_it(pm):
    original = pm.sample
    with pymc_location(pm), numpyro_ila.as_pymc_sampler(chains=2, draws=50):
        result = pm.sample(700, chains=None, random_seed=0)
    assert result.posterior["twice"].shape == (2, 700)
    assert_location(result, Y)
    with pytest.raises(ZeroDivisionError), numpyro_ila.as_pymc_sampler():
        raise ZeroDivisionError
    assert pm.sample is original


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_bambi_keeps_offsets_and_response_parameters_on_request():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    group = np.arange(60) % 10
    data = pandas.DataFrame({"g": group, "y": rng.normal(size=10)[group] + rng.normal(size=60)})
    model = bambi.Model("y ~ (1 | g)", data)
    usual = set(short_run(model).posterior.data_vars)
    whole = short_run(model, omit_offsets=False, include_response_params=True).posterior
    assert set(whole.data_vars) - usual == {"1|g_offset", "mu"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore", "error::numpyro_ila.SamplingWarning")
def test_pymc_marketing_fits_predicts_saves_and_loads(tmp_path):
    clv, pandas = pytest.importorskip("pymc_marketing.clv"), pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    rates, visits = rng.gamma(6, 1 / 15, 1000), rng.integers(1, 9, 1000)
    spend = rng.gamma(3 * visits, 1 / (rates * visits))
    data = pandas.DataFrame(
        {"customer_id": range(1000), "monetary_value": spend, "frequency": visits}
    )
    model = clv.GammaGammaModel()
    with numpyro_ila.as_pymc_sampler(progress_bar=False):
        model.fit(data=data, random_seed=0)
    for name, truth in {"p": 3, "q": 6, "v": 15}.items():
        drawn = np.log(pooled(model.idata, name))
        assert abs(drawn.mean() - np.log(truth)) < 4 * drawn.std()
    model.save(str(tmp_path / "model.nc"))
    loaded = clv.GammaGammaModel.load(str(tmp_path / "model.nc"))
    assert numpyro_ila.diagnose(loaded.idata).ok
    assert float(loaded.expected_new_customer_spend().mean()) == pytest.approx(9, rel=0.1)
