"""Priors and likelihoods that are not normalised get the right marginal likelihood, or none."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from scipy import stats

from numpyro_ila import log_marginal_likelihood
from tests.frontend.helpers import Y, short_run

GRID = np.linspace(-12, 12, 4801)
IS_SEEN = np.array([True, True, False, False])


def masked_enumeration():
    mu = sample("mu", dist.Normal())
    with numpyro.plate("rows", 4), handlers.mask(mask=IS_SEEN):
        z = sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(mu + z, 1), obs=Y)


def scaled_prior():
    with handlers.scale(scale=4):
        mu = sample("mu", dist.Normal(0, 2))
    sample("y", dist.Normal(mu, 1), obs=Y)


def under_a_standard_normal(rows):
    return np.log(np.trapezoid(stats.norm.pdf(GRID) * rows.prod(0), GRID))


PDF = stats.norm.pdf(Y[:, None] - GRID)
MIXED = 0.7 * PDF + 0.3 * stats.norm.pdf(Y[:, None] - GRID - 1)


@pytest.mark.parametrize(
    ("model", "rows"), [(masked_enumeration, MIXED[IS_SEEN]), (scaled_prior, PDF)], ids=["0", "1"]
)
def test_a_prior_that_is_proper_is_normalised(model, rows):
    found = log_marginal_likelihood(short_run(model, log_marginal_likelihood=True))
    assert found.ok
    exact = under_a_standard_normal(rows)
    assert found.estimate == pytest.approx(exact, abs=4 * found.standard_error + 1e-3)


def masked_prior():
    sample("y", dist.Normal(sample("mu", dist.Normal().expand([4]).mask(IS_SEEN)), 1), obs=Y)


def scaled_likelihood():
    mu = sample("mu", dist.Normal())
    with handlers.scale(scale=10):
        sample("y", dist.Normal(mu, 1), obs=Y)


@pytest.mark.parametrize(
    ("model", "message"), [(masked_prior, "'mu' is improper"), (scaled_likelihood, "'y' is scaled")]
)
def test_any_other_is_refused_before_the_draws(model, message):
    with pytest.raises(ValueError, match=message):
        short_run(model, draws=10**9, log_marginal_likelihood=True)
