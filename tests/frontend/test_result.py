"""Draws are never lost, and a diagnosis vouches only for the draws that it saw."""

from pathlib import Path

import arviz
import numpy as np
import numpyro
import pytest

from numpyro_ila import SamplingWarning, diagnose, log_marginal_likelihood
from numpyro_ila.frontend import convergence, job
from tests.frontend.helpers import Y, assert_location, location, short_run
from tests.helpers import kinds

IS_DATA_TREE = not arviz.__version__.startswith("0.")


def test_a_site_called_draw_is_renamed():
    with pytest.warns(UserWarning, match="'draw' is called 'draw_'"):
        assert_location(short_run(location, Y, "draw"), Y, "draw_")


@pytest.mark.filterwarnings("ignore:'group/")
def test_a_scoped_name_is_kept_as_nearly_as_arviz_allows():
    result = short_run(numpyro.handlers.scope(location, "group"), Y)
    assert_location(result, Y, "group.mu" if IS_DATA_TREE else "group/mu")


def test_a_deterministic_dict_gives_a_variable_for_each_entry():
    def model():
        location(Y)
        numpyro.deterministic("extra", {"a": 1.0})

    result = short_run(model)
    assert_location(result, Y)
    np.testing.assert_array_equal(result.posterior["extra.a"], 1)


def test_labels_that_are_tuples_become_strings():
    rows = [(1, 1), (1, 2), (2, 1), (2, 2)]
    with pytest.warns(UserWarning, match="labels of 'row'"):
        result = short_run(location, Y, dims={"y": ["row"]}, coords={"row": rows})
    assert list(result.observed_data["row"].values) == list(map(str, rows))


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize(
    ("module", "function", "missing"),
    [
        (job, "diagnose_run", "diagnosis"),
        (job, "marginal_likelihood", "marginal likelihood"),
        (convergence, "measure", "draws"),
    ],
)
def test_a_failure_after_the_draws_returns_them(monkeypatch, failure, module, function, missing):
    def fail(*_, **__):
        raise failure

    whole = short_run(location, Y)
    monkeypatch.setattr(module, function, fail)
    with pytest.warns(SamplingWarning, match=missing):
        result = short_run(location, Y, log_marginal_likelihood=True, target_ess=100)
    np.testing.assert_array_equal(result.posterior["mu"], whole.posterior["mu"])
    assert ("not_diagnosed" in kinds(diagnose(result))) == (missing == "diagnosis")


def test_a_diagnosis_survives_new_attributes_but_not_new_draws():
    result = short_run(location, Y, log_marginal_likelihood=True)
    evidence = log_marginal_likelihood(result)
    result.attrs = {"id": "set by another package"}
    assert diagnose(result).ok
    assert log_marginal_likelihood(result) == evidence
    sliced = result.isel(draw=slice(5), missing_dims="ignore")
    assert kinds(diagnose(sliced)) == {"changed_draws"}
    result.posterior["mu"].values[0, 0] += 1
    assert kinds(diagnose(result)) == {"changed_draws"}


def test_a_tolerance_that_a_stored_estimate_misses_is_not_ignored():
    result = short_run(location, Y, log_marginal_likelihood={"tolerance": 0.02})
    assert log_marginal_likelihood(result, tolerance=0.02).ok
    with pytest.warns(UserWarning, match="above the tolerance"):
        assert kinds(log_marginal_likelihood(result, tolerance=1e-9)) == {"tolerance"}


def test_a_result_of_format_5_opens_whole():
    pytest.importorskip("h5py")
    path = Path(__file__).parents[1] / f"stored/result_5_arviz_{int(IS_DATA_TREE)}.nc"
    result = arviz.from_netcdf(str(path))
    assert result.posterior["effect"].shape == (2, 300, 12)
    assert diagnose(result).ok
    assert "Recentred: effect given tau" in diagnose(result).summary
    assert log_marginal_likelihood(result).estimate == pytest.approx(-18.678, abs=0.02)
    assert not diagnose(result.isel(draw=slice(5), missing_dims="ignore")).ok
