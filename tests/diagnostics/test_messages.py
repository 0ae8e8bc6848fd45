"""A failure is called by its name."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample

from examples.benchmarks.models import flat
from numpyro_ila import ILA, diagnose
from tests.helpers import fit, sampler


def overflowing_softplus():
    sample("other", dist.Normal())
    x = sample("x", dist.Normal(80, 6))
    factor("flat", jnp.log(1 + jnp.exp(x)) - x)


def root_of_a_negative():
    sample("other", dist.Normal())
    factor("tilt", jnp.sqrt(sample("x", dist.Normal()) + 1) / 10)


@pytest.mark.parametrize(
    ("model", "cause"), [(overflowing_softplus, "overflow in exp"), (root_of_a_negative, "sqrt")]
)
@pytest.mark.slow
def test_a_tail_that_nan_cuts_off_is_reported_with_its_site_and_cause(model, cause):
    mcmc = fit(ILA(model), draws=1000)
    problem = diagnose(mcmc).problems[0]
    assert (problem.kind, problem.site) == ("nan", "x")
    assert cause in problem
    assert mcmc.get_extra_fields()["diverging"].mean() > 0.02


@pytest.mark.slow
def test_nan_beyond_a_density_that_has_vanished_is_no_problem():
    def model():
        x = flat("x")
        factor("gamma", 2 * jnp.log(x) - x)

    mcmc = fit(ILA(model), draws=2000)
    assert mcmc.last_state.monitor.num_edges > 0
    assert diagnose(mcmc).ok


TABLE = {"age": np.r_[np.ones(12), np.nan, np.ones(2)]}


def by_a_global():
    sample("y", dist.Normal(sample("b", dist.Normal()) * TABLE["age"]), obs=np.ones(15))


def by_an_argument(age):
    sample("y", dist.Poisson(jnp.exp(sample("b", dist.Normal()) * age)), obs=np.ones(15))


@pytest.mark.parametrize(
    ("model", "args", "name"),
    [
        (by_a_global, (), r"TABLE\['age'\]"),
        (partial(by_an_argument, age=TABLE["age"]), (), "variable age"),
        (by_an_argument, (TABLE["age"],), "argument 0"),
    ],
)
def test_nan_in_the_data_is_named_with_its_index(model, args, name):
    with pytest.raises(ValueError, match=f"{name} holds NaN at index 12"):
        ILA(model).init(jax.random.key(0), 10, None, args)


def separated():
    x = np.linspace(-1, 1, 10)
    sample("y", dist.Bernoulli(logits=sample("a", dist.Normal()) + flat("x") * x), obs=(x > 0) * 1)


def no_events():
    sample("y", dist.Poisson(jnp.exp(flat("x"))), obs=np.zeros(4))


@pytest.mark.parametrize("model", [separated, no_events])
@pytest.mark.slow
def test_an_improper_posterior_is_called_that(model):
    problem = diagnose(fit(ILA(model), warmup=200, draws=200)).problems[0]
    assert "improper" in problem
    assert problem.site == "x"


@pytest.mark.slow
def test_a_resume_on_other_groups_is_told_to_fit_anew():
    def model(group, y):
        effects = sample("sd", dist.HalfNormal()) * sample("z", dist.Normal().expand([12]))
        sample("y", dist.Normal(effects[group], 0.01), obs=y)

    group, y = np.arange(24) % 6, np.random.default_rng(0).normal(size=6)[np.arange(24) % 6]
    mcmc = sampler(ILA(model), 100, 200, jit_model_args=True)
    mcmc.warmup(jax.random.key(0), group, y)
    mcmc.run(jax.random.key(1), group + 6, y)
    problems = diagnose(mcmc).problems
    assert problems[0].kind == "stale_fit"
    assert "post_warmup_state = None" in problems[0]
    assert not any("no setting" in problem.lower() for problem in problems)
