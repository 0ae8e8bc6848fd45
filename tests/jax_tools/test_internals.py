"""The behaviour that we rely on in JAX beyond its stable interface."""

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ila.jax_tools import internals


def test_a_graph_can_be_pruned_edited_and_run():
    graph = jax.make_jaxpr(lambda x, y: (jnp.sin(x), jnp.exp(y)))(1.0, 2.0).jaxpr
    first = internals.edited(graph, outvars=graph.outvars[:1])
    pruned, used = internals.dce_jaxpr(first, [True])
    assert used == [True, False]
    np.testing.assert_allclose(internals.eval_jaxpr(pruned, [], 1.0), [np.sin(1)], 1e-6)


def test_concrete_values_can_be_computed_inside_a_trace():
    def traced(x):
        with internals.eval_context():
            square = float(jax.jit(jnp.square)(3.0))
        return x + square

    assert jax.jit(traced)(1.0) == 10


def test_a_buffer_callback_writes_its_result_in_place():
    def double(_, out, x):
        np.asarray(out)[...] = 2 * np.asarray(x)

    call = internals.buffer_callback(double, jax.ShapeDtypeStruct((3,), np.float32))
    np.testing.assert_array_equal(jax.jit(call)(np.arange(3, dtype=np.float32)), [0, 2, 4])


def test_the_compiler_takes_our_options():
    options = internals.QUICK | internals.UNOPTIMISED
    assert jax.jit(jnp.square, compiler_options=options)(3.0) == 9
