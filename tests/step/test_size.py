import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_ila import heuristic_step_size
from numpyro_ila.step.size import identity_step_size
from numpyro_ila.theory import log_linear_spectrum

SPECTRA = {
    "spread": np.geomspace(0.3, 300, 20),
    "huge": np.geomspace(1e-5, 1e6, 20),
    "two minima, wide wins": np.r_[1.0, np.full(1000, 100.0)],
    "two minima, stiff wins": np.r_[1.0, np.full(10_000, 30.0)],
    "two minima, nearly tied": np.r_[1.0, np.full(10_010, 100.0)],
}


def loss(h, eigenvalues, theta):
    values, counts = np.unique(eigenvalues, return_counts=True)
    h = np.asarray(h, np.longdouble)[..., None]
    variance = h / (1 + h * theta * values / 2) ** 2
    return (variance * (variance - 2 / values)) @ counts


def brute_force(eigenvalues, theta):
    top = (
        0.9 * 4 / (eigenvalues.max() * (1 - 2 * theta)) if theta < 0.5 else 1e3 / eigenvalues.min()
    )
    grid = np.geomspace(1e-3 / eigenvalues.max(), top, 50_000)
    return grid[loss(grid, eigenvalues, theta).argmin()]


@pytest.mark.parametrize("theta", [0, 0.3, 0.5, 0.75, 1])
def test_agrees_with_brute_force(precision, theta):
    compiled = jax.jit(heuristic_step_size, static_argnums=1)
    for name, eigenvalues in SPECTRA.items():
        found = compiled(eigenvalues, theta)
        assert found == pytest.approx(brute_force(eigenvalues, theta), rel=3e-3), name
        assert found.dtype == precision


@pytest.mark.parametrize("theta", [0, 0.3, 0.5, 0.75, 1])
def test_identity_spectrum(theta):
    assert identity_step_size(theta) == pytest.approx(brute_force(np.ones(1), theta), rel=1e-3)
    assert heuristic_step_size([1, 1, 1], theta) == pytest.approx(identity_step_size(theta), 1e-5)


@given(st.lists(st.floats(-4, 4), min_size=6, max_size=6), st.floats(-3, 3))
def test_is_the_global_minimum_at_any_scale(exponents, shift):
    eigenvalues = 10 ** np.array(exponents)
    found = float(heuristic_step_size(eigenvalues * 10**shift)) * 10**shift
    best = loss(brute_force(eigenvalues, 0.5), eigenvalues, 0.5)
    assert loss(found, eigenvalues, 0.5) <= best + 1e-5 * abs(best)


def test_takes_the_log_linear_spectrum():
    spectrum = log_linear_spectrum(1, 100, 3)
    np.testing.assert_allclose(spectrum, [100, 10, 1], rtol=1e-5)
    expected = brute_force(np.array([1.0, 10, 100]), 0.5)
    assert heuristic_step_size(spectrum) == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("eigenvalues", [[], [1, 0], [1, -1], [np.nan], [np.inf]])
def test_refuses_a_spectrum_that_is_not_positive(eigenvalues):
    with pytest.raises(ValueError, match="positive, finite"):
        heuristic_step_size(eigenvalues)
