import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import sparse, stats

from numpyro_ila import ILA, diagnose
from numpyro_ila.geometry.interface import Moves
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.geometry.sparse import Sparse
from numpyro_ila.geometry.sparsity.factor import factorise, plan
from numpyro_ila.geometry.sparsity.pattern import NotSparse, find_pattern
from numpyro_ila.target import Point
from tests.helpers import assert_moments, fit, quadrature_moments, sampler


def random_precision(seed, dim=400):
    rng = np.random.default_rng(seed)
    links = sparse.random_array((dim, dim), density=rng.uniform(0, 3) / dim, rng=rng).toarray()
    links[rng.choice(dim, rng.integers(3))] = 0.01
    links += links.T
    return links + np.diag(0.1 + links.sum(0))


@given(st.integers(0, 10**6))
def test_the_pattern_colours_and_factor_reproduce_a_matrix(seed):
    matrix = random_precision(seed)
    layout = plan(find_pattern(lambda masks: (matrix @ masks.T).T != 0, 400), 10**6)
    rows, columns = layout.measured
    probes = matrix @ (layout.colours[:, None] == layout.palette)
    found, positive = factorise(layout, probes[rows, layout.colours[columns]], False)
    factor, border = np.eye(400), np.eye(400)
    factor[tuple(layout.filled)] = found.multipliers
    border[layout.border] += found.border
    tail = np.eye(400)
    tail[np.ix_(layout.tail, layout.tail)] = found.tail
    factor = factor @ np.linalg.inv(border @ tail)
    assert positive
    np.testing.assert_allclose(factor / found.scale**2 @ factor.T, matrix, atol=1e-9)


def test_a_long_band_gets_no_false_entry():
    dim = 20_000
    band = sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(dim, dim), format="csr")
    found = find_pattern(lambda masks: (band @ masks.T).T != 0, dim)
    assert ((found.matrix != 0) != (band != 0)).nnz == 0


def test_a_factor_that_is_too_large_is_refused():
    matrix = random_precision(0)
    with pytest.raises(NotSparse, match="over 10 entries"):
        plan(find_pattern(lambda masks: (matrix @ masks.T).T != 0, 400), 10)


SIDE = 9
PATH = np.eye(SIDE, k=1) + np.eye(SIDE, k=-1)
ADJACENCY = np.kron(PATH, np.eye(SIDE)) + np.kron(np.eye(SIDE), PATH)
LAPLACIAN = np.diag(ADJACENCY.sum(0)) - ADJACENCY
STEPS = np.eye(81) - np.eye(81, k=-1)


def soft_sum_to_zero():
    x = sample("x", dist.ImproperUniform(dist.constraints.real, (), (81,)))
    first, second = np.nonzero(np.triu(ADJACENCY))
    sample("steps", dist.Normal(x[first] - x[second]), obs=0.0)
    sample("total", dist.Normal(x.sum(), 0.5), obs=0.0)
    return x


FIELDS = {
    "walk": (lambda: sample("x", dist.GaussianRandomWalk(0.02, 81)), STEPS.T @ STEPS / 0.02**2),
    "scan": (
        lambda: scan(lambda x, _: (sample("x", dist.Normal(x)),) * 2, 0.0, None, 81)[1],
        STEPS.T @ STEPS,
    ),
    "CAR": (
        lambda: sample("x", dist.CAR(jnp.zeros(81), 0.5, 1.0, ADJACENCY)),
        LAPLACIAN + ADJACENCY / 2,
    ),
    "sum to zero": (soft_sum_to_zero, LAPLACIAN + 4),
}


@pytest.mark.parametrize(
    ("name", "precision"),
    [("walk", "float32"), ("scan", "float64"), ("CAR", "float32"), ("sum to zero", "float64")],
    indirect=["precision"],
)
def test_a_gaussian_field_with_an_intercept_is_whitened(name, precision):
    field, prior = FIELDS[name]

    def model():
        sample("y", dist.Normal(sample("intercept", dist.Normal()) + field()), obs=1.0)

    hessian = np.block([[82, np.ones(81)], [np.ones((81, 1)), prior + np.eye(81)]])
    found = ILA(model, preconditioner="sparse").init(jax.random.key(0), 0).fitted.preconditioner
    pushed, pulled = (np.asarray(jax.vmap(f)(jnp.eye(82)), float) for f in (found.push, found.pull))
    assert found.multipliers.size < 900
    np.testing.assert_allclose(pushed, pulled.T, atol=1e-4)
    np.testing.assert_allclose(pushed @ hessian @ pulled, np.eye(82), atol=0.03)
    assert np.linalg.slogdet(pushed)[1] == pytest.approx(found.log_det(), abs=1e-3)
    assert found.log_det() == pytest.approx(-np.linalg.slogdet(hessian)[1] / 2, abs=0.05)


class Quadratic:
    """A Gaussian whose precision is a sparse matrix plus the square of one vector."""

    dtype = np.dtype(float)

    def __init__(self, matrix, vector):
        self.matrix, self.vector = matrix, vector

    def __call__(self, x):
        return Point(x, None, x @ self.matrix + (x @ self.vector)[..., None] * self.vector)

    def decoupled(self, origin):
        return Quadratic(self.matrix, 0 * self.vector)


