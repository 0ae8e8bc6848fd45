"""What the budget and the selection choose, on fits whose costs are known."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import factor, sample
from scipy import special

from examples.benchmarks import traps
from numpyro_ila import ILA, diagnose
from numpyro_ila.fitting import selection
from numpyro_ila.fitting.budget import Budget, move_length
from numpyro_ila.fitting.selection import Trial
from numpyro_ila.fitting.task import Fit
from numpyro_ila.geometry.choice import by_cost, for_mapped
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.initialization import fitter
from numpyro_ila.jax_tools.evaluator import CostMeter
from numpyro_ila.step.lengths import MAX_STEPS_PER_DRAW
from tests.helpers import assert_moments, fit, quadrature_moments
from tests.recentring import generated
from tests.recentring.helpers import fitted_candidate


def fit_with(**fields):
    return Fit.invalid(Dense.identity(3), np.zeros(3))._replace(adjusted=True, **fields)


@given(st.floats(-6, 0), st.floats(1, 300))
def test_a_draw_gets_the_moves_that_it_needs_up_to_the_cap(log_h, moves):
    slow = fit_with(step_size=10**log_h, decorrelation_moves=moves)
    found = Budget(CostMeter(), 100).with_lengths(slow)
    steps = found.moves_per_draw * move_length(found)
    assert steps == pytest.approx(min(moves * move_length(slow), MAX_STEPS_PER_DRAW))
    assert steps <= 1023
    assert found.num_tuning == 100


def test_no_cost_lets_a_form_with_no_mode_win():
    sound, neck = (
        Trial(fit_with(), cost, has_mode, is_unbiased=False)
        for cost, has_mode in [(1e12, True), (1, False)]
    )
    assert sound.beats(neck)
    assert not neck.beats(sound)


def test_a_large_preconditioner_is_dense_only_without_a_map():
    assert isinstance(for_mapped(None, 100, rank=8), Dense)
    assert isinstance(for_mapped(None, 600, rank=8), LowRank)
    assert isinstance(by_cost(None, 600), Dense)


def test_a_cheap_sound_incumbent_is_not_challenged(monkeypatch):
    trials, run_trial = [], selection._run_trial
    monkeypatch.setattr(selection, "_run_trial", lambda *x: trials.append(x) or run_trial(*x))
    state = ILA(traps.funnel).init(jax.random.key(0), 100)
    assert len(trials) == 1
    assert state.fitted.transforms.recentring is not None


def test_no_draw_takes_more_gradients_than_the_deepest_tree_of_nuts():
    kernel = ILA(potential_fn=lambda x: x @ x / 2, adjusted=True, step_size=1e-6)
    mcmc = fit(
        kernel, warmup=20, draws=20, init_params=jnp.ones(2), extra_fields=["num_grad_evals"]
    )
    assert 200 < mcmc.get_extra_fields()["num_grad_evals"].max() <= 1023


@pytest.mark.slow
def test_chains_of_a_potential_share_one_fit_and_start_where_they_were_put(monkeypatch):
    fits, fit_posterior = [], fitter.fit_posterior
    monkeypatch.setattr(fitter, "fit_posterior", lambda *x: fits.append(x) or fit_posterior(*x))

    def potential(z):
        return z["a"] ** 2 / 2 + jnp.sum((z["x"] * jnp.exp(-z["a"])) ** 2 / 2 + z["a"])

    kernel, rng = ILA(potential_fn=potential), np.random.default_rng(0)
    for seed in range(4):
        start = {"a": rng.normal(), "x": rng.normal(size=12)}
        state = kernel.init(jax.random.key(seed), 100, start)
        np.testing.assert_allclose(state.z["x"], start["x"], rtol=1e-6)
        assert state.fitted.transforms.recentring is not None
    assert len(fits) == 1


def test_the_line_of_progress_names_the_stage_and_the_budget(capsys):
    ILA(lambda: sample("x", dist.Normal()), progress_bar=True).init(jax.random.key(0), 10)
    assert "set-up: reading the model, 0% of its budget spent" in capsys.readouterr().err


@pytest.mark.slow
def test_a_nested_model_with_correlated_slopes_is_cheap_and_its_structure_is_named():
    model = generated.Mixed("nested", generated.centred, "normal").model()
    mcmc = fit(ILA(model), warmup=300, draws=1500, extra_fields=["num_grad_evals"])
    report = diagnose(mcmc, num_searches=2)
    assert report.ok
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 15
    assert "child (30 groups, nested in school) given child_corr and child_sd" in report.summary


@pytest.mark.slow
def test_a_gaussian_process_gets_its_length_scale(precision):
    x = np.linspace(0, 5, 15)
    y, gaps = np.sin(x) + np.random.default_rng(0).normal(0, 0.1, 15), (x[:, None] - x) ** 2

    def model():
        kernel = jnp.exp(-gaps / sample("length", dist.Gamma(4, 1)) ** 2) + 1e-3 * np.eye(15)
        f = jnp.linalg.cholesky(kernel) @ sample("z", dist.Normal().expand([15]))
        sample("y", dist.Normal(f, 0.1), obs=y)

    def log_density(length):
        cov = np.exp(-gaps / length[:, None, None] ** 2) + 0.011 * np.eye(15)
        squares = np.linalg.solve(cov, y[:, None])[..., 0] @ y
        return 3 * np.log(length) - length - (squares + np.linalg.slogdet(cov)[1]) / 2

    mcmc = fit(ILA(model), warmup=300, draws=2000, extra_fields=["num_grad_evals"])
    exact = quadrature_moments(log_density, np.linspace(0.1, 8, 1000))
    assert_moments(mcmc.get_samples()["length"], *exact, bias=0.05)
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 8


@pytest.mark.slow
def test_effects_with_two_modes_of_their_own_end_in_the_heavier(monkeypatch):
    """A conditional map that is read in one holds the effects there."""
    y = np.random.default_rng(0).normal(4, 0.3, (12, 3))

    def model():
        mean, sd = sample("mean", dist.Normal(2, 0.7)), sample("sd", dist.HalfNormal(0.2))
        effect = mean + sd * sample("z", dist.Normal().expand([12, 1]))
        sample("y", dist.Normal(effect**2, 0.3), obs=y)

    begin_selection = selection.begin_selection
    in_the_lighter = np.r_[-2.0, -2.0, np.zeros(12)]
    monkeypatch.setattr(
        selection, "begin_selection", lambda *x: begin_selection(*x)._replace(guess=in_the_lighter)
    )
    state = ILA(model).init(jax.random.key(0), 100)
    assert state.z["mean"] == pytest.approx(2, abs=0.2)
    assert state.fitted.transforms.recentring.fitted.centre[0] == pytest.approx(2, abs=0.2)


def test_a_collapsed_pilot_loses_however_cheap_it_looks_and_whichever_came_first():
    fit = Fit.invalid(Dense.identity(1), np.zeros(1))
    sound = Trial(fit=fit, cost=100.0, has_mode=True, is_unbiased=True)
    collapsed = sound._replace(fit=fit._replace(has_collapsed=True), cost=1.0)
    assert sound.beats(collapsed)
    assert not collapsed.beats(sound)


@pytest.mark.slow
def test_a_probability_among_the_effects_gets_directions_of_its_own():
    """With few detections, occupancy trades off against the spread of the detection rates."""
    rng = np.random.default_rng(0)
    counts = rng.binomial(6, special.expit(rng.normal(-1, 1, 400))) * rng.binomial(1, 0.5, 400)

    def model():
        occupancy = sample("occupancy", dist.Uniform())
        effects = sample("sd", dist.HalfNormal()) * sample("site", dist.Normal().expand([400]))
        logits = sample("intercept", dist.Normal()) + effects
        present = jnp.log(occupancy) + dist.Binomial(6, logits=logits).log_prob(counts)
        absent = np.where(counts, -1e3, 0) + jnp.log1p(-occupancy)
        factor("counts", jnp.logaddexp(present, absent).sum())

    candidate, names = fitted_candidate(model)
    directions = candidate.basin.preconditioner.directions
    is_spanned = np.sum(directions**2, 0) > 0.999
    assert set(names[is_spanned]) == {"occupancy", "sd"}
