"""Hessians and their products, from differences of gradients, in NumPy.

Second derivatives are missing for some models that NUTS handles (``odeint``, ``custom_vjp``)
and wrong for others (``betaln``). Differences always exist, and need the memory of one gradient.
Callers work in coordinates where the posterior's scale is near 1, and repeat until it is.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.interface import FLATTEST, Density
from numpyro_ila.target import Point

LinearMap = Callable[[np.ndarray], np.ndarray]

#: Vectors are handled in blocks of about this many numbers.
_BLOCK = 2**19
#: Row norms from this many random probes are within about 12%.
NUM_PROBES = 32
#: The rounds that equilibrate a Hessian. More than the least are for predictors in large units.
_EQUILIBRATIONS = 3, 10
#: A difference that runs up an exponential overrates a curvature without bound, so it is capped.
_STEEPEST = 1e8


def blocks(count: int, dim: int) -> list[slice]:
    size = max(_BLOCK // dim, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def least_spacing(target: Density) -> float:
    """Return the shortest finite difference, in sds, that rounding allows."""
    return 0.01 if target.dtype == np.float64 else 0.05


def signs(rng: Generator, *shape: int) -> np.ndarray:
    return 2.0 * rng.integers(2, size=shape) - 1


def hessian_product(
    target: Callable[[np.ndarray], Point],
    x: np.ndarray,
    push: LinearMap,
    pull: LinearMap,
    spacing: float,
) -> LinearMap:
    """Return the function v → Lᵀ H(x) L v, given ``push`` for L and ``pull`` for Lᵀ.

    It takes central differences of the gradient, ``spacing`` to each side.
    """

    def product(v: np.ndarray) -> np.ndarray:
        step = spacing / np.abs(v).max(-1, keepdims=True)
        offset = push(step * v)
        ends = target(np.stack([x + offset, x - offset])).grad
        result = pull(ends[0] - ends[1]) / (2 * step)
        # An overflow means that this direction is far too long. Callers shorten a direction by the
        # size of its curvature, and distrust a negative one.
        return np.where(np.abs(result).max(-1, keepdims=True) < 1e150, result, -1e4 * v)

    return product


def dense_matrix(product: LinearMap, dim: int) -> np.ndarray:
    """Build the symmetric matrix of a linear function, one column at a time."""
    a = np.vstack([product(np.eye(b.stop - b.start, dim, b.start)) for b in blocks(dim, dim)])
    # However short a difference is, a kink in it changes the gradient in every direction. So of
    # two entries that disagree, the larger is not a curvature.
    smaller = np.where(np.abs(a) < np.abs(a.T), a, a.T)
    return np.where(np.abs(a - a.T) > np.abs(a + a.T) / 2, smaller, (a + a.T) / 2)


def entries(
    target: Callable[[np.ndarray], Point],
    x: np.ndarray,
    offsets: np.ndarray,
    colours: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    dtype: np.dtype,
) -> np.ndarray:
    """Measure entries of a sparse Hessian at x.

    Columns of one colour have no row in common, so one pair of gradients measures them all.
    """
    # Dividing by the offsets as rounded keeps the digits that a smooth field's factor needs.
    ends = np.stack([x + offsets, x - offsets]).astype(dtype).astype(float)[:, None]
    palette, changes = np.arange(colours.max() + 1)[:, None], []
    for block in blocks(len(palette), x.size):
        grads = target(np.where(colours == palette[block], ends, x)).grad
        changes.append(grads[0] - grads[1])
    return np.vstack(changes)[colours[columns], rows] / (ends[0, 0] - ends[1, 0])[columns]


def row_norms(product: LinearMap, dim: int, rng: Generator, num_probes: int) -> np.ndarray:
    """Estimate the norm of each row. Exact for a diagonal matrix, and never negative."""
    images = (product(signs(rng, b.stop - b.start, dim)) for b in blocks(num_probes, dim))
    return np.sqrt(sum(np.sum(image**2, 0) for image in images) / num_probes)


def conditional_sds(
    target: Callable[[np.ndarray], Point], x: np.ndarray, rng: Generator
) -> np.ndarray:
    """Estimate each coordinate's sd given all others, by equilibrating the Hessian's rows."""
    sds = np.ones(x.size)
    least, most = _EQUILIBRATIONS
    for number in range(1, most + 1):
        product = hessian_product(target, x, sds.__mul__, sds.__mul__, 0.1)
        change = np.clip(row_norms(product, x.size, rng, 4), FLATTEST**0.5, _STEEPEST) ** -0.5
        sds = sds * change
        if number >= least and change.min() > 0.1:
            break
    return sds


def lanczos(
    product: LinearMap, dim: int, rng: Generator, num_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate extreme eigenvalues by Lanczos iteration.

    Return them ascending, with row vectors.
    """
    basis, projected, v = np.zeros((num_steps, dim)), np.zeros((num_steps,) * 2), np.zeros(dim)
    for i in range(num_steps):
        # The noise restarts the iteration where the Krylov space closes, as it does for H = I.
        v = v / max(np.abs(v).max(), 1e-30) + 1e-5 * rng.standard_normal(dim)
        for _ in range(2):
            v = v - (basis[:i] @ v) @ basis[:i]
        basis[i] = v / np.linalg.norm(v)
        v = product(basis[i])
        projected[i, : i + 1] = basis[: i + 1] @ v
    values, vectors = np.linalg.eigh(projected)
    return values, vectors.T @ basis
