import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import linalg, optimize, special

from numpyro_ila import ILA, theory
from tests.helpers import PAPER, assert_mean, random_covariance

X, Y = np.array([[1.0, 0.8], [-0.5, -1.0], [2.0, 1.5]]), np.array([1.0, 0.0, 0.0])
START = np.array([1.0, -1.5])


def potential(beta):
    return jnp.sum(jnp.logaddexp(0, X @ beta) - Y * (X @ beta)) + beta @ beta / 2


def single_steps(theta, h):
    kernel = ILA(potential_fn=potential, theta=theta, step_size=h, tol=1e-10, **PAPER)
    state = kernel.init(jax.random.key(0), 0, START)
    step = jax.jit(jax.vmap(lambda key: kernel.sample(state._replace(rng_key=key), (), {}).z))
    return np.asarray(step(jax.random.split(jax.random.key(1), 40_000)))


@pytest.mark.parametrize("theta", [0, 0.5, 1])
def test_density_integrates_to_one_and_matches_the_kernel(float64, theta):
    edges, h = np.linspace(-9, 9, 361), 1.0
    middles = (edges[1:] + edges[:-1]) / 2
    points = np.stack(np.meshgrid(middles, middles, indexing="ij"), -1).reshape(-1, 2)
    density = jax.jit(
        jax.vmap(lambda y: theory.transition_log_density(potential, y, START, h, theta))
    )
    masses = np.exp(density(points)).reshape(18, 20, 18, 20).sum((1, 3)) * 0.05**2
    assert masses.sum() == pytest.approx(1, abs=1e-6)
    counts = np.histogram2d(*single_steps(theta, h).T, bins=edges[::20])[0]
    expected = masses * 40_000
    np.testing.assert_array_less(np.abs(counts - expected), 4.5 * np.sqrt(expected + 1))


@pytest.mark.parametrize("theta", [0.5, 1])
def test_large_step_limit_matches_simulated_steps(float64, theta):
    landing, h = theory.large_step_map(potential, START, theta), 1e8
    grad = jax.grad(potential)
    np.testing.assert_allclose(grad(landing), (1 - 1 / theta) * grad(START), atol=1e-8)
    scaled = math.sqrt(h) * (single_steps(theta, h) - np.asarray(landing))
    assert_mean(scaled, 0)
    limit = theory.large_step_covariance(potential, START, theta)
    assert_mean(scaled[:, :, None] * scaled[:, None, :], limit)


@pytest.mark.parametrize("theta", [0, 1e-9, 0.25, 0.5, 0.75, 1 - 1e-9, 1])
def test_bound_lies_above_the_exact_gaussian_distance(theta):
    eigenvalues, start = np.array([0.5, 2.0, 20.0]), np.array([30.0, -20.0, 10.0])
    initial = np.sqrt(start @ start + np.sum(1 / eigenvalues))
    for h in np.geomspace(1e-4, 1e3, 30):
        if h * 20 * (1 - 2 * theta) >= 4:
            with pytest.raises(ValueError, match="unstable"):
                theory.contraction(0.5, 20, h, theta)
            continue
        damping = 1 + h * theta * eigenvalues / 2
        rates = (1 - h * (1 - theta) * eigenvalues / 2) / damping
        assert theory.contraction(0.5, 20, h, theta).rho == pytest.approx(np.abs(rates).max())
        for t in (0, 1, 10, 1000, 10**6):
            variances = h / damping**2 * (1 - rates ** (2 * t)) / (1 - rates**2)
            gaps = np.r_[rates**t * start, np.sqrt(variances) - eigenvalues**-0.5]
            options = {"dim": 3, "num_steps": t, "initial_distance": initial}
            assert np.linalg.norm(gaps) <= theory.wasserstein_bound(0.5, 20, h, theta, **options)


def test_bound_equals_the_papers_special_case():
    m, M, options = 1, 16, {"dim": 4, "num_steps": 3, "initial_distance": 2, "tol": 0.1}
    kappa = (1 + 4 / 4) / (1 + 1 / 16)
    small = kappa * ((15 / 17) ** 3 * 2 + (0.1 + 2 * 8))
    assert theory.wasserstein_bound(m, M, 0.25, **options) == pytest.approx(small)
    large = 8.5 * ((15 / 17) ** 3 * 2 + 2 * 8.5 * (0.05 + 8))
    assert theory.wasserstein_bound(m, M, 4, **options) == pytest.approx(large)


@given(st.floats(0.01, 1), st.floats(1, 1e6), st.floats(0, 0.999))
def test_switching_step_balances_the_two_rates(m, M, theta):
    def imbalance(log_h):
        h = math.exp(log_h)
        return sum((2 - h * (1 - theta) * x) / (2 + h * theta * x) for x in (m, M))

    expected = math.exp(optimize.brentq(imbalance, -30, 30))
    assert theory.switching_step_size(m, M, theta) == pytest.approx(expected, rel=1e-6)


def test_switching_step_at_the_ends():
    assert theory.switching_step_size(1, 9, 1e-300) == theory.switching_step_size(1, 9, 0) == 0.4
    assert theory.switching_step_size(1, 9, 1 - 1e-12) == pytest.approx(10 / 9e-12, rel=1e-3)
    assert theory.switching_step_size(1, 9, 1) == math.inf


@given(st.floats(0, 1), st.floats(0.01, 20))
def test_stationary_covariance_solves_the_lyapunov_equation(theta, h):
    assume(h * 2 * (1 - 2 * theta) < 3.9)
    cov = random_covariance([0.5, 1, 4])
    implicit = np.linalg.inv(np.eye(3) + h * theta / 2 * np.linalg.inv(cov))
    rate = implicit @ (np.eye(3) - h * (1 - theta) / 2 * np.linalg.inv(cov))
    expected = linalg.solve_discrete_lyapunov(rate, h * implicit @ implicit)
    found = theory.gaussian_stationary_covariance(cov, h, theta)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_ergodicity_conditions():
    assert theory.is_geometrically_ergodic(1, 10, 1e9, 0.5)
    assert [theory.is_geometrically_ergodic(1, 10, h, 0.25) for h in (0.079, 0.081)] == [
        True,
        False,
    ]
    assert [theory.is_geometrically_ergodic(1, 10, h, 1, 4) for h in (0.49, 0.51)] == [True, False]


@given(st.floats(-5, 5), st.floats(-5, 5))
def test_glm_bounds_enclose_the_hessian(a, b):
    m, M = theory.glm_curvature_bounds(X, 2.0)
    assert pytest.approx(np.linalg.eigvalsh(X.T @ X)[-1] / 4 + 2) == M
    p = special.expit(X @ [a, b])
    low, high = np.linalg.eigvalsh(X.T * p * (1 - p) @ X + 2 * np.eye(2))
    assert m <= low <= high <= M + 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.contraction(2, 1, 0.1), "m <= M"),
        (lambda: theory.contraction(1, 2, -1), "step_size"),
        (lambda: theory.large_step_map(potential, START, 0), "theta=0"),
        (lambda: theory.gaussian_stationary_covariance([[1, 2], [2, 1]], 1), "positive definite"),
        (lambda: theory.log_linear_spectrum(0, 1, 3), "0 < m"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