@pytest.mark.parametrize("rank", [0, 8])
def test_a_refit_whitens_correlated_dense_rows_and_a_constraint_on_them(rank):
    rng, dim = np.random.default_rng(0), 400
    follows = np.eye(dim) - 0.5 * np.eye(dim, k=-1)
    follows[3:, :3] = rng.normal(size=(dim - 3, 3))
    follows[:3, :3] = [[1, 0, 0], [5, 2, 0], [-3, 8, 1]]
    matrix, vector = follows.T @ follows, rank * rng.uniform(0.5, 1, dim)
    target, hessian = Quadratic(matrix, vector), matrix + np.outer(vector, vector)
    layout = plan(find_pattern(lambda masks: (matrix @ masks.T).T != 0, dim), 10**6)
    assert sorted(layout.border) == [0, 1, 2]
    fitted = Sparse.identity(layout, rank).whiten(target, np.zeros(dim), 0.01, rng).preconditioner
    # A pilot must mend a poor start, and not only keep a good one.
    fitted = fitted._with_marginal(np.diag(np.sqrt(np.diag(np.linalg.inv(hessian))[layout.border])))
    xs = rng.multivariate_normal(np.zeros(dim), np.linalg.inv(hessian), 200)
    for _ in range(2):
        moves = Moves(fitted.solve(xs), fitted.pull(target(xs).grad))
        fitted = fitted.refit(moves, target, xs[:2], rng)
    factor = fitted.push(np.eye(dim))
    np.testing.assert_allclose(np.linalg.eigvalsh(factor @ hessian @ factor.T), 1, atol=0.1)


@pytest.mark.parametrize("rank", [0, 8])
def test_a_saddle_among_the_dense_rows_is_not_positive(rank):
    matrix = np.eye(400)
    matrix[:2], matrix[:, :2], matrix[:2, :2] = 0.01, 0.01, [[2, 5], [5, 2]]
    layout = plan(find_pattern(lambda masks: (matrix @ masks.T).T != 0, 400), 10**6)
    target, rng = Quadratic(matrix, np.full(400, rank / 400)), np.random.default_rng(0)
    assert not Sparse.identity(layout, rank).whiten(target, np.zeros(400), 0.01, rng).positive


def long_walk():
    sample("y", dist.Normal(sample("x", dist.GaussianRandomWalk(0.05, 1200))), obs=0.0)


@pytest.mark.parametrize("method", ["parallel", "vectorized"])
@pytest.mark.slow
def test_auto_takes_it_for_a_long_walk_which_pickles_and_resumes(method):
    mcmc = sampler(ILA(long_walk), 20, 500, num_chains=2, chain_method=method)
    mcmc.warmup(jax.random.key(0))
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.run(jax.random.key(1), extra_fields=("num_grad_evals",))
    assert isinstance(mcmc.last_state.fitted.preconditioner, Sparse)
    assert mcmc.get_extra_fields()["num_grad_evals"].mean() < 1.1
    steps = np.eye(1200) - np.eye(1200, k=-1)
    sds = np.sqrt(np.diag(np.linalg.inv(steps.T @ steps / 0.05**2 + np.eye(1200))))
    assert_moments(mcmc.get_samples()["x"][:, ::50], 0, sds[::50])
    assert diagnose(mcmc, num_searches=2).ok


@pytest.mark.slow
@pytest.mark.parametrize("centred", [False, True])
def test_refits_and_exact_moves_on_a_hierarchy(centred):
    y = np.random.default_rng(0).normal(0, 1.5, 300)

    def model():
        tau = sample("tau", dist.HalfNormal(3))
        effect = sample("effect", dist.Normal(0, tau if centred else 1).expand([300]))
        sample("y", dist.Normal(effect if centred else tau * effect), obs=y)

    def log_density(tau):
        return stats.norm.logpdf(y, 0, np.hypot(1, tau)[:, None]).sum(1) - tau**2 / 18

    mcmc = fit(ILA(model, preconditioner="sparse", adjusted=True), draws=1500)
    assert_moments(
        mcmc.get_samples()["tau"], *quadrature_moments(log_density, np.linspace(0, 4, 2000))
    )


@pytest.mark.slow
def test_a_dense_hessian_is_refused_by_name_and_falls_back_under_auto():
    def potential(x):
        return jnp.cumsum(x) @ jnp.cumsum(x) / 2

    with pytest.raises(ValueError, match=r"'sparse' does not suit.*'low_rank'"):
        ILA(potential_fn=potential, preconditioner="sparse").init(
            jax.random.key(0), 0, jnp.ones(1100)
        )
    kernel = ILA(potential_fn=potential, adjusted=True, steps_per_draw=1)
    mcmc = fit(kernel, warmup=20, draws=100, init_params=jnp.zeros(1100))
    assert isinstance(mcmc.last_state.fitted.preconditioner, LowRank)
    assert any("low rank" in problem for problem in diagnose(mcmc, num_searches=0).problems)


def test_traced_data_are_refused_by_name():
    def whole_fit(y):
        kernel = ILA(potential_fn=lambda x: (x - y) @ (x - y), preconditioner="sparse")
        return kernel.init(jax.random.key(0), 0, jnp.ones(3))

    with pytest.raises(ValueError, match="traced"):
        jax.jit(whole_fit)(jnp.ones(3))
