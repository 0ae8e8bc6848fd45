"""The first advice on a trap fixes it, and never names what is already in force."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import special

from examples.benchmarks import traps
from examples.benchmarks.advice import NO_REMEDY, advised, following
from numpyro_ila import ILA, diagnose
from tests.helpers import AS_FOUND, BIAS, assert_moments, fit


def skewed():
    sample("x", dist.Gamma(1, 1).expand([3]))


def stiff():
    sample("x", dist.Normal(0, np.array([1, 0.003])))


#: A site, and the exact mean and sd of its unconstrained value.
EXACT = {
    traps.funnel: ("log_variance", 0, 3),
    traps.soft_wall: ("x", (2 / np.pi) ** 0.5 / 3, (1 - 2 / np.pi / 9) ** 0.5),
    skewed: ("x", special.digamma(1), special.polygamma(1, 1) ** 0.5),
    stiff: ("x", 0, np.array([1, 0.003])),
}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (traps.funnel, {"recenter": False}),
        (traps.soft_wall, {"adjusted": False}),
        (skewed, AS_FOUND),
        (stiff, {"theta": 1, **traps.FIXED_STEP}),
        (stiff, traps.PAPER),
    ],
)
@pytest.mark.slow
def test_following_the_first_advice_gives_a_right_run(model, options):
    problem = diagnose(fit(ILA(model, **options), draws=2000)).problems[0]
    assert advised(problem)
    assert not advised(problem).items() & options.items()
    mcmc = following(problem, model, options, num_chains=1, num_samples=4000)
    mcmc.progress_bar = False
    mcmc.run(jax.random.key(0))
    site, mean, sd = EXACT[model]
    draws = mcmc.get_samples()[site]
    assert_moments(np.log(draws) if model is skewed else draws, mean, sd, BIAS)


@pytest.mark.slow
def test_where_no_setting_is_left_the_advice_turns_to_the_model():
    def cauchy():
        sample("x", dist.Cauchy().expand([3]))

    problem = diagnose(fit(ILA(cauchy), draws=1000)).problems[0]
    assert "firmer prior" in problem
    assert NO_REMEDY not in problem.lower()
    assert advised(problem).keys() <= {"num_samples"}
