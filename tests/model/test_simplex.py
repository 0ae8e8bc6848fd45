"""The stick-breaking map in logs, against NumPyro's own and the Dirichlet's closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import special

from numpyro_ila import ILA, diagnose
from numpyro_ila.model.potential import constrain, model_potential
from numpyro_ila.model.simplex import LogStickBreaking
from numpyro_ila.model.sites import read_sites
from tests.helpers import BIAS, assert_moments, fit, kinds


@given(st.lists(st.floats(-20, 20), min_size=3, max_size=3))
def test_the_map_inverts_far_beyond_the_last_digit(x):
    transform = LogStickBreaking()
    y = transform(jnp.array(x, jnp.float32))
    np.testing.assert_allclose(y.sum(), 1, atol=1e-5)
    np.testing.assert_allclose(transform._inverse(y), x, atol=1e-4)


def in_a_masked_plate():
    with numpyro.plate("rows", 2), numpyro.handlers.mask(mask=np.array([True, False])):
        numpyro.sample("p", dist.Dirichlet(jnp.array([1.0, 2, 3])))


def as_one_event():
    p = numpyro.sample("p", dist.Dirichlet(jnp.full((2, 4), 0.7)).to_event(1))
    numpyro.sample("s", dist.Exponential(p[0, 0]))


def in_a_scan():
    def step(last, _):
        return numpyro.sample("p", dist.Dirichlet(1 + 5 * last)), None

    scan(step, jnp.full(3, 1 / 3), None, length=4)


@pytest.mark.parametrize("model", [in_a_masked_plate, as_one_event, in_a_scan])
def test_the_potential_is_numpyros_where_nothing_is_clipped(model, precision):
    sites, rng = read_sites(model), np.random.default_rng(0)
    z = {name: jnp.asarray(rng.normal(size=spec.shape)) for name, spec in sites.shapes.items()}
    ours = jax.jit(lambda z: (model_potential(model, sites)(z), constrain(model, z)))(z)
    theirs = jax.jit(lambda z: (potential_energy(model, (), {}, z), constrain_fn(model, (), {}, z)))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), ours, theirs(z))


@pytest.mark.slow
def test_a_sparse_dirichlet_keeps_its_tail(precision):
    alpha = np.array([3, 2, 0.1, 0.1])
    mcmc = fit(ILA(lambda: numpyro.sample("p", dist.Dirichlet(alpha))), warmup=1000, draws=4000)
    mean = special.digamma(alpha) - special.digamma(alpha.sum())
    variance = special.polygamma(1, alpha) - special.polygamma(1, alpha.sum())
    assert_moments(np.log(mcmc.get_samples()["p"]), mean, variance**0.5, bias=BIAS)
    assert "rounding" not in kinds(diagnose(mcmc, num_searches=0))
