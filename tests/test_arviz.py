"""What users do with a finished run."""

import arviz
import jax
import numpy as np
import pytest
from numpyro.infer import Predictive, log_likelihood
from scipy import stats

from numpyro_ila import ILA
from tests.helpers import assert_moments, regression, regression_data, sampler

X, Y = regression_data()
COV = np.linalg.inv(X.T @ X + np.eye(3) / 100)
FITTED, LEVERAGE = X @ COV @ X.T @ Y, np.diag(X @ COV @ X.T)


@pytest.fixture(scope="module")
def mcmc():
    mcmc = sampler(ILA(regression), 100, 1000, num_chains=2, chain_method="vectorized")
    mcmc.run(jax.random.key(0), X, Y, extra_fields=("potential_energy", "num_grad_evals", "energy"))
    return mcmc


def test_print_summary(mcmc, capsys):
    mcmc.print_summary()
    printed = capsys.readouterr().out
    assert "beta[2]" in printed
    assert "Number of divergences: 0" in printed


def test_summary_trace_plot_and_loo(mcmc):
    data = arviz.from_numpyro(mcmc, log_likelihood=True)
    assert data.posterior["beta"].dims == ("chain", "draw", "feature")
    assert {"diverging", "lp", "num_grad_evals"} <= set(data.sample_stats.data_vars)
    summary = arviz.summary(data, var_names=["beta"], round_to=6)
    errors = summary["mean"].to_numpy(float) - COV @ X.T @ Y
    np.testing.assert_array_less(np.abs(errors), 4.5 * summary["mcse_mean"].to_numpy(float))
    assert arviz.plot_trace(data) is not None

    loo = arviz.loo(data)
    exact = stats.norm.logpdf((Y - FITTED) / (1 - LEVERAGE), scale=(1 - LEVERAGE) ** -0.5).sum()
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.3)


def test_predictive_and_log_likelihood(mcmc):
    draws = mcmc.get_samples()
    np.testing.assert_allclose(draws["total"], draws["beta"].sum(1), atol=1e-4)
    predicted = Predictive(regression, draws)(jax.random.key(1), X)["y"]
    assert_moments(predicted, FITTED, np.sqrt(1 + LEVERAGE))
    expected = stats.norm.logpdf(Y, np.asarray(draws["beta"], float) @ X.T)
    np.testing.assert_allclose(log_likelihood(regression, draws, X, Y)["y"], expected, atol=1e-2)


def test_energy_is_the_hamiltonian(mcmc):
    """On a Gaussian it is conserved by a step, and half of it is drawn afresh: a BFMI of 1."""
    fields = mcmc.get_extra_fields()
    assert_moments(fields["energy"] - fields["potential_energy"], 3 / 2, (3 / 2) ** 0.5)
    data = arviz.from_numpyro(mcmc)
    bfmi = arviz.bfmi(data)
    bfmi = bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"]
    np.testing.assert_allclose(bfmi, 1, atol=0.2)
    assert arviz.plot_energy(data) is not None
