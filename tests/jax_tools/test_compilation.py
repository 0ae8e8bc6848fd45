"""Code compiled with less effort gives the same numbers, under any transformation."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_ila.jax_tools.compilation import jit_for_setup

X = np.linspace(-2, 2, 6, dtype=np.float32).reshape(2, 3)


@pytest.mark.parametrize("optimise", [False, True])
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.jit,
        jax.vmap,
        jax.pmap,
        lambda f: lambda x: jax.lax.map(f, x),
        lambda f: lambda x: jax.jvp(f, (x,), (x,))[0],
        # No argument is traced here, but a jit is active.
        lambda f: lambda x: jax.jit(lambda: f(x))(),
    ],
    ids=["plain", "jit", "vmap", "pmap", "map", "jvp", "closed over"],
)
def test_a_function_works_alone_and_nested(transform, optimise):
    @jit_for_setup(optimise=optimise)
    def function(x, power):
        return jnp.cumsum(jnp.exp(x) ** power, axis=-1)

    result = transform(lambda x: function(x, 2))(X)
    np.testing.assert_allclose(result, np.cumsum(np.exp(2 * X), axis=-1), rtol=1e-5)


def test_recent_compilations_are_reused_and_old_ones_freed():
    traced = []

    @jit_for_setup(optimise=False)
    def function(x):
        traced.append(x.size - 1)
        return x**2

    def executables_after(sizes):
        for size in sizes:
            np.testing.assert_allclose(function(np.full(size + 1, 3.0)), 9)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    before = executables_after(range(15))
    assert executables_after([*range(15, 30), 29, 28]) <= before
    assert traced == list(range(30))
