"""The conditional map is an exact change of coordinates, and whitens what it should."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import factor, sample

from examples.benchmarks import traps
from examples.benchmarks.forms import Hierarchy
from numpyro_ila import ILA
from numpyro_ila.recentring.dependence import as_mask
from numpyro_ila.recentring.quadratic import _with_positive_blocks
from tests.helpers import BIAS, assert_moments, fit, quadrature_moments
from tests.recentring import generated
from tests.recentring.generated import Mixed
from tests.recentring.helpers import (
    assert_bijection,
    assert_white,
    differences,
    fitter_of,
    recentred,
)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize(
    ("mixed", "precision"),
    [
        (Mixed("single", generated.by_covariance, "ordinal"), "float64"),
        (Mixed("single", generated.in_columns, "categorical"), "float32"),
        (Mixed("single", generated.centred, "nonlinear"), "float64"),
        (Mixed("single", generated.autoregressive, "poisson"), "float64"),
        (Mixed("single", generated.gaussian_process, "binary"), "float64"),
        (Mixed("nested", generated.reparameterised, "zero-inflated"), "float32"),
        (Mixed("crossed", generated.in_two_sites, "effects on the noise"), "float64"),
    ],
    indirect=["precision"],
    ids=str,
)
def test_it_is_a_bijection_with_the_right_jacobian_and_gradient(mixed, precision):
    target, names = recentred(mixed.model())
    inner = target.transforms.recentring.effects
    assert inner[np.char.startswith(names, "child") & ~np.char.count(names, "_").astype(bool)].all()
    assert not inner[np.char.endswith(names, "_sd")].any()
    width, tolerance = (1e-5, 1e-5) if precision == "float64" else (1e-2, 2e-2)

    @settings(max_examples=5)
    @given(st.integers(0, 10**6))
    @example(1)
    def check(seed):
        x = np.random.default_rng(seed).uniform(-1, 1, names.size)
        point, shown = target(x), target.model_point(x)
        np.testing.assert_allclose(target.from_model(shown.x), x, atol=tolerance)
        log_det = np.linalg.slogdet(differences(target.to_model, x, width))[1]
        np.testing.assert_allclose(shown.energy - point.energy, log_det, atol=tolerance)
        slopes = differences(lambda xs: target(xs).energy, x, width)
        np.testing.assert_allclose(point.grad, slopes, atol=5 * tolerance, rtol=tolerance)

        in_a_neck = np.where(np.char.endswith(names, "_sd"), -7, x)
        if np.isfinite(target.in_model(np.where(inner, 0, in_a_neck)).grad).all():
            assert np.isfinite(target(in_a_neck).grad).all()

    check()


@pytest.mark.parametrize("diagonal", [0, 1e-49, -1e-12])
@pytest.mark.parametrize("coupling", [1e-17, 0.5])
def test_a_vanishing_diagonal_does_not_inflate_the_other_curvatures(diagonal, coupling):
    hessian = np.array([[1, coupling], [coupling, diagonal]])
    sds = np.array([[1e-3], [1e3]])
    front = np.c_[hessian / (sds * sds.T), [7, 8]]
    found = _with_positive_blocks(front.ravel(), np.repeat(sds, 3), [(2, 3, 1)]).reshape(2, 3)
    # The square root of a 2 by 2 matrix has a closed form.
    square, size = hessian @ hessian, abs(np.linalg.det(hessian))
    expected = (square + size * np.eye(2)) / np.sqrt(np.trace(square) + 2 * size)
    np.testing.assert_allclose(found[:, :2] * sds * sds.T, expected, atol=1e-14)
    np.testing.assert_array_equal(found[:, 2], [7, 8])


@pytest.mark.parametrize(
    ("effects", "precision"),
    [(generated.centred, "float64"), (generated.in_rows, "float32")],
    indirect=["precision"],
)
def test_nested_gaussian_effects_become_standard_normal_at_any_correlation(effects, precision):
    hyperparameters = assert_white(Mixed("nested", effects, "normal").model(), precision)
    assert hyperparameters == {"child_sd", "child_corr", "school_sd", "school_corr", "noise"}


@pytest.mark.parametrize(
    ("form", "is_walk"),
    [("transform", False), ("factor", True), ("scan", True), ("non-centred", True)],
)
@pytest.mark.slow
def test_so_do_a_walk_and_other_ways_of_writing(form, is_walk, float64):
    assert assert_white(Hierarchy(is_walk, 1.0, False).written(form), float64) == {"sd", "noise"}


ROWS = np.random.default_rng(0).normal(size=(150, 201))
SERIES = 0.3 * ROWS[0, 1:].cumsum() + ROWS[1, 1:]


def cumulated():
    steps = sample("steps", dist.Normal().expand([200])) * np.linspace(0.5, 1, 200)
    level = sample("start", dist.Normal()) + sample("sd", dist.HalfNormal()) * jnp.cumsum(steps)
    sample("y", dist.Normal(level, sample("noise", dist.HalfNormal())), obs=SERIES.copy())


def ridge(num_scales=1):
    sd = sample("sd", dist.LogNormal(0, 0.5).expand([num_scales]))[np.arange(200) % num_scales]
    beta = sample("beta", dist.Normal(0, sd))
    # With rows of unit length, both scales are near 1, where the map is probed.
    mean = (ROWS[:, 1:] / 200**0.5) @ beta
    sample("y", dist.Normal(mean, sample("noise", dist.LogNormal())), obs=ROWS[:, 0])


@pytest.mark.parametrize(
    ("model", "precision"), [(cumulated, "float64"), (ridge, "float32")], indirect=["precision"]
)
def test_so_do_many_effects_that_share_a_scale_and_meet_in_a_matrix(model, precision):
    assert assert_white(model, precision) == {"sd", "noise"}


def test_so_does_a_centred_kinship(float64):
    chol = np.linalg.cholesky(ROWS @ ROWS.T / 200)

    def model():
        prior = dist.MultivariateNormal(0, scale_tril=sample("sd", dist.HalfNormal()) * chol)
        sample("y", dist.Normal(sample("merit", prior), 0.5), obs=ROWS[:, 0])

    assert assert_white(model, float64) == {"sd"}


def test_a_rotated_level_has_the_right_inverse_and_jacobian(float64):
    target, names = recentred(ridge)
    assert target.transforms.recentring.fitted.basis is not None
    assert_bijection(target, names.size)


@pytest.mark.slow
def test_a_cumulated_walk_is_sampled_cheaply_also_after_pickling(precision):
    mcmc = pickle.loads(pickle.dumps(fit(ILA(cumulated), warmup=1000, draws=10)))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.num_samples = 3000
    mcmc.run(mcmc.last_state.rng_key, extra_fields=("num_grad_evals",))
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 6

    variances = np.cumsum(np.linspace(0.5, 1, 200) ** 2)
    walk = np.minimum.outer(variances, variances)
    grid = np.mgrid[0.05:1.2:24j, 0.7:1.4:15j].reshape(2, -1)
    covariances = (1 + sd**2 * walk + noise**2 * np.eye(200) for sd, noise in grid.T)
    logs = [
        -(np.linalg.slogdet(c)[1] + SERIES @ np.linalg.solve(c, SERIES)) / 2 for c in covariances
    ]
    mean, exact_sd = quadrature_moments(lambda _: logs - np.sum(grid**2, 0) / 2, grid[0])
    assert_moments(mcmc.get_samples()["sd"], mean, exact_sd, bias=BIAS)


def test_effects_with_several_scales_are_not_rotated():
    assert recentred(lambda: ridge(num_scales=3))[0].transforms.recentring.fitted.basis is None


def test_a_few_effects_with_local_scales_become_standard_normal(float64):
    def horseshoe():
        scale = sample("overall", dist.HalfCauchy()) * sample("own", dist.HalfCauchy().expand([3]))
        sample("y", dist.Normal(sample("beta", dist.Normal(0, scale))), obs=np.arange(3.0))

    assert assert_white(horseshoe, float64) == {"overall", "own"}


PRIORS_THAT_SCALE_LAST = {
    "Laplace": lambda x, log: -jnp.abs(x) * jnp.exp(-log) - log,
    "Laplace by its rate": lambda x, log: -jnp.abs(x) * jnp.exp(log) + log,
    "t by its precision": lambda x, log: -2 * jnp.log1p(x**2 * jnp.exp(log) / 3) + log / 2,
}


@pytest.mark.parametrize(
    ("prior", "power", "precision"),
    [
        ("Laplace", 1, "float32"),
        ("Laplace by its rate", -1, "float64"),
        ("t by its precision", -0.5, "float32"),
    ],
    indirect=["precision"],
)
def test_effects_shrink_with_the_scale_of_a_prior_that_is_not_gaussian(prior, power, precision):
    """Deep in the neck the data do not matter, so the map must be the non-centred form."""

    def model():
        log = sample("log", dist.Normal(-0.5 / power, 1))
        x = sample("x", dist.ImproperUniform(dist.constraints.real, (), (20,)))
        factor("prior", PRIORS_THAT_SCALE_LAST[prior](x, log).sum())
        sample("y", dist.Normal(x), obs=traps.small_effects())

    target, names = recentred(model)
    log_scales = np.c_[[-8, -10]]
    points = np.where(names == "log", log_scales / power, np.linspace(1, 2, names.size))
    standardised = target.to_model(points)[:, names == "x"] / np.exp(log_scales)
    np.testing.assert_allclose(*standardised, atol=0.01)


def test_a_poisson_intercept_changes_curvatures_but_is_no_hyperparameter():
    def model():
        effect = sample("effect", dist.Normal(0, sample("sd", dist.HalfNormal())).expand([10]))
        rate = jnp.exp(sample("intercept", dist.Normal()) + effect)
        sample("y", dist.Poisson(rate), obs=np.arange(10))

    fitter, names = fitter_of(model)
    assert list(names[~as_mask(fitter.analysis.model.hierarchy.inner, names.size)]) == ["sd"]


def test_a_prior_without_second_derivatives_still_gets_a_fit():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))

    def model():
        sd = sample("sd", dist.LogNormal(0, 0.3))
        x = sample("x", dist.ImproperUniform(dist.constraints.real, (), (12,)))
        factor("prior", -jnp.sum(square(x / sd)) / 2 - 12 * jnp.log(sd))

    state = ILA(model).init(jax.random.key(0), 50)
    assert abs(state.z["sd"]) < 1.5
    assert np.isfinite(state.z_grad["x"]).all()
