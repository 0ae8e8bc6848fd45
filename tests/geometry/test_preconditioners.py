import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_ila import ILA, diagnose
from numpyro_ila.geometry.low_rank import LowRank
from tests.helpers import assert_moments, fit, sampler


@given(st.integers(0, 1000))
def test_low_rank_operations_match_its_matrix(seed):
    rng = np.random.default_rng(seed)
    scale, stretch, v = rng.lognormal(size=6), rng.lognormal(size=2), rng.normal(size=6)
    directions = np.linalg.qr(rng.normal(size=(6, 2)))[0].T
    matrix = scale[:, None] * (np.eye(6) + directions.T * (stretch - 1) @ directions)
    form = LowRank(scale, directions, stretch)
    np.testing.assert_allclose(form.push(v), matrix @ v, atol=1e-9)
    np.testing.assert_allclose(form.pull(v), matrix.T @ v, atol=1e-9)
    np.testing.assert_allclose(form.variances(np.ones(6)), np.diag(matrix @ matrix.T), rtol=1e-4)
    assert form.log_det() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)


@pytest.mark.slow
def test_low_rank_samples_scales_with_stiff_and_wide_directions(precision):
    dim = 1200
    scale, stretch = np.geomspace(0.01, 100, dim), np.array([0.02, 0.05, 10])
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, 3)))[0].T

    def potential(x):
        u = x / scale
        return (u @ u + (stretch**-2 - 1) @ (directions @ u) ** 2) / 2

    kernel = ILA(potential_fn=potential, preconditioner="low_rank")
    mcmc = fit(kernel, warmup=300, draws=1500, init_params=jnp.ones(dim))
    assert isinstance(mcmc.last_state.fitted.preconditioner, LowRank)
    u = np.asarray(mcmc.get_samples()) / scale
    assert_moments(u @ directions.T, 0, stretch)
    assert_moments(u[:, ::20], 0, np.sqrt(1 + (stretch**2 - 1) @ directions**2)[::20])
    assert diagnose(mcmc).ok


@pytest.mark.parametrize("preconditioner", ["low_rank", None])
def test_no_square_array_exists(preconditioner):
    def whole_fit(key):
        mcmc = sampler(ILA(potential_fn=lambda x: x @ x, preconditioner=preconditioner), 50, 50)
        mcmc.run(key, init_params=jnp.ones(2503))
        return mcmc.last_state

    shapes = re.findall(r"\[([\d,]+)\]", str(jax.make_jaxpr(whole_fit)(jax.random.key(0))))
    assert max(shape.split(",").count("2503") for shape in shapes) == 1


def test_dense_is_refused_beyond_its_limit():
    kernel = ILA(potential_fn=lambda x: x @ x, preconditioner="dense")
    with pytest.raises(ValueError, match=r"5,000.*low_rank"):
        kernel.init(jax.random.key(0), 0, jnp.ones(5001))


@pytest.mark.parametrize("method", ["vectorized", jax.vmap])
@pytest.mark.slow
def test_vectorized_chains_batch_no_lapack_call(method):
    """Two batched calls at once can deadlock XLA's thread pool."""

    def whole_fit(key):
        kernel = ILA(potential_fn=lambda x: x @ x + x[1:] @ x[1:] * jnp.exp(x[0]))
        mcmc = sampler(kernel, 50, 50, num_chains=2, chain_method=method)
        mcmc.run(key, init_params=jnp.ones((2, 12)))
        return mcmc.last_state

    text = jax.jit(whole_fit).lower(jax.random.key(0)).as_text()
    assert set(re.findall(r'num_batch_dims = "(\d)"', text)) == {"0"}
