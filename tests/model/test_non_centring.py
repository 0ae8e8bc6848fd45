"""The non-centred form of any model is a bijection with the right Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions.transforms import AffineTransform

from numpyro_ila import ILA
from numpyro_ila.target import dimension
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.kinds.non_centred import NonCentred
from numpyro_ila.transforms.mapped import Mapped, ModelFunctions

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


def upper_triangle(scale, loc):
    root = scale * jnp.eye(2) + np.array([[0, -0.6], [0.6, 0]])
    sample("x", dist.MultivariateNormal(loc, scale_tril=root, validate_args=False).expand([2]))


def two_linked_scans(scale, loc):
    def walk(name, first):
        return scan(
            lambda x, _: (sample(name, dist.Normal(0.9 * x + first, scale)), None), 0.0, None, 3
        )[0]

    walk("late", sample("link", dist.Normal(walk("early", loc), 1)))


def growth_towards_a_ceiling(scale, loc):
    """The model is NaN a little above each state that it accepts."""

    def step(last, _):
        return sample(
            "x", dist.Normal(last + 0.01 * jnp.sqrt(0.1 + loc**2 - last), scale / 1000)
        ), None

    scan(step, 0.0, None, 3)


def crossed(scale, loc):
    rows = sample("rows", dist.Normal(loc, scale).expand([2]))
    sample(
        "x", dist.Normal(rows[:, None] + sample("columns", dist.Normal(0, scale).expand([2])), 1)
    )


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
    "two linked scans": two_linked_scans,
    "growth": growth_towards_a_ceiling,
    "upper triangle": upper_triangle,
    "crossed": crossed,
    "Gamma": simple(lambda loc, scale: dist.Gamma(1 / scale, jnp.exp(loc))),
    "Beta": simple(lambda loc, scale: dist.Beta(scale, jnp.exp(loc))),
    "above": simple(lambda loc, scale: dist.TruncatedNormal(loc, scale, low=0.5)),
    "below": simple(lambda loc, scale: dist.TruncatedNormal(loc, scale, high=0.5)),
    "between": simple(lambda loc, scale: dist.TruncatedCauchy(loc, scale, low=0.0, high=1.0)),
    "affine": simple(lambda *x: dist.TransformedDistribution(dist.Gumbel(), AffineTransform(*x))),
    "masked": masked,
    "nested": nested,
    "small LKJ": correlated(3),
    "large LKJ": correlated(7),
}


def problem_of(site):
    def model():
        site(sample("scale", dist.HalfNormal()), sample("loc", dist.Normal()))

    return ILA(model)._posterior.given((), {}, None)


def non_centred(problem, mask):
    transforms = Transforms((NonCentred(mask),))
    return Mapped(ModelFunctions.of(problem, transforms), transforms)


def check_bijection(site, examples=25):
    problem = problem_of(site)
    sites, dim = problem.non_centring, dimension(problem.like)
    mask = problem.sites.mask(sites.names)
    target = non_centred(problem, mask)
    assert mask.sum() >= 3

    @jax.jit
    def evaluate(y):
        point, jacobian = target(y), jax.jacfwd(sites.forward, 1)(mask, y)
        return point, sites.inverse(mask, point.original.x), jacobian

    for y in np.random.default_rng(0).uniform(-1, 1, (examples, dim)):
        point, back, (jacobian, slope) = jax.device_get(evaluate(y))
        assert np.isfinite(point.energy)
        np.testing.assert_allclose(back, y, atol=1e-7)
        log_det = np.linalg.slogdet(jacobian)[1]
        np.testing.assert_allclose(point.energy, point.original.energy - log_det, atol=1e-5)
        np.testing.assert_allclose(point.grad, point.original.grad @ jacobian - slope, atol=1e-6)


@pytest.mark.parametrize("name", SITES)
def test_the_new_density_is_the_old_times_the_jacobian_of_a_bijection(float64, name):
    check_bijection(SITES[name])


@pytest.mark.usefixtures("float64")
@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from(sorted(SITES.keys() - {"large LKJ"})), min_size=2, max_size=3))
def test_so_it_is_for_generated_models_whose_parts_feed_each_other(names):
    def generated(scale, loc):
        for number, name in enumerate(names):
            with handlers.trace() as trace, handlers.scope(prefix=f"part{number}"):
                SITES[name](scale, loc)
            latest = [site for site in trace.values() if site["type"] == "sample"][-1]
            loc = jnp.tanh(jnp.sum(latest["value"]))

    check_bijection(generated, 5)


@pytest.mark.parametrize("name", ["Normal", "walks", "scan", "reversed scan", "small LKJ"])
def test_a_gaussian_prior_becomes_a_standard_normal(float64, name):
    problem = problem_of(SITES[name])
    mask, y = (
        problem.sites.mask({"x"}),
        np.random.default_rng(0).normal(size=dimension(problem.like)),
    )
    grad = jax.jit(lambda y: non_centred(problem, mask)(y).grad)(y)
    np.testing.assert_allclose(grad[mask], y[mask], atol=1e-8)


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
        lambda scale, loc: sample("x", dist.Chi2(3.0)),
        lambda scale, loc: scanned(1.0, 0.0),
        summed_out,
        branched,
    ],
)
def test_other_sites_are_left_as_they_are_at_no_cost(site):
    assert not problem_of(site).non_centring.names
