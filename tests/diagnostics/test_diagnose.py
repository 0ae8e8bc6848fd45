import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib.colors import to_rgba
from numpyro.infer import NUTS
from numpyro.infer.reparam import CircularReparam

from examples.benchmarks import traps
from numpyro_ila import ILA, diagnose
from numpyro_ila.diagnostics import diagnose_run, mixing
from numpyro_ila.plots import plot_diagnosis
from numpyro_ila.run import Run
from tests.helpers import (
    AS_FOUND,
    PAPER,
    fit,
    kinds,
    log_gamma_potential,
    regression,
    regression_data,
    sampler,
)


def test_a_good_run_is_ok_in_one_line(precision):
    report = diagnose(fit(ILA(regression), *regression_data(), draws=1000))
    assert report.ok
    assert report.problems == []
    expected = "ILA diagnosis: ok (1 x 1,000 draws, unadjusted, step size 4, 1.0 gradients a draw)"
    assert str(report) == repr(report) == expected
    assert "Check(kind='map_search'" in repr(report.checks)
    assert all("passed=True" in repr(c) and c.message not in repr(c) for c in report.checks)


def test_bias_is_reported_where_mixing_looks_fine():
    kernel = ILA(
        potential_fn=lambda z: log_gamma_potential(z["x"]),
        **AS_FOUND,
        preconditioner=[np.pi**2 / 6],
        step_size=4.0,
    )
    report = diagnose(fit(kernel, draws=40_000, init_params={"x": 1.0}))
    assert kinds(report) == {"energy_error", "stein"}
    assert all("adjusted=True" in problem and problem.site == "x" for problem in report.problems)
    assert pickle.loads(pickle.dumps(report)).problems == report.problems

    bars = plot_diagnosis(report).patches
    red = [bar.get_width() for bar in bars if bar.get_facecolor() == to_rgba("tab:red")]
    assert red == pytest.approx([check.severity for check in report.checks if not check.passed])


def test_the_papers_chain_freezes_the_spread_of_stiff_directions():
    kernel = ILA(potential_fn=lambda x: (x[0] ** 2 + 1e5 * x[1] ** 2) / 2, **PAPER)
    problems = diagnose(fit(kernel, init_params=jnp.array([0.0, 0.003]))).problems
    assert ("spread_mixing", "z[1]") in [(problem.kind, problem.site) for problem in problems]


def test_a_mode_that_every_chain_missed():
    mcmc = fit(ILA(traps.two_modes, adjusted=False), draws=1000, init_params={"x": -4.0})
    assert diagnose(mcmc, num_searches=0).ok
    (problem,) = diagnose(mcmc).problems
    assert problem.kind == "missed_mode"
    assert "adjusted='auto'" in problem


def test_chains_in_different_modes():
    mcmc = sampler(ILA(traps.two_modes, adjusted=False), num_chains=2, chain_method="vectorized")
    mcmc.run(jax.random.key(0), init_params={"x": jnp.array([-4.0, 6.0])})
    assert "disagreement" in kinds(diagnose(mcmc))


@pytest.mark.slow
def test_a_funnel_that_is_not_recentred_is_named_first_and_its_symptoms_are_folded():
    report = diagnose(fit(ILA(traps.funnel, recenter=False, adjusted=False), draws=500))
    assert (report.problems[0].kind, report.problems[0].site) == ("map_search", "log_variance")
    assert len(report.problems) > str(report).count("\n- ") == 1
    assert "It also shows as" in str(report)


@pytest.mark.slow
def test_tails_too_heavy_for_an_sd_are_not_ok():
    kernel = ILA(potential_fn=lambda x: 1.5 * jnp.log1p(x**2).sum())
    assert "spread_mixing" in kinds(diagnose(fit(kernel, init_params=jnp.zeros(4)), num_searches=0))


@pytest.mark.slow
def test_the_advised_number_of_draws_is_enough():
    kernel = ILA(potential_fn=lambda x: x**2 / 2, step_size=0.5, adapt_step_size=False)
    report = diagnose(fit(kernel, draws=1000, init_params=0.0), num_searches=0)
    advised = int(re.search(r"num_samples=(\d+)", report.problems[0])[1])
    assert 4000 < advised < 30_000
    assert diagnose(fit(kernel, draws=advised, init_params=0.0), num_searches=0).ok


