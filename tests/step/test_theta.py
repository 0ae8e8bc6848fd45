"""The paper's chain, the solve inside it, and the Metropolis correction."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from numpyro_ila import ILA, diagnose
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.step import proximal
from numpyro_ila.step.frame import Frame
from numpyro_ila.step.theta import implicit_equation
from numpyro_ila.target import flat_target
from tests.helpers import (
    PAPER,
    assert_mean,
    assert_moments,
    fit,
    gaussian_potential,
    kinds,
    log_gamma_potential,
    random_covariance,
    standard_error,
)


def outer(a, b):
    return np.asarray(a, float)[:, :, None] * np.asarray(b, float)[:, None, :]


def skewed_potential(x):
    return log_gamma_potential(jnp.array([[1.0, 0.5], [0.0, 2.0]]) @ x)


def run(potential, start, draws, warmup=100, fields=(), **options):
    kernel = ILA(potential_fn=potential, **options)
    return fit(kernel, warmup=warmup, draws=draws, init_params=start, extra_fields=fields)


@pytest.mark.parametrize("theta", [0, 0.5, 0.75])
def test_stationary_covariance_on_a_gaussian(precision, theta):
    cov, h = random_covariance([0.5, 1, 3]), 1.2
    mcmc = run(gaussian_potential(cov), jnp.zeros(3), 40_000, theta=theta, step_size=h, **PAPER)
    expected = cov @ np.linalg.inv(np.eye(3) + h / 2 * (theta - 0.5) * np.linalg.inv(cov))
    assert_mean(outer(mcmc.get_samples(), mcmc.get_samples()), expected)
    assert ("theta_bias" in kinds(diagnose(mcmc, num_searches=0))) == (theta != 0.5)


def test_stays_finite_where_ula_explodes(float64):
    cov = random_covariance(np.geomspace(1e-8, 1, 4))
    options = {"start": jnp.zeros(4), "draws": 4000, **PAPER}
    implicit = run(gaussian_potential(cov), step_size=4.0, **options)
    assert not implicit.get_extra_fields()["diverging"].any()
    assert_moments(implicit.get_samples() @ np.linalg.eigh(cov)[1][:, -1], 0, 1)

    with pytest.warns(UserWarning, match="unstable.* is 4e-08"):
        explicit = run(gaussian_potential(cov), theta=0, step_size=8e-8, **options)
    assert np.isfinite(explicit.get_samples()).all()
    assert np.abs(explicit.get_samples()).max() > 1e100
    assert {"unstable", "failed_solves"} <= kinds(diagnose(explicit, num_searches=0))


@pytest.mark.parametrize(("theta", "h"), [(0.3, 0.1), (0.5, 2.0), (1.0, 1.0)])
def test_stationary_identities_on_a_skewed_target(float64, theta, h):
    options = {"theta": theta, "step_size": h, "tol": 1e-9, **PAPER}
    mcmc = run(
        skewed_potential, jnp.zeros(2), 60_000, fields=("z_grad", "solver_residual"), **options
    )
    x, fields = mcmc.get_samples(), mcmc.get_extra_fields()
    g = fields["z_grad"]
    assert fields["solver_residual"].max() <= 1e-9
    assert_mean(g, 0)
    assert_mean(outer(x, g) + outer(g, x) + h / 2 * (2 * theta - 1) * outer(g, g), 2 * np.eye(2))


@jax.jit
def solve_scalar_problem(x, h, theta, noise):
    target = flat_target(log_gamma_potential, x, forward_mode=False)
    ones = jnp.ones_like(x)
    problem = implicit_equation(
        Frame.at(target, LowRank.diagonal(ones), ones, target(x)), h, theta, noise
    )
    return proximal.solve(problem, 1e-3, 200)


@given(st.floats(-5, 3), st.floats(0.05, 50), st.floats(0.05, 1), st.floats(-4, 4))
def test_solve_finds_the_root_of_the_papers_equation(x, h, theta, noise):
    def equation(y):
        return y - x + h / 2 * (theta * np.expm1(y) + (1 - theta) * np.expm1(x)) - h**0.5 * noise

    solution = solve_scalar_problem(jnp.array([x]), h, theta, jnp.array([noise]))
    assert solution.solved
    root = optimize.brentq(equation, -1e4, 20)
    assert solution.iterate.point.x[0] == pytest.approx(root, abs=1e-3 * h)


def test_a_failed_solve_leaves_the_chain_in_place():
    mcmc = run(skewed_potential, jnp.zeros(2), 500, max_iter=2, tol=0.01, step_size=2.0, **PAPER)
    failed, x = mcmc.get_extra_fields()["diverging"][1:], mcmc.get_samples()
    assert 0 < failed.mean() < 1
    np.testing.assert_array_equal(np.all(x[1:] == x[:-1], axis=1), failed)
    assert "max_iter" in str(diagnose(mcmc, num_searches=0))


SOLVERS = {
    "auto": {},
    "built-in": {"adjusted": False},
    "explicit": {"theta": 0, "step_size": 0.1, "adjusted": False},
    "adjusted": {"adjusted": True},
    "low rank": {"preconditioner": "low_rank"},
    "sparse": {"preconditioner": "sparse"},
    "LBFGS": {"adjusted": False, "solver": jaxopt.LBFGS(fun=None)},
    "BFGS": {"adjusted": False, "solver": jaxopt.BFGS},
    "NonlinearCG": {"adjusted": False, "solver": jaxopt.NonlinearCG},
    "GradientDescent": {"adjusted": False, "solver": jaxopt.GradientDescent},
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow
def test_num_grad_evals_matches_an_independent_count(name, capfd):
    calls = []

    def on_host(x):
        calls.append(1)
        return np.expm1(np.minimum(x, 80)).astype(x.dtype)

    @jax.custom_vjp
    def potential(x):
        return log_gamma_potential(x)

    potential.defvjp(
        lambda x: (log_gamma_potential(x), x),
        lambda x, weight: (weight * jax.pure_callback(on_host, x, x, vmap_method="sequential"),),
    )
    kernel = ILA(potential_fn=potential, **SOLVERS[name])
    first = kernel.init(jax.random.key(0), 100, jnp.ones(3))
    assert first.num_grad_evals == len(calls)

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.num_grad_evals, state.diverging)

    counts, failed = jax.lax.scan(step, first, length=200)[1]
    assert int(first.num_grad_evals + counts.sum()) == len(calls)
    assert not failed[100:].any()
    assert capfd.readouterr() == ("", "")


def test_a_jaxopt_solver_takes_the_same_steps(float64):
    options = {"tol": 1e-6, "step_size": 1.0, "warmup": 0, **PAPER}
    own, theirs = (
        run(skewed_potential, jnp.zeros(2), 100, solver=solver, **options).get_samples()
        for solver in (None, jaxopt.LBFGS)
    )
    np.testing.assert_allclose(own, theirs, atol=1e-4)


def kinked_potential(x):
    """An asymmetric Laplace, with rates 1 to the right and 2 to the left."""
    return jnp.sum(jnp.maximum(x, -2 * x))


@pytest.mark.parametrize(
    ("potential", "mean", "variance", "below_one"),
    [
        (log_gamma_potential, special.digamma(1), special.polygamma(1, 1), 1 - np.exp(-np.e)),
        (kinked_potential, 0.5, 1.25, 1 - 2 / 3 / np.e),
    ],
)
@pytest.mark.slow
def test_adjusted_is_exact_where_unadjusted_is_biased(potential, mean, variance, below_one):
    def draws(adjusted, count):
        options = {"step_size": 3.0, "adjusted": adjusted, **PAPER}
        return np.asarray(run(potential, jnp.ones(1), count, **options).get_samples(), float)

    exact = draws(True, 200_000)
    assert_moments(exact, mean, variance**0.5)
    assert_mean(exact < 1, below_one)
    biased = draws(False, 70_000) < 1
    assert np.abs(biased.mean() - below_one) > 6 * standard_error(biased)


def test_the_papers_chain_gives_the_draws_of_the_first_release():
    mcmc = run(log_gamma_potential, np.ones(1), 4, warmup=0, step_size=1.0, **PAPER)
    np.testing.assert_allclose(
        mcmc.get_samples()[:, 0], [0.1172, 0.6422, 0.3623, 1.2312], atol=1e-3
    )
