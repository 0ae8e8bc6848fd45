"""The mode, the curvature, ĥ and the first point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from examples.benchmarks.models import logistic
from examples.benchmarks.posteriors import simulate_logistic
from numpyro_ila import ILA, heuristic_step_size
from tests.helpers import PAPER, assert_moments, gaussian_potential, random_covariance

X, Y = simulate_logistic(200, 4)
# JAX remembers the precision at which it first saw an array, so each test takes a copy.
X = X * [1, 30, 1, 0.1]


def exact_laplace():
    mode = optimize.root(lambda b: X.T @ (special.expit(X @ b) - Y) + b, np.zeros(4), tol=1e-13).x
    p = special.expit(X @ mode)
    return mode, X.T * (p * (1 - p)) @ X + np.eye(4)


def test_finds_the_laplace_approximation_from_exactly_zero(precision):
    mode, hessian = exact_laplace()
    state = ILA(logistic).init(jax.random.key(0), 0, {"beta": jnp.zeros(4)}, (X.copy(), Y.copy()))
    factor = np.asarray(state.fitted.preconditioner.factor, float)
    assert np.abs(np.linalg.solve(factor, state.search.mode - mode)).max() < 0.02
    np.testing.assert_allclose(factor.T @ hessian @ factor, np.eye(4), atol=5e-3)
    assert state.adapt_state.step_size == 4
    np.testing.assert_array_equal(state.z["beta"], 0)


@pytest.mark.parametrize("cov", [None, np.array([1, 0.01, 2, 3]), random_covariance([1, 2, 3, 9])])
def test_step_comes_from_the_preconditioned_spectrum(float64, cov):
    matrix = np.eye(4) if cov is None else np.diag(cov) if cov.ndim == 1 else cov
    state = ILA(logistic, preconditioner=cov).init(jax.random.key(0), 0, None, (X.copy(), Y.copy()))
    spectrum = np.linalg.eigvals(matrix @ exact_laplace()[1]).real
    assert state.adapt_state.step_size == pytest.approx(
        float(heuristic_step_size(spectrum)), rel=1e-3
    )
    factor = state.fitted.preconditioner.factor
    np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-10)


def test_chains_begin_at_laplace_draws():
    mode, hessian = exact_laplace()
    states = ILA(logistic).init(
        jax.random.split(jax.random.key(0), 200), 0, None, (X.copy(), Y.copy())
    )
    assert_moments(states.z["beta"], mode, np.sqrt(np.diag(np.linalg.inv(hessian))))


def test_whitens_a_condition_number_of_1e12_in_float32():
    sds = np.geomspace(1e-3, 1e2, 5)
    cov = random_covariance(np.geomspace(0.01, 1, 5)) * np.outer(sds, sds)
    state = ILA(potential_fn=gaussian_potential(cov)).init(jax.random.key(0), 0, jnp.ones(5))
    factor = np.asarray(state.fitted.preconditioner.factor, float)
    np.testing.assert_allclose(factor.T @ np.linalg.solve(cov, factor), np.eye(5), atol=0.01)


def test_a_given_covariance_is_trusted_where_there_is_no_mode():
    kernel = ILA(potential_fn=lambda x: jnp.sum(jnp.exp(x)) + x[0], preconditioner=[1e-4, 1e-4])
    state = kernel.init(jax.random.key(0), 0, jnp.ones(2))
    assert state.adapt_state.step_size == pytest.approx(4, rel=1e-3)


def test_the_step_is_stable_in_a_stiff_direction_of_a_large_target():
    kernel = ILA(potential_fn=lambda x: (x @ x + 49 * x.mean() * x.sum()) / 2, theta=0, **PAPER)
    state = kernel.init(jax.random.key(0), 0, jnp.ones(2500))
    assert state.adapt_state.step_size == pytest.approx(0.9 * 4 / 50, rel=0.01)
