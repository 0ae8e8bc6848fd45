"""The check for a tail that no chain entered."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import stats

from numpyro_ila import ILA
from numpyro_ila.diagnostics import diagnose_run
from numpyro_ila.diagnostics.tails import num_missing
from numpyro_ila.run import Run
from numpyro_ila.target import Point
from tests.helpers import fit, kinds


class Density:
    def __init__(self, log_density):
        self.log_density = log_density

    def in_model(self, z):
        return Point(x=z, energy=-self.log_density(z).sum(-1), grad=None)


@pytest.mark.parametrize("sign", [-1, 1])
def test_it_counts_the_draws_that_belong_just_beyond_a_cut(sign):
    draws = stats.norm.ppf(np.linspace(0.1, 1, 4000, endpoint=False))
    start, end = 2 * draws[0] - draws[99], draws[0]
    expected = draws.size * np.diff(stats.norm.cdf([start, end]))[0] / 0.9
    found = num_missing(Density(stats.norm.logpdf), -sign * draws[:, None], 0, sign)
    assert found == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("law", [stats.norm, stats.cauchy, stats.uniform, stats.gumbel_r])
def test_exact_draws_lack_hardly_any_even_at_a_wall(law):
    samples = law.rvs(size=(100, 4000, 1), random_state=0)
    counts = [num_missing(Density(law.logpdf), x, 0, sign) for x in samples for sign in (-1, 1)]
    assert np.mean(counts) < 1.5
    assert max(counts) < 12


def funnel():
    scale = sample("scale", dist.HalfNormal())
    sample("x", dist.Normal(0, scale).expand([20]))


def test_a_neck_that_no_draw_entered_is_named(precision):
    run = Run.of(fit(ILA(funnel)), "diagnose")
    assert diagnose_run(run).ok
    is_wide = np.asarray(run.samples["scale"][0]) > 0.1
    wide = {name: x[:, is_wide] for name, x in run.samples.items()}
    (problem,) = diagnose_run(run._replace(samples=wide, reported=wide)).problems
    assert (problem.kind, problem.site) == ("missed_tail", "scale")
    assert "lower tail" in problem


@pytest.mark.slow
def test_a_wall_that_the_model_sets_is_no_missed_tail():
    def model():
        x = sample("x", dist.Normal())
        factor("wall", jnp.where(x > 0.3, -np.inf, 0))

    report = diagnose_run(Run.of(fit(ILA(model)), "diagnose"))
    assert "missed_tail" in {check.kind for check in report.checks} - kinds(report)
