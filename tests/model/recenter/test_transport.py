"""The map is exact for any pseudo-data, and ideal for the right ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan

from numpyro_ila import ILA
from numpyro_ila.target import dimension

MASK = np.array([True, False, True])


def scanned(scale, loc, reverse=False, scope=None):
    def step(previous, _):
        with plate("pair", 2):
            return sample("x", dist.Normal(loc + 0.7 * previous, scale)), None

    scan(
        handlers.scope(step, scope) if scope else step,
        jnp.zeros(2),
        None,
        length=3,
        reverse=reverse,
    )


def level_and_trend(scale, loc):
    def step(carry, _):
        level = sample("level", dist.LogNormal(jnp.log(carry[0]) + jnp.sin(carry[1]), scale))
        return (level, sample("trend", dist.StudentT(4, carry[1] + loc, scale))), None

    scan(step, (1.0, 0.0), None, length=3)


def masked(scale, loc):
    with plate("group", 3), handlers.mask(mask=MASK):
        sample("x", dist.Normal(loc, scale))


def correlated(size):
    def site(scale, loc):
        root = scale * sample("root", dist.LKJCholesky(size))
        with plate("group", 2):
            sample("x", dist.MultivariateNormal(loc + jnp.zeros(size), scale_tril=root))

    return site


def nested(scale, loc):
    parents = sample("parents", dist.Normal(loc, scale).expand([2]))
    sample("x", dist.Normal(parents[np.array([0, 0, 1])], scale).to_event(1))


def scanned_vectors(scale, loc):
    def step(previous, _):
        return sample("x", dist.MultivariateNormal(previous, scale * (jnp.eye(2) + 1))), None

    scan(step, loc + jnp.zeros(2), None, length=3)


def simple(family):
    return lambda scale, loc: sample("x", family(loc, scale).expand([2, 2]).to_event(1))


SITES = {
    **{f.__name__: simple(f) for f in (dist.Normal, dist.LogNormal, dist.Laplace, dist.Cauchy)},
    "StudentT": simple(lambda loc, scale: dist.StudentT(3, loc, scale)),
    "walks": lambda scale, _: sample("x", dist.GaussianRandomWalk(scale, 4).expand([2])),
    "scan": scanned,
    "reversed scan": lambda scale, loc: scanned(scale, loc, reverse=True),
    "two chains in a scan": level_and_trend,
    "vectors in a scan": scanned_vectors,
    "scoped scan": lambda scale, loc: scanned(scale, loc, scope="inner"),
    "masked": masked,
    "nested": nested,
    "small LKJ": correlated(3),
    "large LKJ": correlated(7),
}


def problem_of(site):
    def model():
        site(sample("scale", dist.HalfNormal()), sample("loc", dist.Normal()))

    return ILA(model)._posterior.given((), {}, None)


@pytest.mark.parametrize("name", SITES)
def test_the_new_density_is_the_old_times_the_jacobian_of_a_bijection(float64, name):
    problem = problem_of(SITES[name])
    coordinates, dim = problem.coordinates(True), dimension(problem.like)
    assert coordinates.recentring.moved.sum() >= 3
    blank = jax.eval_shape(lambda z: coordinates.recentring.blank(z), np.zeros(dim))

    @jax.jit
    def evaluate(pseudo, x):
        point = coordinates.evaluate(pseudo, x)
        return point, coordinates.from_model(pseudo, point.original.x)

    @given(st.integers(0, 10**6))
    def check(seed):
        rng = np.random.default_rng(seed)
        pseudo = jax.tree.map(lambda s: 0.4 * rng.normal(size=s.shape), blank)
        pseudo = pseudo._replace(precision=rng.lognormal(0, 2, dim), unused=np.zeros(dim, bool))
        x = rng.uniform(-1, 1, dim)
        point, back = evaluate(pseudo, x)
        ends = [[evaluate(pseudo, x + s * e)[0] for e in np.eye(dim)] for s in (1e-6, -1e-6)]
        ends = [jax.tree.map(lambda *leaves: np.array(leaves), *side) for side in ends]
        slopes = jax.tree.map(lambda a, b: (a - b) / 2e-6, *ends)
        log_det = np.linalg.slogdet(slopes.original.x)[1]
        np.testing.assert_allclose(back, x, atol=1e-7)
        np.testing.assert_allclose(point.energy, point.original.energy - log_det, atol=1e-5)
        np.testing.assert_allclose(point.grad, slopes.energy, rtol=1e-4, atol=1e-4)

    check()


@pytest.mark.parametrize("name", ["Normal", "walks", "scan", "small LKJ"])
def test_a_gaussian_likelihood_is_read_off_and_leaves_a_standard_normal(float64, name):
    def observed(scale, loc):
        with handlers.trace() as trace:
            SITES[name](scale, loc)
        sample("y", dist.Normal(trace["x"]["value"], 0.5), obs=1.0)

    problem = problem_of(observed)
    coordinates = problem.coordinates(True)
    recentring, x = (
        coordinates.recentring,
        np.random.default_rng(0).normal(size=dimension(problem.like)),
    )

    @jax.jit
    def evaluate(x):
        pseudo = recentring.blank(jnp.ones_like(x))._replace(precision=jnp.full_like(x, 4))
        point = coordinates.evaluate(pseudo, x)
        return point.grad, recentring.likelihood(pseudo, point)

    grad, (z, slope) = evaluate(x)
    np.testing.assert_allclose(grad[recentring.moved], x[recentring.moved], atol=1e-8)
    np.testing.assert_allclose(slope, recentring.moved * 4 * (z - 1), atol=1e-8)


def summed_out(scale, loc):
    which = sample("which", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
    sample("x", dist.Normal(which * loc, scale))


def branched(scale, loc):
    cond(
        loc > 0,
        lambda _: sample("x", dist.Normal(0.0, scale)),
        lambda _: sample("x", dist.Normal()),
        0,
    )


@pytest.mark.parametrize(
    "site",
    [
        lambda scale, loc: sample("y", dist.Normal(loc, scale), obs=1.0),
        lambda scale, loc: sample("x", dist.Gamma(scale, 1)),
        lambda scale, loc: scanned(1.0, 0.0),
        summed_out,
        branched,
    ],
)
def test_other_sites_are_left_as_they_are_at_no_cost(site):
    problem = problem_of(site)
    assert jax.tree.structure(problem.coordinates(True)) == jax.tree.structure(
        problem.coordinates(False)
    )
