import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_ila.jax_tools.staging import run_compiled, stage

ONES = jnp.ones(3)


def captured(values):
    return lambda x: x * values


def in_a_scalar(values):
    return lambda x: x * float(values[0])


def in_an_inner_jit(values):
    return jax.jit(lambda x: x * jnp.asarray(values))


def in_a_callback(values):
    return lambda x: jax.pure_callback(lambda v: np.float32(v * values), x, x)


@pytest.mark.parametrize("hide", [captured, in_a_scalar, in_an_inner_jit, in_a_callback])
def test_new_data_are_never_missed(hide):
    for value in (2.0, 3.0):
        staged = stage(hide(np.full(3, value)), ONES)
        np.testing.assert_array_equal(run_compiled(staged, ONES), value)


def test_new_data_share_a_compilation():
    first, second = (stage(captured(np.full(3000, value)), 1.0) for value in (2.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
