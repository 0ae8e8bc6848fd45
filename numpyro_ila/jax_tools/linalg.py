"""Factorisations that take vectorized chains one at a time.

On CPU, a batched LAPACK call blocks a thread of XLA's pool while it waits for the others. Two
such calls at once deadlock a machine with two cores.
"""

import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

# These two read only the lower triangle.
eigh = sequential_vmap(lambda a: jnp.linalg.eigh(a, UPLO="L", symmetrize_input=False))
cholesky = sequential_vmap(lambda a: jnp.linalg.cholesky(a, symmetrize_input=False))
qr = sequential_vmap(lambda a: jnp.linalg.qr(a))
svd = sequential_vmap(lambda a: jnp.linalg.svd(a))
log_abs_det = sequential_vmap(lambda a: jnp.linalg.slogdet(a)[1])
solve_lower = sequential_vmap(lambda a, b: solve_triangular(a, b, lower=True))
