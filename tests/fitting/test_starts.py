"""What NUTS starts from, ILA starts from, and a fit is reused only for the same target."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from numpyro.infer import init_to_value
from numpyro.infer.gibbs import DiscreteGibbs, Gibbs

from examples.benchmarks.models import flat
from numpyro_ila import ILA
from tests.fitting.test_modes import mixture

KEY = jax.random.key(0)


@pytest.mark.parametrize("means", [[-2, 2.5], [2.5, -2]])
def test_chains_keep_the_labelling_that_they_were_given(means):
    kernel = ILA(mixture, init_strategy=init_to_value(values={"means": np.array(means)}))
    state = kernel.init(jax.random.split(KEY, 6), 50, None, (False,))
    np.testing.assert_allclose(state.z["means"], np.tile(means, (6, 1)), atol=0.7)


def test_a_start_on_one_of_many_narrow_peaks_is_fitted_there():
    def potential(x):
        # Were it symmetric, a search could find two mirror images, and those get no jumps.
        return (x - 0.3) ** 2 / 2 - 200 * jnp.cos(2e4 * x)

    state = ILA(potential_fn=potential).init(KEY, 0, 0.0)
    assert np.abs(state.fitted.modes.centres).min() < 1e-6
    assert state.fitted.scale[0] == pytest.approx(1 / (2e4 * 200**0.5), rel=0.1)


def test_a_block_starts_although_a_draw_from_its_prior_overflows():
    def model():
        slope = sample("slope", dist.Normal(0, 1e3))
        sample("y", dist.Poisson(jnp.exp(slope + sample("shift", dist.Bernoulli(0.5)))), obs=400)

    kernel = Gibbs([(DiscreteGibbs(model), ["shift"]), (ILA(model), ["slope"])])
    for seed in range(3):
        block = kernel.init(jax.random.key(seed), 0, None, (), {}).block_states[1]
        assert 4.9 < block.search.mode[0] < 6.1


def test_init_to_value_with_a_traced_value():
    @jax.jit
    def guess(value):
        strategy = init_to_value(values={"x": value})
        return ILA(lambda: sample("x", dist.Normal()), init_strategy=strategy).init(KEY, 0).search

    assert guess(3.0).guess[0] == pytest.approx(3, abs=0.01)


def test_mapped_chains_start_at_independent_draws():
    kernel = ILA(lambda: sample("x", dist.Normal(5, 2)))
    starts = jax.vmap(lambda key: kernel.init(key, 0).z["x"])(jax.random.split(KEY, 100))
    assert np.unique(starts).size == 100
    assert (starts.mean(), starts.std()) == pytest.approx((5, 2), abs=0.8)


def test_a_fit_is_not_reused_once_the_data_behind_a_callback_change():
    centre = [0.0]

    def model():
        spec = jax.ShapeDtypeStruct((), np.float32)
        mean = jax.pure_callback(lambda: np.float32(centre[0]), spec)
        factor("bowl", -((flat("x") - mean) ** 2) / 2)

    kernel = ILA(model)
    for centre[0] in (0.0, 40.0):
        assert kernel.init(KEY, 0).search.mode[0] == pytest.approx(centre[0], abs=0.01)


def test_none_leaves_the_step_to_be_chosen():
    assert ILA(lambda: sample("x", dist.Cauchy()), adjusted=None).init(KEY, 0).adapt_state.adjusted
