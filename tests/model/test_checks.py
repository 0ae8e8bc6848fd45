"""NumPyro's checks, and the values that a fit holds fixed."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from numpyro_ila import ILA
from tests.helpers import assert_moments, fit, sampler


def test_an_enumerated_model_needs_its_plates():
    def model():
        which = numpyro.sample("which", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()) + which), obs=np.ones(2))

    with pytest.raises(ValueError, match="Missing a plate"):
        fit(ILA(model))


def test_a_parameter_that_is_never_valid_raises():
    def model():
        weights = numpyro.sample("weights", dist.Exponential().expand([2]))
        numpyro.sample("y", dist.Categorical(probs=weights), obs=1)

    with pytest.raises(ValueError, match="invalid probs"):
        fit(ILA(model))


def test_a_missing_plate_warns():
    def model():
        with numpyro.plate("column", 2):
            numpyro.sample("x", dist.Normal(jnp.zeros((3, 1))))

    with pytest.warns(UserWarning, match="Missing a plate"):
        ILA(model).postprocess_fn((), {})


def flax_network():
    from flax import linen
    from numpyro.contrib.module import flax_module

    return flax_module("flax", linen.Dense(1), input_shape=(3,))(jnp.ones(3))[0]


def stax_network():
    from jax.example_libraries import stax

    return numpyro.module("stax", stax.Dense(1), (3,))(jnp.ones(3))[0]


def offsets():
    """Each is a value that the potential and the reported draws must see alike."""
    return jnp.stack([
        numpyro.param("keyed", lambda key: jax.random.normal(key)),
        numpyro.param("concrete", lambda key: float(jax.random.normal(key))),
        numpyro.param("generated", np.random.default_rng().normal()),
        jax.random.normal(numpyro.prng_key()),
        flax_network(),
        stax_network(),
    ])  # fmt: skip


def offset_model():
    offset = numpyro.deterministic("offset", 10 * offsets())
    fitted = numpyro.deterministic(
        "fitted", numpyro.sample("x", dist.Normal(0, 1e3), sample_shape=(6,)) + offset
    )
    numpyro.sample("y", dist.Normal(fitted, 0.1), obs=np.zeros(6))


@pytest.mark.slow
def test_values_are_fixed_across_chains_resuming_and_pickling():
    mcmc = sampler(ILA(offset_model), 50, 500, num_chains=2, chain_method="parallel")
    mcmc.run(jax.random.key(0))
    first = mcmc.get_samples()
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(jax.random.key(1))
    for draws in (first, mcmc.get_samples()):
        assert_moments(draws["fitted"], 0, 0.1)
        np.testing.assert_allclose(draws["offset"] - first["offset"][0], 0, atol=1e-4)


def test_a_param_that_comes_from_the_data_follows_new_data():
    def model(y):
        numpyro.sample("x", dist.Normal(numpyro.param("centre", y.mean()), 1))

    mcmc = sampler(ILA(model), 10, 1000, jit_model_args=True)
    for centre in (3.0, -20.0):
        mcmc.run(jax.random.key(0), jnp.full(2, centre))
        assert_moments(mcmc.get_samples()["x"], centre, 1)
