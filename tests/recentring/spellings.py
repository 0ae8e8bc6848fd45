"""One mixed model with correlated intercepts and slopes, written in many ways.

Each spelling takes z, the Cholesky factor of the effects' covariance, the design and each row's
group. It returns the rows' share of the linear predictor.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name


def scaled_then_indexed(z, factor, X, group):
    return (X * (z @ factor.T)[group]).sum(1)


def indexed_then_scaled(z, factor, X, group):
    return (X * (z[group] @ factor.T)).sum(1)


def scaled_design(z, factor, X, group):
    return ((X @ factor) * z[group]).sum(1)


def one_einsum(z, factor, X, group):
    return jnp.einsum("nk,kj,nj->n", X, factor, z[group])


def written_out(z, factor, X, group):
    first, second = z[group, 0], z[group, 1]
    return factor[0, 0] * first + X[:, 1] * (factor[1, 0] * first + factor[1, 1] * second)


def by_indicators(z, factor, X, group):
    return (X * (np.eye(len(z))[group] @ z @ factor.T)).sum(1)


def row_by_row(z, factor, X, group):
    return jax.vmap(lambda x, g: x @ factor @ z[g])(X, group)


def in_a_branch(z, factor, X, group):
    def used():
        return z @ factor.T

    return (X * jax.lax.cond(jnp.ones(3).sum() > 0, used, lambda: 0 * z)[group]).sum(1)


def in_a_loop(z, factor, X, group):
    return (X * jax.lax.map(lambda row: factor @ row, z)[group]).sum(1)


def checkpointed(z, factor, X, group):
    return jax.checkpoint(scaled_then_indexed)(checkpoint_name(z, "z"), factor, X, group)


def by_a_solve(z, factor, X, group):
    return (X * jnp.linalg.solve(jnp.linalg.inv(factor), z.T).T[group]).sum(1)


@jax.custom_jvp
def _same(x):
    return x


_same.defjvp(lambda primals, tangents: (*primals, *tangents))


def with_a_custom_derivative(z, factor, X, group):
    return scaled_then_indexed(_same(z), factor, X, group)


def beside_a_callback(z, factor, X, group):
    jax.debug.callback(lambda _: None, z[0, 0])
    return scaled_then_indexed(z, factor, X, group)


SPELLINGS = (
    scaled_then_indexed,
    indexed_then_scaled,
    scaled_design,
    one_einsum,
    written_out,
    by_indicators,
    row_by_row,
    in_a_branch,
    in_a_loop,
    checkpointed,
    by_a_solve,
    with_a_custom_derivative,
    beside_a_callback,
)