def test_an_angle_has_no_other_modes():
    def model():
        with numpyro.handlers.reparam(config={"angle": CircularReparam()}):
            angle = numpyro.sample("angle", dist.VonMises(0.0, 0.1))
        numpyro.sample("y", dist.VonMises(angle, 40), obs=3.1)

    mcmc = sampler(ILA(model), draws=500, num_chains=4, chain_method="vectorized")
    mcmc.run(jax.random.key(0), init_params={"angle_unwrapped": jnp.array([-3.0, 3, 3, 9])})
    assert np.ptp(mcmc.get_samples()["angle_unwrapped"]) > 6
    assert diagnose(mcmc).ok


def test_float32_too_coarse_for_a_coordinate():
    mcmc = fit(ILA(potential_fn=lambda x: (x - 1e7) ** 2 / 2), init_params=1e7)
    (problem,) = [p for p in diagnose(mcmc, num_searches=0).problems if p.kind == "rounding"]
    assert "float64" in problem


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_chain_that_never_moves_is_not_silent():
    kernel = ILA(potential_fn=log_gamma_potential, tol=1e-30, **PAPER)
    report = diagnose(fit(kernel, warmup=0, draws=30, init_params=jnp.ones(20)))
    assert {"stuck", "failed_solves"} <= kinds(report)
    assert "missed_mode" not in kinds(report)
    assert "float64" in str(report)
    assert "restart Python" in report.problems[0]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_exploded_chain_is_not_blamed_on_the_posterior():
    kernel = ILA(regression, theta=0, step_size=6.0, adapt_step_size=False)
    with pytest.warns(UserWarning, match="unstable"):
        report = diagnose(fit(kernel, *regression_data()))
    assert report.problems[0].kind == "unstable"
    assert kinds(report) <= {"unstable", "failed_solves", "stuck"}


def failed_mixing_checks(draws):
    return {
        (c.kind, c.site)
        for c in mixing.checks(draws, draws, {}, mixing.Advice(1000, "", ""))
        if not c.passed
    }


def test_mixing_checks_on_known_series():
    rng = np.random.default_rng(0)
    independent = rng.normal(size=(4, 1000, 2, 50))
    assert failed_mixing_checks({"x": independent}) == set()
    independent[..., 1, 7] = np.repeat(rng.normal(size=(4, 100)), 10, axis=1)
    assert ("mixing", "x[1,7]") in failed_mixing_checks({"x": independent})
    assert failed_mixing_checks({"x": independent[:, :5]}) == {("mixing", "x")}


def test_refuses_what_it_cannot_read():
    with pytest.raises(ValueError, match=r"mcmc\.run"):
        diagnose(sampler(ILA(regression)))
    with pytest.raises(ValueError, match="not of NUTS"):
        diagnose(fit(NUTS(potential_fn=jnp.square), warmup=1, draws=1, init_params=1.0))


@pytest.mark.slow
def test_a_site_is_no_angle_for_its_name_alone():
    def model():
        phase = numpyro.sample("phase_unwrapped", dist.Normal(0, 5))
        numpyro.sample("y", dist.VonMises(phase, 100), obs=1.0)

    mcmc = fit(ILA(model, adjusted=False), draws=500, init_params={"phase_unwrapped": 1.0})
    assert "missed_mode" in kinds(diagnose(mcmc))


def test_draws_made_under_other_data_than_the_model_now_reads_are_not_ok():
    centre = [0.0]
    mcmc = fit(ILA(lambda: numpyro.sample("x", dist.Normal(centre[0]))), warmup=10, draws=1000)
    assert diagnose(mcmc).ok
    centre[0] = 4.0
    assert [(p.kind, p.site) for p in diagnose(mcmc).problems] == [("stale_model", "x")]


def test_one_chain_where_the_density_is_nan_is_no_sign_of_new_data():
    def model():
        numpyro.factor("edge", 0.01 * jnp.sqrt(10 + numpyro.sample("x", dist.Normal())))

    mcmc = sampler(ILA(model), 10, 200, num_chains=4, chain_method="vectorized")
    mcmc.run(jax.random.key(0))
    run = Run.of(mcmc, "diagnose")

    def passes(x):
        report = diagnose_run(run._replace(state=run.state._replace(z={"x": x})))
        return [check.passed for check in report.checks if check.kind == "stale_model"]

    x = run.state.z["x"]
    assert passes(x.at[0].set(-20)) == [True]
    assert passes(x.at[:].set(-20)) == [False]
    assert passes(x.at[0].set(8)) == [False]


def test_an_empty_site_is_no_obstacle():
    def model():
        numpyro.sample("none", dist.Normal().expand([0]))
        numpyro.sample("x", dist.Normal())

    assert diagnose(fit(ILA(model), warmup=10, draws=1000)).ok
