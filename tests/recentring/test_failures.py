"""A hierarchy that is not recentred is never passed over in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

from numpyro_ila import ILA, RecentringWarning, diagnose
from numpyro_ila.fitting import selection
from numpyro_ila.model.non_centring import NonCentring
from numpyro_ila.model.sites import read_sites
from numpyro_ila.recentring.split import SplitSpec
from numpyro_ila.search.smoothing import Smoothed
from numpyro_ila.transforms import reading
from numpyro_ila.transforms.kinds import block_map
from numpyro_ila.transforms.kinds.block_map import BlockMap
from numpyro_ila.transforms.kinds.non_centred import NonCentred
from tests.helpers import assert_moments, fit, quadrature_moments, sampler
from tests.recentring.helpers import assert_white, fitter_of

Y = np.random.default_rng(0).normal(0, 1.5, 12)


def centred():
    effect = sample("effect", dist.Normal(0, sample("tau", dist.HalfNormal(2))).expand([12]))
    sample("y", dist.Normal(effect), obs=Y)


def assert_tau(mcmc):
    def log_density(tau):
        return -(Y @ Y) / (1 + tau**2) / 2 - 6 * np.log1p(tau**2) - tau**2 / 8

    exact = quadrature_moments(log_density, np.arange(0.001, 8, 0.002))
    assert_moments(mcmc.get_samples()["tau"], *exact)


@pytest.mark.parametrize(
    ("module", "broken"), [(reading, "find_hierarchy"), (block_map, "plan_map")]
)
@pytest.mark.slow
def test_an_internal_error_gives_one_warning_and_a_correct_fit(monkeypatch, module, broken):
    monkeypatch.setattr(module, broken, lambda *_: [][0])
    mcmc = sampler(ILA(centred), draws=1500, num_chains=2, chain_method="vectorized")
    with pytest.warns(RecentringWarning, match="report it.*IndexError") as caught:
        mcmc.run(jax.random.key(0))
    assert len(caught) == 1
    assert_tau(mcmc)
    assert "internal error" in diagnose(mcmc, num_searches=0).summary


@pytest.mark.slow
def test_the_diagnosis_names_the_sites_and_the_reason():
    mcmc = fit(ILA(centred, recenter=False), warmup=20, draws=20)
    assert "Not recentred: effect, because recenter=False" in diagnose(mcmc, num_searches=0).summary


@pytest.mark.slow
def test_a_while_loop_in_forward_mode_is_a_known_limit():
    def model():
        start = sample("tau", dist.HalfNormal(2)), 0
        tau = jax.lax.while_loop(lambda x: x[1] < 2, lambda x: (1.0 * x[0], x[1] + 1), start)[0]
        sample("y", dist.Normal(tau * sample("z", dist.Normal().expand([12]))), obs=Y)

    mcmc = fit(ILA(model, forward_mode_differentiation=True), warmup=20, draws=20)
    assert "Not recentred: z, because a while_loop" in diagnose(mcmc, num_searches=0).summary


@pytest.mark.slow
def test_a_map_whose_pilot_collapses_is_replaced(monkeypatch):
    def spoilt(*args):
        candidate = under_stage(*args)
        if not candidate.is_recentred:
            return candidate
        fitted = candidate.target.transforms.recentring.fitted
        # With a curvature that is far too high and no prior, the funnel is back, and steeper.
        useless = fitted._replace(
            prior_weight=-1e3 * fitted.prior_weight, centre=fitted.centre + 50
        )
        target = candidate.target.under(BlockMap(useless))
        return candidate._replace(target=target, objective=Smoothed(target, np.zeros((1, 13))))

    under_stage = selection.under_stage
    monkeypatch.setattr(selection, "under_stage", spoilt)
    mcmc = fit(ILA(centred), draws=3000)
    assert isinstance(mcmc.last_state.fitted.transforms.stages[-1], NonCentred)
    assert_tau(mcmc)
    assert "sampled faster in the pilot" in diagnose(mcmc, num_searches=0).summary


def test_named_hyperparameters_replace_those_that_are_found(float64):
    """Two coefficients multiply as many effects, so the graph cannot tell which are which."""

    def model():
        product = sample("a", dist.Normal().expand([2])) * sample("b", dist.Normal().expand([2]))
        sample("y", dist.Normal(product), obs=jnp.ones(2))

    assert fitter_of(model)[0].analysis.model.hierarchy is None
    assert assert_white(model, float64, hyperparameters=["b"]) == {"b"}


@pytest.mark.parametrize(
    ("names", "message"),
    [(["sigma"], r"\['sigma'\].*\['effect', 'tau'\]"), ([1], "names of sites")],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(ValueError, match=message):
        ILA(centred, hyperparameters=names).init(jax.random.key(0), 10)


def test_a_state_of_many_effects_can_be_printed():
    assert "20000" in repr(SplitSpec(inner=2**20_000 - 1, exact_priors=True))


def test_a_debugging_callback_makes_no_site_depend_on_another():
    def model():
        effects = sample("z", dist.Normal().expand([3]))
        jax.debug.callback(lambda _: None, effects[0])
        sample("noise", dist.HalfNormal())
        sample("child", dist.Normal(effects))

    assert NonCentring.of(model, read_sites(model)).names == {"child"}
