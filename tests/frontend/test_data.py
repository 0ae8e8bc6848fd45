"""``sample`` reads the data as they are now, in the containers and units that users have."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pytest
from scipy import optimize, special, stats

from numpyro_ila import diagnose
from tests.frontend.helpers import Y, assert_location, compilations, location, pooled, short_run
from tests.helpers import BIAS, assert_moments


@pytest.mark.parametrize("is_closed_over", [False, True])
def test_data_changed_in_place_are_seen_and_the_old_result_keeps_its_own(precision, is_closed_over):
    y = Y.copy()
    call = (lambda: location(y),) if is_closed_over else (location, y)
    first = short_run(*call)
    y += 5
    assert_location(short_run(*call), Y + 5)
    assert_location(first, Y)
    np.testing.assert_allclose(first.observed_data["y"], Y)


@pytest.mark.parametrize("precisions", [("float32", "float64"), ("float64", "float32")])
def test_the_same_arrays_serve_both_precisions_while_a_trace_still_holds_them(precisions):
    y, traces = Y + 1e-9, []
    for precision in precisions:
        with jax.enable_x64(precision == "float64"):
            result = short_run(location, y, log_likelihood=True)
            traces.append(jax.make_jaxpr(lambda mu: mu - y)(0.0))
        assert_location(result, y)
        mu = result.posterior["mu"].values
        assert mu.dtype == precision
        exact = stats.norm.logpdf(y, mu[..., None].astype(float))
        tolerance = 100 * np.finfo(precision).eps
        np.testing.assert_allclose(result.log_likelihood["y"], exact, rtol=tolerance)


@pytest.mark.parametrize("data", [pandas.Series(Y, index=[9, 3, 5, 1]), list(Y)])
def test_a_column_or_a_list_is_data(data):
    assert_location(short_run(location, data), Y)
    assert_location(short_run(lambda: location(data)), Y)


def test_a_table_is_data_and_one_string_is_a_dimension():
    def model(table):
        mu = numpyro.sample("mu", dist.Normal(0, 10))
        numpyro.sample("y", dist.Normal(jnp.exp(table["zero"]) * mu, 1), obs=table.y)

    result = short_run(model, pandas.DataFrame({"zero": np.zeros(4), "y": Y}), dims={"y": "row"})
    assert_location(result, Y)
    assert result.observed_data["y"].dims == ("row",)


def test_a_scalar_computed_from_the_data_compiles_nothing_in_a_refit():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, y.max())), 1), obs=y)

    short_run(model, np.append(Y, 3.0))
    with compilations() as later:
        result = short_run(model, np.append(Y, 4.0))
    assert not later
    assert_moments(pooled(result, "mu"), (Y.sum() + 4) / (5 + 1 / 16), (5 + 1 / 16) ** -0.5)


def test_a_predictor_in_dollars_does_not_saturate_the_search(precision):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(3000), rng.lognormal(10.8, 0.6, 3000)]
    y = rng.random(3000) < special.expit(X @ [0.5, -1e-5])

    def model():
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]))
        numpyro.sample("y", dist.Bernoulli(logits=X @ beta), obs=y)

    units = np.array([1, 1e-5])
    found = optimize.minimize(
        lambda b: np.sum(np.logaddexp(0, (1 - 2 * y) * (X @ (b * units)))), [0, 0]
    )
    mode = found.x * units
    weights = special.expit(X @ mode) * special.expit(-X @ mode)
    result = short_run(model, draws=1000)
    assert_moments(
        pooled(result, "beta"), mode, np.diag(np.linalg.inv(X.T * weights @ X)) ** 0.5, BIAS
    )
    assert diagnose(result).ok
    assert result.sample_stats["n_gradients"].mean() < 5
