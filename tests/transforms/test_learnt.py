"""The transforms that the pilot fits to its draws."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

from numpyro_ila import ILA, diagnose
from numpyro_ila.fitting.score import held_out_score
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.target import Point
from numpyro_ila.transforms.interface import PilotDraws
from numpyro_ila.transforms.kinds.partition import Partition
from numpyro_ila.transforms.kinds.shear import Shear
from numpyro_ila.transforms.kinds.warp import fit_warp
from tests.helpers import assert_moments, fit, quadrature_moments


def test_only_skewed_and_heavy_tailed_coordinates_are_warped():
    rng = np.random.default_rng(0)
    log_scale, gaussian = np.log(np.abs(rng.normal(size=500))), rng.normal(size=500)
    heavy = rng.standard_t(4, 500)
    x = np.c_[log_scale, gaussian, heavy]
    warp = fit_warp(x, np.c_[np.exp(2 * log_scale) - 1, gaussian, 5 * heavy / (4 + heavy**2)])
    u = warp.inverse(x)
    assert sorted(warp.indices) == [0, 2]
    np.testing.assert_allclose([u.mean(0), u.std(0)], [x.mean(0), x.std(0)], atol=1e-5)
    assert abs(stats.skew(u[:, 0])) < abs(stats.skew(log_scale)) / 2
    assert stats.kurtosis(u[:, 2]) < stats.kurtosis(heavy) / 4


def test_a_chain_that_stood_still_gets_no_warp():
    with np.errstate(all="ignore"):
        assert fit_warp(np.ones((100, 3)), np.ones((100, 3))) is None


def test_one_enormous_gradient_spoils_a_score_and_raises_nothing():
    for seed in range(10):
        x, grad = np.random.default_rng(seed).normal(size=(2, 60, 5))
        grad[0] *= 1e18
        assert held_out_score(Point(x, None, grad), Dense.identity(5), np.arange(5)) > 1e6


def pilot_draws(x, grad, num_joint=None):
    def divergence(stage):
        moved = x if stage is None else stage.inverse(x)
        slopes = grad if stage is None else stage.pull_back(moved, grad)
        return np.prod(moved.std(0) * slopes.std(0))

    every = np.arange(x.shape[1])
    joint = every[:num_joint]
    return PilotDraws(x, grad, every, joint, joint, joint, np.zeros(every.size, bool), divergence)


def test_a_shear_finds_a_bananas_anchor_and_straightens_it():
    a, u = np.random.default_rng(0).normal(size=(2, 400))
    x = np.c_[a**2 / 2 + u / 2, a]
    shear = Shear.fit(pilot_draws(x, np.c_[2 * u, a - 2 * a * u]))
    assert list(shear.anchors) == [1]
    assert np.corrcoef(shear.inverse(x)[:, 0], u)[0, 1] > 0.97


def test_a_shear_finds_the_rate_of_a_mild_funnel():
    rng = np.random.default_rng(0)
    a, u = rng.normal(size=(2000, 1)), rng.normal(size=(2000, 5))
    x = np.c_[a, u * np.exp(0.3 * a)]
    grad = np.c_[a + 0.3 * np.sum(1 - u**2, 1, keepdims=True), u / np.exp(0.3 * a)]
    shear = Shear.fit(pilot_draws(x, grad))
    assert shear.anchors[0] == 0
    np.testing.assert_allclose(shear.rates[0, 1:], 0.3, atol=0.06)


def test_a_shear_straightens_more_coordinates_than_it_has_draws():
    rng = np.random.default_rng(0)
    a, u = rng.uniform(-1, 1, (200, 1)), rng.normal(size=(200, 300))
    x = np.c_[a, u + a**2]
    grad = np.c_[3 * a - 2 * a * u.sum(1, keepdims=True), u]
    straight = Shear.fit(pilot_draws(x, grad, num_joint=1)).inverse(x)
    assert np.std(straight[:, 1:] - u, axis=0).max() < np.std(a**2) / 3


def test_an_anchor_of_a_shear_follows_the_one_before_it():
    a, u, v = np.random.default_rng(0).normal(size=(3, 2000))
    x = np.c_[a, a**2 / 2 + u / 2, u**2 / 4 + v / 2]
    by_u = u - u * v
    shear = Shear.fit(pilot_draws(x, np.c_[a - 2 * a * by_u, 2 * by_u, 2 * v]))
    assert list(shear.anchors) == [0, 1]
    assert np.diagonal(np.corrcoef(shear.inverse(x).T, [a, u, v]), 3).min() > 0.97


def test_a_partition_finds_two_variances_with_a_fixed_sum():
    rng = np.random.default_rng(0)
    share, log_total, other = rng.beta(0.5, 0.5, 500), *rng.normal(0, 0.05, (2, 500))
    x = np.c_[np.log(share) / 2 + log_total, other, np.log((1 - share) / 9) / 2 + log_total]
    found = Partition.fit(pilot_draws(x, x))
    assert list(found.pair) == [0, 2]
    assert np.corrcoef(found.inverse(x)[:, 0], log_total)[0, 1] > 0.98
    assert Partition.fit(pilot_draws(rng.normal(size=(500, 3)), x)) is None


@pytest.mark.parametrize(
    ("precision", "true_scale", "centred_too"),
    [("float32", 1, False), ("float64", 1, True), ("float32", 0, False)],
    indirect=["precision"],
)
@pytest.mark.slow
def test_a_scale_hidden_in_the_likelihood_mixes_in_a_few_steps(precision, true_scale, centred_too):
    rng = np.random.default_rng(0)
    noise = np.geomspace(0.1, 2, 1100)
    y, other = rng.normal(0, np.hypot(true_scale, noise)), rng.normal(0, 2, 100)

    def model():
        tau = sample("tau", dist.HalfNormal(3))
        sample("y", dist.Normal(tau * sample("z", dist.Normal().expand([1100])), noise), obs=y)
        if centred_too:
            sd = sample("sd", dist.HalfNormal(3))
            sample(
                "other", dist.Normal(sample("effect", dist.Normal(0, sd).expand([100]))), obs=other
            )

    def log_density(tau):
        return stats.norm.logpdf(y, 0, np.hypot(noise, tau[:, None])).sum(1) - tau**2 / 18

    mcmc = fit(ILA(model), warmup=1000, draws=2000, extra_fields=("num_grad_evals",))
    exact = quadrature_moments(log_density, np.arange(0.0002, 1.5, 0.0004))
    assert_moments(mcmc.get_samples()["tau"], *exact)
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 10
    assert diagnose(mcmc, num_searches=2).ok
    kept = pickle.loads(pickle.dumps(mcmc.last_state)).fitted.transforms
    jax.tree.map(np.testing.assert_array_equal, kept, mcmc.last_state.fitted.transforms)
