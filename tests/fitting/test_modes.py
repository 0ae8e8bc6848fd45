"""Several modes: their weights against closed forms, and what is said of mirror images."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special

from examples.benchmarks import traps
from examples.benchmarks.models import flat
from numpyro_ila import ILA, diagnose
from numpyro_ila.diagnostics import modes
from numpyro_ila.search.mirrors import images
from tests.helpers import (
    assert_mean,
    assert_moments,
    fit,
    kinds,
    regression,
    regression_data,
    sampler,
)


@pytest.mark.parametrize(
    ("dim", "precision"), [(2, "float64"), (50, "float32")], indirect=["precision"]
)
def test_modes_of_unlike_widths_get_their_weights(dim, precision):
    # Any search falls into the widest mode unless the narrower ones are about as wide.
    weights, sds = np.array([0.6, 0.3, 0.1]), 0.3 * np.array([0.7, 1.4, 1]) ** (2 / dim)
    centres = np.random.default_rng(0).normal(0, 0.3, (3, dim))
    centres[:, 0] = -4, 0, 5

    def model():
        parts = dist.Normal(centres, sds[:, None]).to_event(1)
        sample("x", dist.MixtureSameFamily(dist.Categorical(weights), parts))

    mcmc = fit(ILA(model), extra_fields=("num_grad_evals",))
    x = np.asarray(mcmc.get_samples()["x"])
    which = np.digitize(x[:, 0], [-2, 2.5])
    assert_mean(which[:, None] == np.arange(3), weights)
    assert_moments((x - centres[which]) / sds[which, None], 0, 1)
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 6
    report = diagnose(mcmc)
    assert report.ok
    shares = re.search(r"3 modes with shares (.*)%, (.*)%, (.*)%", report.summary).groups()
    np.testing.assert_allclose(np.array(shares, float) / 100, np.bincount(which) / 4000, atol=1e-3)


def test_a_skewed_mode_gets_its_true_mass_and_not_its_laplace_mass():
    def model():
        x = flat("x", (9,))
        skewed = jnp.sum(x + 3 - jnp.exp(x + 3))
        factor("modes", jnp.logaddexp(skewed, dist.Normal(3, 0.7).log_prob(x).sum()))

    mcmc = fit(ILA(model), draws=6000)
    # Stirling's formula is 8% low for each coordinate, so Laplace's would give that mode 0.325.
    assert mcmc.last_state.fitted.modes.shares.size == 2
    x = np.asarray(mcmc.get_samples()["x"])
    assert_mean(x.mean(1) < 0, 0.5)
    assert_moments(x[x.mean(1) < 0] + 3, special.digamma(1), special.polygamma(1, 1) ** 0.5)


def test_one_mode_has_no_jumps_and_a_given_start_keeps_them():
    key = jax.random.key(0)
    assert ILA(regression).init(key, 100, None, regression_data()).fitted.modes is None
    state = ILA(traps.two_modes).init(key, 100, {"x": 5.0})
    assert state.z["x"] == 5
    np.testing.assert_allclose(state.fitted.modes.shares, [0.7, 0.3], atol=0.01)


Y = np.random.default_rng(0).normal(np.repeat([-2, 2.5], [30, 50]), 0.7)


def mixture(ordered):
    prior = dist.Normal(0, 3).expand([2])
    if ordered:
        prior = dist.TransformedDistribution(prior, dist.transforms.OrderedTransform())
    weights = dist.Categorical(sample("weights", dist.Dirichlet(jnp.ones(2))))
    sample("y", dist.MixtureSameFamily(weights, dist.Normal(sample("means", prior), 0.7)), obs=Y)


@pytest.mark.slow
def test_swapped_labels_are_named_first_and_the_advice_fixes_them():
    mcmc = sampler(ILA(mixture), 200, 500, num_chains=6, chain_method="vectorized")
    mcmc.run(jax.random.key(0), False)
    report, means = diagnose(mcmc), mcmc.get_samples(True)["means"]
    assert report.problems[0].kind == "mirror_modes"
    assert re.search("means, weights.*OrderedTransform", report.problems[0])
    assert np.ptp(means[..., 0]) < 2
    assert diagnose(fit(ILA(mixture), True, draws=2000)).ok


def test_flipped_signs_are_named_although_one_chain_sees_one_image():
    def model():
        sample(
            "y",
            dist.Normal(jnp.prod(sample("factors", dist.Normal(0, 2).expand([2]))), 0.5),
            obs=6.0,
        )

    report = diagnose(fit(ILA(model), draws=1000))
    assert (report.problems[0].kind, report.problems[0].site) == ("mirror_modes", "factors")
    assert "missed_mode" in kinds(report)


@pytest.mark.slow
def test_signs_are_named_where_the_density_has_no_mode():
    rng = np.random.default_rng(0)
    y = np.outer(rng.normal(size=25), [1, -0.8, 0.7]) + rng.normal(0, 0.4, (25, 3))

    def model():
        noise = sample("noise", dist.HalfNormal().expand([3]))
        scores = sample("scores", dist.Normal().expand([25, 1]))
        sample(
            "y", dist.Normal(scores * sample("loadings", dist.Normal().expand([3])), noise), obs=y
        )

    report = diagnose(fit(ILA(model), warmup=150, draws=500))
    assert report.problems[0].kind == "mirror_modes"
    assert "values of loadings, scores can" in report.problems[0]
    assert "missed_mode" in kinds(report)


def test_images_include_a_swap_of_a_hidden_markov_models_states():
    rng, to_simplex = np.random.default_rng(0), dist.biject_to(dist.constraints.simplex)
    means, rows, other = rng.normal(size=3), rng.dirichlet(np.ones(3), 3), rng.normal(size=3)

    def flat_values(order):
        return np.r_[means[order], other, to_simplex.inv(rows[order][:, order]).ravel()]

    found = images(flat_values([0, 1, 2])[None], [(3,), (3,), (3, 2)], [False, False, True])
    assert any(np.allclose(image, flat_values([0, 2, 1]), atol=1e-4) for image in found)


def gaussians(weights, means, sds):
    return dist.MixtureSameFamily(dist.Categorical(np.array(weights)), dist.Normal(means, sds))


@pytest.mark.slow
def test_near_modes_beside_a_centred_hierarchy_get_their_weights():
    def model():
        sample("x", gaussians([0.25, 0.75], np.array([-0.3, 0.3]), 0.1))
        effects = sample("effect", dist.Normal(0, sample("sd", dist.HalfNormal())).expand([10]))
        sample("y", dist.Normal(effects, 0.5), obs=np.linspace(-2, 2, 10))

    mcmc = fit(ILA(model), warmup=300, draws=3000)
    assert_mean(mcmc.get_samples()["x"] > 0, 0.75, bias=0.001)
    shares = re.findall(r"([\d.]+)%", diagnose(mcmc, num_searches=0).summary)
    np.testing.assert_allclose(np.array(shares, float), [75, 25], atol=5)


@pytest.mark.parametrize(("place", "is_missed"), [(5.8, False), (10, True)])
def test_a_far_mode_is_missed_only_if_ordinary_moves_cannot_leave_it(place, is_missed, monkeypatch):
    def model():
        sample("x", gaussians([0.992, 0.008], np.array([0.0, place]), 1))

    monkeypatch.setattr(modes, "_NEGLIGIBLE", 1e-4)
    verdicts = []
    is_soon_left = modes._is_soon_left
    monkeypatch.setattr(
        modes, "_is_soon_left", lambda *args: verdicts.append(is_soon_left(*args)) or verdicts[-1]
    )
    mcmc = fit(ILA(model, preconditioner="low_rank", adjusted=True, step_size=0.5), warmup=300)
    assert ("missed_mode" in kinds(diagnose(mcmc))) == is_missed
    assert verdicts == [not is_missed]


def test_a_border_between_modes_is_no_wall_once_new_data_join_them():
    def model(means):
        sample("x", gaussians([0.5, 0.5], means, 1))

    mcmc = sampler(ILA(model), 100, 6000)
    mcmc.warmup(jax.random.key(0), np.array([-5.0, 5]))
    mcmc.run(jax.random.key(1), np.zeros(2))
    assert_moments(mcmc.get_samples()["x"], 0, 1)


def test_a_spike_is_weighed_against_the_slab_that_it_stands_on():
    def model():
        parts = dist.Normal(np.zeros((2, 6)), np.c_[[0.01, 1]]).to_event(1)
        sample("x", dist.MixtureSameFamily(dist.Categorical(np.array([0.02, 0.98])), parts))

    x = fit(ILA(model), warmup=200, draws=2000).get_samples()["x"]
    assert_moments(x, 0, 0.98**0.5, bias=0.02)


def test_modes_that_are_only_nearly_mirror_images_get_jumps():
    def model():
        x = sample("x", gaussians([0.53, 0.47], np.array([1.9, -1.6]), 0.05))
        sample("followers", dist.Normal(x / 2).expand([6]))

    modes = ILA(model).init(jax.random.key(0), 0).fitted.modes
    np.testing.assert_allclose(modes.shares, [0.53, 0.47], atol=0.01)
