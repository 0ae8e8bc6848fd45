"""ILA in the ways that NumPyro lets a kernel be used."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer

from numpyro_ila import ILA, diagnose, kernel
from tests.helpers import (
    assert_moments,
    assert_regression,
    fit,
    regression,
    regression_data,
    sampler,
)

DATA, OTHER_DATA = regression_data(), regression_data(seed=1)
FIELDS = (
    "i", "z_grad", "potential_energy", "num_grad_evals", "solver_residual", "energy_error",
    "accept_prob", "adapt_state.step_size", "energy", "mean_accept_prob", "num_steps",
)  # fmt: skip


@pytest.mark.parametrize(
    ("method", "progress_bar", "make_key"),
    [
        ("sequential", True, jax.random.PRNGKey),
        ("parallel", True, jax.random.key),
        ("vectorized", False, jax.random.PRNGKey),
        (jax.vmap, False, jax.random.key),
    ],
)
def test_chain_methods(method, progress_bar, make_key, capsys):
    mcmc = sampler(ILA(regression), 100, 1500, num_chains=2, chain_method=method, thinning=2)
    # MCMC's constructor turns the bar off under CI and pytest-xdist.
    mcmc.progress_bar = progress_bar
    mcmc.run(make_key(0), *DATA, extra_fields=FIELDS)
    beta, fields = mcmc.get_samples(True)["beta"], mcmc.get_extra_fields(True)
    assert beta.shape == fields["z_grad"]["beta"].shape == (2, 750, 3)
    assert not np.allclose(beta[0], beta[1])
    np.testing.assert_array_equal(fields["i"][1], np.arange(102, 1601, 2))
    assert_regression(mcmc.get_samples()["beta"], *DATA)
    assert diagnose(mcmc, num_searches=0).ok
    printed = "".join(capsys.readouterr())
    assert bool(printed) == progress_bar
    if progress_bar and method == "sequential":
        assert "step size 4.00e+00, 1.0 gradients a draw" in printed


def test_sequential_chains_compile_the_search_and_the_step_once():
    compiled = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    mcmc = sampler(ILA(regression), 10, 10, num_chains=4, chain_method="sequential")
    mcmc.progress_bar = True
    mcmc.run(jax.random.key(0), *regression_data(rows=13))
    assert compiled.count("jit(evaluate_rows)") == compiled.count("jit(_body_fn)") == 1


def concrete_strategy(site=None):
    if site is None:
        return partial(concrete_strategy)
    value = infer.init_to_median(site)
    return None if value is None else np.round(np.asarray(value))


@pytest.mark.parametrize(
    "strategy",
    [
        infer.init_to_feasible,
        infer.init_to_mean,
        infer.init_to_median(num_samples=5),
        infer.init_to_sample,
        infer.init_to_uniform(radius=5),
        partial(infer.init_to_uniform),
        concrete_strategy,
        infer.init_to_value(values={"beta": np.array([1.0, 2, 3])}),
    ],
)
@pytest.mark.slow
def test_init_strategies(strategy):
    X, y = DATA
    state = ILA(regression, init_strategy=strategy).init(jax.random.key(0), 0, None, DATA)
    cov = np.linalg.inv(X.T @ X + np.eye(3) / 100)
    np.testing.assert_array_less(
        np.abs(state.search.mode - cov @ X.T @ y), np.diag(cov) ** 0.5 / 50
    )
    if getattr(strategy, "func", None) is infer.init_to_value:
        np.testing.assert_allclose(state.search.guess, [1, 2, 3], atol=0.01)


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_a_potential_on_any_pytree_with_init_params(method):
    def potential(z):
        return (z["a"][0] - 3) ** 2 / 2 + jnp.sum((z["a"][1] / 5) ** 2 + z["b"] ** 2) / 2

    start = {"a": (jnp.array([1, 2]), jnp.ones((2, 2, 3))), "b": jnp.full((2, 1), 40.0)}
    mcmc = sampler(ILA(potential_fn=potential), 100, 2000, num_chains=2, chain_method=method)
    mcmc.run(jax.random.key(0), init_params=start)
    draws = mcmc.get_samples()
    assert_moments(draws["a"][0], 3, 1)
    assert_moments(draws["a"][1], 0, 5)
    assert_moments(draws["b"], 0, 6**-0.5)
    assert diagnose(mcmc).ok


@pytest.mark.slow
def test_warmup_then_run_equals_one_run_and_searches_once(monkeypatch):
    whole = fit(ILA(regression), *DATA, warmup=100, draws=100).get_samples()["beta"]
    mcmc = sampler(ILA(regression), 100, 100)
    mcmc.warmup(jax.random.key(0), *DATA)
    with pytest.raises(ValueError, match="only warmed up"):
        diagnose(mcmc)
    monkeypatch.delattr(kernel, "first_states")
    mcmc.run(mcmc.post_warmup_state.rng_key, *DATA)
    np.testing.assert_allclose(mcmc.get_samples()["beta"], whole, atol=0.01)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(jax.random.key(1), *DATA)
    assert (mcmc.last_state.i, mcmc.last_state.monitor.num_draws) == (300, 100)


@pytest.mark.parametrize("jit_model_args", [False, True])
def test_a_second_run_on_new_data(jit_model_args):
    mcmc = sampler(ILA(regression), 0, 2000, jit_model_args=jit_model_args)
    for X, y in (DATA, OTHER_DATA):
        mcmc.run(jax.random.key(0), X, y=y)
        assert_regression(mcmc.get_samples()["beta"], X, y)


@pytest.mark.parametrize("same_key", [False, True])
@pytest.mark.slow
def test_resuming_on_new_data_does_not_stick_on_the_old_energy(same_key):
    X, y = DATA
    # A residual that X cannot explain raises the energy and leaves the posterior as it was.
    noise = np.random.default_rng(5).normal(0, 10, len(y))
    shifted = y + noise - X @ np.linalg.lstsq(X, noise)[0]
    mcmc = sampler(ILA(regression, adjusted=True), 100, 3000, jit_model_args=True)
    mcmc.warmup(jax.random.key(0), X, y)
    mcmc.run(mcmc.post_warmup_state.rng_key if same_key else jax.random.key(1), X, shifted)
    assert_regression(mcmc.get_samples()["beta"][30:], X, shifted)


@pytest.mark.slow
def test_a_whole_fit_under_jit_and_vmap():
    def whole_fit(key, X, y):
        mcmc = sampler(ILA(regression), 100, 2000)
        mcmc.run(key, X, y)
        return mcmc.get_samples()["beta"]

    assert_regression(jax.jit(whole_fit)(jax.random.key(0), *DATA), *DATA)
    stacked = [np.stack(pair) for pair in zip(DATA, OTHER_DATA, strict=True)]
    draws = jax.vmap(whole_fit)(jax.random.split(jax.random.key(0)), *stacked)
    assert_regression(draws[0], *DATA)
    assert_regression(draws[1], *OTHER_DATA)


def test_a_second_run_gives_the_same_draws_although_it_reuses_the_survey():
    mcmc = sampler(ILA(regression), 20, 20)
    draws = []
    for _ in range(2):
        mcmc.run(jax.random.key(3), *DATA)
        draws.append(mcmc.get_samples()["beta"])
    np.testing.assert_array_equal(*draws)


def test_mean_accept_prob_is_the_running_mean_after_warm_up():
    kernel = ILA(potential_fn=lambda x: jnp.exp(x) - x, adjusted=True)
    names = ("accept_prob", "mean_accept_prob")
    fields = fit(
        kernel, warmup=50, draws=50, init_params=0.0, extra_fields=names
    ).get_extra_fields()
    running = np.cumsum(fields["accept_prob"]) / np.arange(1, 51)
    np.testing.assert_allclose(fields["mean_accept_prob"], running, rtol=1e-4)


def test_postprocess_takes_any_leading_axes():
    beta = np.arange(24.0).reshape(2, 4, 3)
    values = ILA(regression).postprocess_fn(DATA, {})({"beta": beta})
    np.testing.assert_allclose(values["total"], beta.sum(-1))


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_a_model_with_nothing_to_sample_returns_its_deterministic_sites(method):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", jnp.ones(()))), obs=0.5)

    mcmc = sampler(ILA(model), 5, 7, num_chains=2, chain_method=method)
    mcmc.run(jax.random.key(0))
    np.testing.assert_array_equal(mcmc.get_samples()["mean"], np.ones(14))
    assert diagnose(mcmc).ok
