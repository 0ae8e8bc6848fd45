"""The marginal likelihood, against closed forms and quadrature."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import sample
from scipy import special, stats

from examples.benchmarks.models import flat
from examples.benchmarks.normalised import KNOWN
from numpyro_ila import ILA, bayes_factors, log_marginal_likelihood
from numpyro_ila.marginal import MarginalLikelihood
from numpyro_ila.marginal.bennett import bennett
from tests.helpers import fit, kinds, log_gamma_potential, sampler


def assert_close(found, exact):
    assert found.ok
    assert found.standard_error <= 0.05
    assert found.estimate == pytest.approx(exact, abs=4 * found.standard_error)


@pytest.mark.parametrize(
    ("name", "precision"),
    list(zip(KNOWN, ["float32", "float64"] * 3, strict=True)),
    indirect=["precision"],
)
def test_it_agrees_with_the_known_value_also_after_pickling(name, precision):
    model, data, exact = KNOWN[name](0)
    mcmc = fit(ILA(model), *data, draws=3000)
    found = log_marginal_likelihood(mcmc)
    assert_close(found, exact)
    assert log_marginal_likelihood(pickle.loads(pickle.dumps(mcmc))) == found
    assert f"{found.estimate:.3f} ± " in str(found)


def test_a_potential_gets_its_normalising_constant_and_annealing_meets_the_tolerance():
    kernel = ILA(potential_fn=lambda x: log_gamma_potential(x) - 2, adapt_preconditioner=False)
    mcmc = fit(kernel, init_params=jnp.zeros(40), draws=3000)
    found = log_marginal_likelihood(mcmc, tolerance=0.04)
    assert_close(found, 2)
    assert found.num_steps > 0
    assert found.standard_error <= 0.04
    assert kinds(log_marginal_likelihood(mcmc, tolerance=0.001, max_gradients=10_000)) == {
        "tolerance"
    }


def test_the_bias_of_unadjusted_draws_is_removed():
    """Over 100 coordinates, it would put the estimate many errors off."""
    kernel = ILA(potential_fn=lambda x: x @ x / 2, theta=0.6, step_size=1.5, adapt_step_size=False)
    found = log_marginal_likelihood(fit(kernel, init_params=jnp.ones(100)))
    assert found.estimate == pytest.approx(50 * np.log(2 * np.pi), abs=4 * found.standard_error)


def test_entries_that_a_mask_leaves_unused_add_nothing():
    def model():
        mean = sample("mean", dist.Normal())
        with numpyro.plate("row", 3):
            sample(
                "y",
                dist.Normal(mean),
                obs=jnp.array([1.0, 9, 2]),
                obs_mask=jnp.array([1, 0, 1]) > 0,
            )

    exact = stats.multivariate_normal(cov=1 + np.eye(2)).logpdf([1, 2])
    assert_close(log_marginal_likelihood(fit(ILA(model))), exact)


def test_mirror_images_are_a_problem():
    def model():
        sample("y", dist.Normal(sample("x", dist.Normal()) ** 2, 0.1), obs=4.0)

    assert kinds(log_marginal_likelihood(fit(ILA(model), draws=1000))) == {"mirror_modes"}


def subsampled():
    mean = sample("mean", dist.Normal())
    with numpyro.plate("row", 3000, subsample_size=100):
        sample("y", dist.Normal(mean), obs=numpyro.subsample(np.linspace(0, 1, 3000), 0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: sample("y", dist.Normal(flat("x")), obs=1.0), "'x' is improper"),
        (subsampled, "'row'"),
    ],
)
def test_a_model_without_one_is_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        log_marginal_likelihood(fit(ILA(model), warmup=20, draws=50))


@pytest.mark.slow
def test_draws_that_a_postprocess_fn_changed_are_refused():
    def run(postprocess_fn):
        kernel = ILA(potential_fn=log_gamma_potential)
        mcmc = sampler(kernel, draws=2000, postprocess_fn=postprocess_fn)
        mcmc.run(jax.random.key(0), init_params=jnp.zeros(1))
        return mcmc

    assert_close(log_marginal_likelihood(run(lambda z: z)), 0)
    with pytest.raises(ValueError, match="without postprocess_fn"):
        log_marginal_likelihood(run(jnp.exp))


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_bennetts_intervals_cover_also_for_correlated_draws(correlation):
    """Between N(0, 1) and e³ N(1, 1), the log weight of x is x + 2.5."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(200):
        draws = rng.normal(size=(4, 500))
        for t in range(1, 500):
            draws[:, t] = correlation * draws[:, t - 1] + (1 - correlation**2) ** 0.5 * draws[:, t]
        ratio = bennett(rng.normal(size=2000) + 2.5, draws + 1 + 2.5)
        errors.append((ratio.log_ratio - 3) / ratio.standard_error)
    assert np.mean(np.abs(errors) < 1.96) == pytest.approx(0.95, abs=0.05)


def test_paths_that_do_not_overlap_show_it():
    rng = np.random.default_rng(0)
    assert bennett(rng.normal(-50, 10, 1000), rng.normal(50, 10, (4, 250))).overlap < 10


@given(st.floats(-5, 5), st.floats(0.1, 10))
def test_bayes_factors_follow_bayes_rule(gap, odds):
    a, b = (MarginalLikelihood(x, se, [], 0, 0) for x, se in [(-100 + gap, 0.03), (-100, 0.04)])
    table = bayes_factors({"a": a, "b": b}, prior={"a": odds, "b": 1})
    p = special.expit(gap + np.log(odds))
    assert table.loc["a", "probability"] == pytest.approx(p)
    assert table.loc["a", "probability_se"] == pytest.approx(0.05 * p * (1 - p))
    assert table["probability"].is_monotonic_decreasing
    assert table.loc["a", "bayes_factor"] / table.loc["b", "bayes_factor"] == pytest.approx(
        np.exp(gap)
    )
    assert table["log_bayes_factor_se"].iloc[1] == pytest.approx(0.05)


def test_equal_weights_do_not_rule_out_a_tail_that_no_path_saw():
    # The second distribution has 0.1% of its mass where the first has none, and no draw fell there.
    ratio = bennett(np.full(1000, np.log(0.999)), np.full((4, 250), np.log(0.999)))
    assert ratio.log_ratio == pytest.approx(0, abs=2 * ratio.standard_error)
    assert ratio.standard_error < 0.002
