import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import cdist, pdist

from numpyro_ila.discrepancy import MMD, median_bandwidth, mmd, mmtv
from numpyro_ila.plots import plot_discrepancy


def normals(count, dim, seed):
    return np.random.default_rng(seed).normal(size=(count, dim))


def test_mmtv_of_shifted_gaussians():
    count, shifts = 100_000, np.array([0.5, 1, 3])
    smoothed_sd = np.hypot(1, 0.9 * count**-0.2)
    exact = np.mean(2 * stats.norm.cdf(shifts / 2 / smoothed_sd) - 1)
    found = mmtv(normals(count, 3, 0) + shifts, normals(count, 3, 1))
    assert found == pytest.approx(exact, abs=4.5 * (0.5 / count / 3) ** 0.5)


def test_mmtv_matches_quadrature_of_kernel_estimates_despite_an_outlier():
    x, y = normals(300, 1, 0)[:, 0], normals(500, 1, 1)[:, 0] * 0.3 + 0.2
    x[0] = 1e9

    def estimate(v, grid):
        width = 0.9 * min(v.std(), stats.iqr(v) / 1.349) * len(v) ** -0.2
        return stats.norm.pdf(grid[:, None], v, width).mean(1)

    grid = np.linspace(-8, 8, 8001)
    exact = (integrate.simpson(np.abs(estimate(x, grid) - estimate(y, grid)), x=grid) + 1 / 300) / 2
    assert mmtv(x, y) == pytest.approx(exact, abs=1e-3)


def test_mmd_of_shifted_gaussians():
    shift, sigma = np.array([1.0, 0.5, 0]), 1.3
    width = sigma**2 + 2
    exact = 2 * (sigma**2 / width) ** 1.5 * (1 - np.exp(-shift @ shift / (2 * width)))
    found = [mmd(normals(2500, 3, s) + shift, normals(2100, 3, s + 50), sigma) for s in range(10)]
    assert np.mean(np.square(found)) == pytest.approx(exact, abs=4.5 * stats.sem(np.square(found)))


@pytest.mark.parametrize(("dtype", "rel"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_mmd_equals_the_plain_sums(dtype, rel):
    x, y = normals(700, 4, 0) * 1.5 + 1e4, normals(1100, 4, 1) + 1e4
    within = sum(np.exp(-pdist(a, "sqeuclidean") / 8).mean() for a in (x, y))
    expected = np.sqrt(within - 2 * np.exp(-cdist(x, y, "sqeuclidean") / 8).mean())
    assert MMD(y, 2.0, dtype)(x) == pytest.approx(expected, rel=rel)


def test_bandwidth_rules():
    y = np.array([0.0, 3.0, 7.0])
    assert 2 * median_bandwidth(y) ** 2 == pytest.approx(4)
    assert 2 * median_bandwidth(y, "squared_distance") ** 2 == pytest.approx(16)
    assert mmd(y + 20, y) == mmd(y + 20, y, median_bandwidth(y)) > 0


@given(st.floats(1e-3, 1e3), st.floats(-1e4, 1e4), st.integers(0, 100))
def test_distances_ignore_units_and_layout(scale, shift, seed):
    x, y = normals(60, 3, seed) + 1, normals(80, 3, seed + 1)

    def as_sites(a):
        return {"b": a[:, 1:] * scale + shift, "a": a[:, 0] * scale + shift}

    assert 0 < mmtv(x, y) == pytest.approx(mmtv(as_sites(y), as_sites(x)), abs=1e-4)
    rule = "squared_distance"
    assert mmd(x, y, rule) == pytest.approx(mmd(as_sites(x), as_sites(y), rule), abs=1e-6)


def test_mmtv_of_constant_coordinates():
    ones = np.ones(100)
    assert (mmtv(ones, ones), mmtv(ones, 2 * ones)) == (0, 1)
    assert mmtv(ones, normals(100, 1, 0)) > 0.99


@pytest.mark.parametrize("distance", [mmtv, mmd])
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (np.ones((5, 2)), np.ones((5, 3)), "2 and 3 coordinates"),
        ({"a": np.arange(5)}, {"b": np.arange(5)}, "different sites"),
        (np.array([1, np.nan]), np.arange(5), "NaN"),
        (np.ones(1), np.arange(5), "two or more"),
    ],
)
def test_bad_draws(distance, x, y, message):
    with pytest.raises(ValueError, match=message):
        distance(x, y)


def test_plot_marks_the_limit_and_the_heuristic():
    ax = plot_discrepancy({"a": ([1, 2], [0.2, 0.1])}, M=8, heuristic_steps={"a": 1.5})
    assert {line.get_label(): line.get_xdata()[0] for line in ax.lines} == {
        "a": 1,
        "ĥ, a": 1.5,
        "4/M": 0.5,
    }


def test_plot_without_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_discrepancy({})
