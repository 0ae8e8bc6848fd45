import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_ila.jax_tools.compilation import run_compiled
from numpyro_ila.jax_tools.staging import stage, stage_over

ONES = jnp.ones(3)


def captured(values):
    return lambda x: x * values


def in_a_scalar(values):
    return lambda x: x * float(values[0])


def in_an_inner_jit(values):
    return jax.jit(lambda x: x * jnp.asarray(values))


def in_a_callback(values):
    return lambda x: jax.pure_callback(lambda v: np.float32(v * values), x, x)


def only_returned(values):
    return jax.jit(lambda x: values.astype(np.float32))


@pytest.mark.parametrize(
    "hide", [captured, in_a_scalar, in_an_inner_jit, in_a_callback, only_returned]
)
def test_new_data_are_never_missed(hide):
    for value in (2.0, 3.0):
        staged = stage(hide(np.full(3, value)), ONES)
        np.testing.assert_array_equal(run_compiled(staged, ONES), value)


def test_new_data_share_a_compilation():
    first, second = (stage(captured(np.full(3000, value)), 1.0) for value in (2.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="jax.jit fails under the setting")
def test_arrays_that_a_jaxpr_only_returns_are_told_apart():
    """With this setting JAX keeps arrays inside the jaxpr, and prints them all alike."""
    program = (
        "import numpy as np; from numpyro_ila.jax_tools import compilation, staging\n"
        "for k in (1, 2):\n"
        "    data = np.full(50, k, np.float32)\n"
        "    found = compilation.run_compiled(staging.stage(lambda x: (x, data), 1.0), 1.0)[1]\n"
        "    assert (found == k).all()"
    )
    setting = {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    subprocess.run([sys.executable, "-c", program], env=os.environ | setting, check=True)


@pytest.mark.parametrize(
    "other",
    [lambda x, y: (y, x), lambda x, y: (x, x), lambda x, y: (x, y * -0.0), lambda x, y: (x, -y)],
)
def test_different_programs_differ(other):
    programs = lambda x, y: (x, y * 0.0), other
    first, second = (jax.tree.structure(stage(program, ONES, ONES)) for program in programs)
    assert first != second


def test_constants_and_lifted_data_of_one_shape_are_not_swapped():
    constant = np.array([1.0, 2, 3], np.float32)

    def shifted(staged, x):
        return staged[1](x) - constant

    unread, read = (stage(captured(np.full(3, value, np.float32)), ONES) for value in (5, 10))
    np.testing.assert_array_equal(stage_over(shifted, (unread, read), ONES)(ONES), [9, 8, 7])
