"""Every spelling, likelihood and grouping gets a map that whitens its effects. Nothing is sampled.

The plain run takes a seeded part of each grid, and ``-m slow`` the rest.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy.special import expit

from numpyro_ila.geometry.sparse import Sparse
from tests.recentring import spellings
from tests.recentring.helpers import assert_bijection, assert_white, fitted_candidate, recentred

NUM_ROWS = 240


def normal(*shape):
    return dist.Normal().expand(shape)


def grouping(name, rng):
    """Each factor's number of groups, and its group in each row.

    Some groups have one row or none.
    """
    child = rng.permutation(np.append(np.arange(39), rng.integers(30, size=NUM_ROWS - 39)))
    factors = {"child": (40, child)}
    if name == "nested":
        factors["school"] = 10, rng.permutation(np.arange(40) % 10)[child]
    if name == "crossed":
        factors["item"] = 12, rng.integers(12, size=NUM_ROWS)
    if name == "few groups":
        factors["child"] = 4, child % 4
    return factors


def centred(name, count, cholesky, X, group):
    effects = sample(name, dist.MultivariateNormal(scale_tril=cholesky).expand([count]))
    return (X * effects[group]).sum(1)


def censored(mean, sd, y):
    below = jax.scipy.stats.norm.logcdf(-0.5, mean, sd)
    factor("y", jnp.where(y < -0.5, below, dist.Normal(mean, sd).log_prob(y)).sum())


def observe(likelihood, mean, latent, rng):
    """``latent`` is the true mean with some noise."""

    def positive(name):
        return sample(name, dist.Gamma(2, 0.2 if name == "shape" else 2))

    counts = rng.poisson(np.exp(latent))
    match likelihood:
        case "normal":
            sample("y", dist.Normal(mean, positive("noise")), obs=latent)
        case "student":
            sample("y", dist.StudentT(3.0, mean, positive("noise")), obs=latent)
        case "student, free":
            sample("y", dist.StudentT(positive("shape"), mean, positive("noise")), obs=latent)
        case "laplace":
            sample("y", dist.Laplace(mean, positive("noise")), obs=latent)
        case "negative binomial":
            sample("y", dist.NegativeBinomial2(jnp.exp(mean), positive("shape")), obs=counts)
        case "beta":
            family = dist.BetaProportion(jax.nn.sigmoid(mean), positive("shape"))
            sample("y", family, obs=expit(latent))
        case "ordinal":
            ordered = dist.TransformedDistribution(normal(2), dist.transforms.OrderedTransform())
            family = dist.OrderedLogistic(mean, sample("cuts", ordered))
            sample("y", family, obs=np.digitize(latent + rng.logistic(size=NUM_ROWS), [0, 2]))
        case "zero-inflated":
            family = dist.ZeroInflatedPoisson(sample("gate", dist.Beta(2, 5)), jnp.exp(mean))
            sample("y", family, obs=counts * (rng.uniform(size=NUM_ROWS) > 0.2))
        case "censored":
            censored(mean, positive("noise"), latent)


def mixed_model(spelling, likelihood, design):
    rng = np.random.default_rng(0)
    factors = grouping(design, rng)
    X = np.column_stack([np.ones(NUM_ROWS), rng.uniform(-1, 1, NUM_ROWS)])
    latent = 1 + 0.4 * rng.standard_t(5, NUM_ROWS)
    for count, group in factors.values():
        latent += (X * rng.normal(0, 0.6, (count, 2))[group]).sum(1)

    def model():
        mean = X @ sample("beta", dist.Normal(0, 2).expand([2]))
        for name, (count, group) in factors.items():
            sds = sample(f"{name}_sd", dist.Gamma(3, 4).expand([2]))
            cholesky = sds[:, None] * sample(f"{name}_corr", dist.LKJCholesky(2, 2.0))
            if spelling is centred:
                mean += centred(name, count, cholesky, X, group)
            else:
                mean += spelling(sample(name, normal(count, 2)), cholesky, X, group)
        observe(likelihood, mean, latent, np.random.default_rng(1))

    return model, {f"{name}_{part}" for name in factors for part in ("sd", "corr")}


def grid(rows, columns, seed):
    """Pair each row with two columns. The plain run takes one pair of every third row."""
    order = np.random.default_rng(seed).permutation(len(columns))
    return [
        pytest.param(
            row,
            columns[order[(k + shift) % len(columns)]],
            marks=[pytest.mark.slow] * bool(shift or k % 3),
        )
        for (k, row), shift in itertools.product(enumerate(rows), (0, 1))
    ]


DESIGNS = ("single", "nested", "crossed", "few groups")


@pytest.mark.parametrize(("spelling", "design"), grid([centred, *spellings.SPELLINGS], DESIGNS, 0))
def test_gaussian_effects_become_standard_normal_however_they_are_written(spelling, design):
    model, hyperparameters = mixed_model(spelling, "normal", design)
    assert assert_white(model, "float32") == hyperparameters | {"noise"}


LIKELIHOODS = (
    *("student", "student, free", "laplace", "negative binomial"),
    *("beta", "ordinal", "zero-inflated", "censored"),
)


@pytest.mark.parametrize(
    ("likelihood", "spelling"), grid(LIKELIHOODS, [centred, spellings.indexed_then_scaled], 1)
)
def test_other_likelihoods_leave_the_effects_nearly_white(likelihood, spelling):
    """Under a standard normal that fits, E[g] = 0 and E[g xᵀ] = I. Draws of it test both."""
    model, hyperparameters = mixed_model(spelling, likelihood, "single")
    candidate, names = fitted_candidate(model)
    inner = candidate.proposal.blank.effects
    assert hyperparameters <= set(names[~inner])
    assert inner[names == "child"].all()
    half = inner * np.random.default_rng(2).standard_normal((1000, names.size))
    x = np.vstack([half, -half])
    grad = candidate.target(candidate.basin.centre + x).grad[:, inner]
    curvatures = np.linalg.eigvals(np.linalg.lstsq(x[:, inner], grad)[0]).real
    assert np.sqrt(np.mean(grad.mean(0) ** 2)) < 0.25
    # Under Laplace errors, a group whose rows are all outliers is flatter than the map expects.
    assert (0.15 if likelihood == "laplace" else 0.3) < curvatures.min() < curvatures.max() < 3


def interactions(is_centred):
    rng = np.random.default_rng(0)
    state, age, race = (rng.integers(count, size=900) for count in (30, 4, 3))
    factors = {"state": state, "age": age, "by_age": 4 * state + age, "by_race": 3 * state + race}
    y = rng.normal(size=900)

    def model():
        mean = sample("intercept", dist.Normal())
        for name, group in factors.items():
            sd, count = sample(f"{name}_sd", dist.HalfNormal()), group.max() + 1
            if is_centred:
                mean += sample(name, dist.Normal(0, sd).expand([count]))[group]
            else:
                mean += sd * sample(name, normal(count))[group]
        sample("y", dist.Normal(mean), obs=y)

    return model


@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.slow
def test_interactions_that_nest_in_one_factor_share_its_blocks(is_centred, float64):
    assert len(assert_white(interactions(is_centred), float64)) == 4
    target, names = recentred(interactions(is_centred))
    block = target.transforms.recentring.fitted.structure.blocks[0]
    assert (block.num_groups, block.group_size) == (30, 8)
    assert_bijection(target, names.size)


@pytest.mark.parametrize(("count", "width"), [(30, 5), (12, 20)])
@pytest.mark.slow
def test_wide_groups(count, width, float64):
    rng = np.random.default_rng(0)
    group, X, y = rng.integers(count, size=400), rng.normal(size=(400, width)), rng.normal(size=400)

    def model():
        effects = sample("sd", dist.HalfNormal().expand([width])) * sample(
            "z", normal(count, width)
        )
        sample("y", dist.Normal((X * (sample("b", normal(width)) + effects[group])).sum(1)), obs=y)

    assert assert_white(model, float64) == {"sd"}
    target, names = recentred(model)
    block = target.transforms.recentring.fitted.structure.blocks[0]
    assert (block.num_groups, block.group_size) == (count, width)
    assert_bijection(target, names.size)


def test_large_crossed_factors_get_a_sparse_preconditioner_that_whitens_them():
    rng = np.random.default_rng(0)
    pupil = np.arange(4500) % 1500
    school = np.where(rng.uniform(size=4500) < 0.2, rng.integers(30, size=4500), pupil % 30)
    factors = {"pupil": pupil, "teacher": 10 * school + rng.integers(10, size=4500)}
    y = rng.normal(sum(rng.normal(size=1500)[group] for group in factors.values()), 0.5)

    def model():
        mean = sample("intercept", dist.Normal())
        for name, group in factors.items():
            sd = sample(f"{name}_sd", dist.HalfNormal())
            mean += sd * sample(name, normal(group.max() + 1))[group]
        sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=y)

    candidate, names = fitted_candidate(model)
    centre, whitening = candidate.basin.centre, candidate.basin.preconditioner
    assert isinstance(whitening, Sparse)
    assert whitening.layout.tail.size > 100
    u = rng.standard_normal(names.size)
    np.testing.assert_allclose(whitening.solve(whitening.push(u)), u, atol=1e-6)
    pulled = whitening.pull(candidate.target(centre + whitening.push(0.1 * u)).grad) / 0.1
    assert np.sqrt(np.mean((pulled - u) ** 2)) < 0.1
