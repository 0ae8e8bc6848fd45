"""Linear algebra on many small matrices at once. The matrices lie along the last axis.

Batched LAPACK is not used: on a CPU, two such calls at once can wait for each other for ever.
Results stand behind barriers, since XLA would otherwise compute them again for each entry that
reads them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

#: Sums of up to so many products are written out. A call to BLAS or LAPACK would take longer.
WRITTEN_OUT = 6
#: Up to so many rows are handled one by one, which runs fastest. More are handled together, so that
#: the compile time does not grow with their number.
_UNROLLED_ROWS = 2
_LEAST_PIVOT = 1e-30


def _product(a: Array, b: Array) -> Array:
    rows, terms, count = a.shape
    is_small = count > 1 and rows * b.shape[1] <= WRITTEN_OUT
    if terms <= WRITTEN_OUT * (2 if is_small else 1):
        products = (a[:, k, None] * b[k] for k in range(terms))
        zeros = jnp.zeros((rows, b.shape[1], count), a.dtype)
        return jax.lax.optimization_barrier(sum(products, zeros))
    if b.shape[-1] == 1 and rows <= _UNROLLED_ROWS:
        return jnp.stack([b[..., 0].T @ row for row in a])
    if b.shape[-1] == 1:
        return (b[..., 0].T @ _side_by_side(a)).reshape(b.shape[1], rows, count).swapaxes(0, 1)
    return jnp.einsum("ikn,kjn->ijn", a, b)


def _side_by_side(a: Array) -> Array:
    """Join the matrices' transposes into one wide matrix, which BLAS multiplies fastest."""
    return a.swapaxes(0, 1).reshape(a.shape[1], a.shape[0] * a.shape[2])


def _summed_product(a: Array, b: Array) -> Array:
    if len(a) <= _UNROLLED_ROWS:
        return jnp.asarray(sum(x @ y.T for x, y in zip(a, b, strict=True)))[..., None]
    return (_side_by_side(a) @ _side_by_side(b).T)[..., None]


@jax.custom_vjp
def summed_gram(a: Array) -> Array:
    """Return the sum of aᵀ a over all the matrices, as a batch of one."""
    return _summed_product(a, a)


summed_gram.defvjp(
    lambda a: (_summed_product(a, a), a),
    lambda a, cotangent: (_product(a, cotangent + cotangent.swapaxes(0, 1)),),
)


@jax.custom_vjp
def product(a: Array, b: Array) -> Array:
    """Multiply each matrix of ``a`` by its matrix of ``b``, or by the only one.

    It has its own derivative, because autodiff's sums over short axes take ten times as long.
    """
    return _product(a, b)


def _product_backwards(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    a, b = factors
    by_a = _product(cotangent, b.swapaxes(0, 1))
    if b.shape[-1] < a.shape[-1]:
        return by_a, _summed_product(a, cotangent)
    return by_a, _product(a.swapaxes(0, 1), cotangent)


product.defvjp(lambda a, b: (_product(a, b), (a, b)), _product_backwards)


def positive_pivot(pivot: Array, diagonal: Array) -> Array:
    """Take a pivot by its size, and no smaller than the rounding error of its diagonal entry."""
    least = 4 * jnp.finfo(pivot.dtype).eps * jnp.abs(diagonal) + _LEAST_PIVOT
    return jnp.maximum(jnp.abs(pivot), jax.lax.stop_gradient(least))


def uses_lapack(group_size: int, count: int) -> bool:
    return count == 1 and group_size > WRITTEN_OUT


def _by_lapack(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    """If the matrix is not positive definite, only its diagonal is factorised."""
    lift = 4 * jnp.finfo(matrix.dtype).eps * jnp.diag(jnp.diagonal(matrix))
    lower = jax.lax.linalg.cholesky(matrix + lift)
    fallback = jnp.diag(positive_pivot(jnp.diagonal(matrix), diagonal) ** 0.5)
    lower = jnp.where(jnp.isnan(lower[-1, -1]), fallback, lower)
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True), lower.T


def _by_elimination(matrices: Array, diagonals: Array) -> tuple[Array, Array]:
    """The row operations that turn H into R turn the identity beside it into R⁻ᵀ."""
    group_size = len(matrices)
    identity = np.eye(group_size, dtype=matrices.dtype)[..., None]
    row_numbers = np.arange(group_size)[:, None, None]

    def eliminate(i: Array | int, both: Array) -> Array:
        row = both[i] * jax.lax.rsqrt(positive_pivot(both[i, i], diagonals[i]))
        reduced = both - (row_numbers > i) * row[:group_size, None] * row
        return jnp.where(row_numbers == i, row, reduced)

    both = jnp.hstack([matrices, jnp.broadcast_to(identity, matrices.shape)])
    if group_size <= _UNROLLED_ROWS:
        for i in range(group_size):
            both = eliminate(i, both)
    else:
        both = jax.lax.fori_loop(0, group_size, eliminate, both)
    upper, inverse = jnp.split(both, 2, axis=1)
    # A pivot that was raised is right only in the inverse.
    above = np.triu(np.ones_like(identity[..., 0]), 1)[..., None]
    return inverse, above * upper + identity / jnp.sum(identity * inverse, axis=1, keepdims=True)


@jax.custom_vjp
def inverse_factor(matrices: Array, diagonals: Array) -> tuple[Array, Array]:
    """Factorise each H as Rᵀ R, and return R⁻ᵀ and R. Only the first can be differentiated.

    Every pivot is made positive, so R is invertible whatever H is. ``diagonals`` are those of H
    before any Schur complement was subtracted, which tell how accurate a pivot can be.
    """
    if uses_lapack(len(matrices), matrices.shape[-1]):
        inverse, upper = _by_lapack(matrices[..., 0], diagonals[..., 0])
        return inverse[..., None], upper[..., None]
    return jax.lax.optimization_barrier(_by_elimination(matrices, diagonals))


def _inverse_factor_forwards(
    matrices: Array, diagonals: Array
) -> tuple[tuple[Array, Array], Array]:
    found = inverse_factor(matrices, diagonals)
    return found, found[0]


def _inverse_factor_backwards(
    inverse: Array, cotangents: tuple[Array, Array]
) -> tuple[Array, None]:
    """With W = R⁻ᵀ, dW = -Φ(W dH Wᵀ) W, where Φ keeps the lower triangle and half the diagonal."""
    group_size = len(inverse)
    halved = (np.tri(group_size) - np.eye(group_size) / 2).astype(inverse.dtype)[..., None]
    transposed = inverse.swapaxes(0, 1)
    middle = halved * _product(cotangents[0], transposed)
    return _product(_product(transposed, middle + middle.swapaxes(0, 1)), inverse) / -2, None


inverse_factor.defvjp(_inverse_factor_forwards, _inverse_factor_backwards)
