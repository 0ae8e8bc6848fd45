"""What the score and the probe for jumps say of targets whose answers are known."""

import numpy as np
import pytest

from numpyro_ila.fitting import mixing, score
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.search.basin import at_mode
from numpyro_ila.search.laplace import Laplace
from numpyro_ila.target import Point
from numpyro_ila.transforms import Transforms


class Target:
    transforms = Transforms()

    def __init__(self, potential, slope, dtype=np.float64):
        self.potential, self.slope, self.dtype = potential, slope, np.dtype(dtype)

    def __call__(self, x):
        return Point(x, self.potential(x.astype(self.dtype)).sum(-1).astype(float), self.slope(x))


DRAWS = np.random.default_rng(0).normal(size=(4000, 3))


@pytest.mark.parametrize(
    ("target", "jumps"),
    [
        (Target(lambda x: x**2 / 2 + np.sin(6 * x) / 4, lambda x: x + 1.5 * np.cos(6 * x)), False),
        (Target(np.cosh, np.sinh), False),
        (Target(lambda x: (x**2 / 2 + 4e5) - 4e5, lambda x: x, np.float32), False),
        (Target(lambda x: x**2 / 2 + 0.2 * (x > 0.3), lambda x: x), True),
        (Target(lambda x: x**2, lambda x: x), True),
        (Target(lambda x: np.where(x > -1, x**2 / 2, np.inf), lambda x: x), True),
    ],
    ids=["wavy", "steep", "rounding", "jump", "wrong gradient", "wall"],
)
def test_only_a_real_jump_is_taken_for_one(target, jumps):
    with np.errstate(all="ignore"):
        assert score.has_discontinuity(target, DRAWS, Dense.identity(3)) == jumps


def test_the_bend_is_the_variance_that_no_linear_map_explains():
    target = Target(lambda x: x, lambda x: 3 * x + 0.1 * x**2 * (np.arange(3) == 0))
    bend = score.measure_nonlinearity(target, DRAWS, Dense.identity(3))
    np.testing.assert_allclose(bend, np.var(0.1 * DRAWS**2), rtol=0.3)


def test_any_gaussian_scores_zero_and_a_funnel_does_not():
    chol = np.array([[1, 0, 0], [2, 0.5, 0], [0, 1, 3]])
    gaussian = Point(DRAWS @ chol.T, None, DRAWS @ np.linalg.inv(chol))
    assert score.held_out_score(gaussian, Dense.identity(3), np.arange(3)) < 1e-3
    a, u = DRAWS[:, :1] / 2, DRAWS[:, 1:]
    funnel = Point(
        np.c_[a, u * np.exp(a)],
        None,
        np.c_[4 * a + 2 - np.sum(u**2, 1, keepdims=True), u / np.exp(a)],
    )
    assert score.held_out_score(funnel, Dense.identity(3), np.arange(3)) > 1


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_the_moves_that_decorrelate_an_autoregression(correlation):
    series = np.random.default_rng(0).normal(size=(2000, 8, 2))
    for t in range(1, 2000):
        series[t] += correlation * series[t - 1]
    assert mixing.decorrelation_moves(series) == pytest.approx(
        np.log(0.2) / np.log(correlation), rel=0.25
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_neck_too_narrow_to_resolve_has_no_evidence(dtype):
    def elbo(sd, guessed_sd):
        target = Target(lambda x: ((x - 1.0) / sd) ** 2 / 2 + np.log(sd), np.zeros_like, dtype)
        laplace = Laplace(target(np.ones(3)), Dense(guessed_sd * np.eye(3)), True, True)
        with np.errstate(over="ignore"):
            return at_mode(target, laplace, np.random.default_rng(0)).elbo

    # The mass is (2π)^1.5 at any sd, and the elbo is a lower bound on its log.
    assert -3 < elbo(0.01, 0.01) < 1.5 * np.log(2 * np.pi)
    assert elbo(1e-30, np.finfo(dtype).eps / 100) == -np.inf


@pytest.mark.parametrize(("dim", "is_gaussian"), [(20, True), (20_000, False)])
def test_many_slight_bends_add_up(dim, is_gaussian):
    """x + c x² sags with a variance of 2 c², which is 0.01 here."""
    target = Target(lambda x: x**2 / 2 + 0.07 * x**3 / 3, lambda x: x + 0.07 * x**2)
    xs, unit = np.random.default_rng(0).normal(size=(256, dim)), LowRank.diagonal(np.ones(dim))
    assert score.measure_nonlinearity(target, xs, unit).score == pytest.approx(
        0.01 * dim**0.5, rel=0.2
    )
    assert score.is_nearly_gaussian(target, xs, unit, np.zeros(dim, bool)) == is_gaussian
