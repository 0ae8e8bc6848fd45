"""Which preconditioner to fit. No other module names a kind."""

import contextlib

import jax
import numpy as np

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.geometry.low_rank import MAX_RANK, LowRank
from numpyro_ila.geometry.sparse import RANK, Sparse, Triangle
from numpyro_ila.geometry.sparsity.pattern import NotSparse
from numpyro_ila.geometry.sparsity.survey import read_layout

#: Each kind by the name that users pass and that pickles store.
KINDS = {"dense": Dense, "sparse": Sparse, "low_rank": LowRank}
NAMES = ("auto", *KINDS)
#: "auto" is never dense beyond this dimension, where a refit takes about a second.
AUTO_DENSE_DIM = 1_000
#: Below this price a dense matrix is not worth avoiding. A sparse one must save half of it, which
#: it does with fewer entries by the second factor.
_NEGLIGIBLE_PRICE, _SPARSE_ENTRY = 90_000, 16
#: A fixed preconditioner gets the Hessian's full spectrum up to this dimension.
FULL_SPECTRUM_DIM = 2_000
#: At this dimension each matrix takes 200 MB in float64.
MAX_DENSE_DIM = 5_000
#: The most entries of a sparse factor: in all, and for each coordinate if "auto" is to take it.
#: A solve with 10⁷ takes 30 ms, and with 300 a coordinate as long as some dozens of gradients.
_MAX_FILL, _AUTO_FILL = 10**7, 300
_IDLE_STRETCH = 0.1


def unit_like(old: Preconditioner) -> Preconditioner:
    """L = I in the form of one that was fitted."""
    if isinstance(old, Sparse):
        return Sparse.identity(old.layout, old.stretches.stretch.size)
    if isinstance(old, LowRank):
        return LowRank.diagonal(np.ones(old.scale.size), old.stretch.size)
    assert isinstance(old, Dense)
    return Dense.identity(len(old.factor))


def pruned(fitted: Preconditioner) -> Preconditioner:
    """Without the directions that do too little to be worth their price."""
    if not isinstance(fitted, LowRank):
        return fitted
    kept = np.abs(np.log(fitted.stretch)) > _IDLE_STRETCH
    return fitted._replace(directions=fitted.directions[kept], stretch=fitted.stretch[kept])


def compressed(fitted: Preconditioner) -> Preconditioner | None:
    """A dense matrix as its diagonal and its worst few directions, if that is far cheaper."""
    if not isinstance(fitted, Dense) or fitted.price < _NEGLIGIBLE_PRICE:
        return None
    precisions = np.sum(np.linalg.inv(fitted.factor) ** 2, axis=0)
    scale = (fitted.variances() / precisions) ** 0.25
    directions, stretch, _ = np.linalg.svd(fitted.factor / scale[:, None])
    worst = np.argsort(-np.abs(np.log(stretch)))[:MAX_RANK]
    return LowRank(scale=scale, directions=directions.T[worst], stretch=stretch[worst])


def on_host(stored: Preconditioner) -> Preconditioner:
    """A state's preconditioner, given as NumPy arrays, in the form that NumPy can apply."""
    if not isinstance(stored, Sparse):
        return stored
    return stored._replace(multipliers=Triangle(stored.layout, stored.multipliers))


def _sparse(target: Density | None, dim: int, limit: float) -> Sparse:
    if target is None:
        raise NotSparse("its data are traced, so its Hessian's pattern cannot be known")
    layout, has_low_rank_terms = read_layout(target, dim, int(limit))
    return Sparse.identity(layout, RANK * has_low_rank_terms)


def as_asked(
    kind: str, root: np.ndarray | None, target: Density | None, dim: int
) -> Preconditioner:
    """L = I, in the form that the user named. ``target`` is None if its data are traced."""
    if root is not None and len(root) != dim:
        raise ValueError(
            f"The preconditioner is for {len(root)} parameters, but the target has {dim}. Give "
            "one row for each unconstrained coordinate, with sites in alphabetical order."
        )
    if kind == "fixed":
        is_full = dim <= FULL_SPECTRUM_DIM or (root is not None and root.ndim == 2)
        return Dense.identity(dim) if is_full else LowRank.diagonal(np.ones(dim))
    if kind == "low_rank":
        return LowRank.identity(dim)
    if kind == "dense":
        if dim > MAX_DENSE_DIM:
            raise ValueError(
                f"preconditioner='dense' is limited to {MAX_DENSE_DIM:,} parameters, and the "
                f"target has {dim:,}. Use preconditioner='low_rank' or 'auto'."
            )
        return Dense.identity(dim)
    try:
        return _sparse(target, dim, _MAX_FILL)
    except NotSparse as reason:
        raise ValueError(
            f"preconditioner='sparse' does not suit this target: {reason}. Use 'auto', "
            f"'low_rank', or 'dense' up to {MAX_DENSE_DIM:,} parameters."
        ) from None


def by_price(
    target: Density | None, dim: int, gradient_price: float, is_nearly_white: bool
) -> Preconditioner:
    """L = I, in the cheapest form that can whiten the target.

    A dense matrix always can. A few directions can only if a map has left it ``is_nearly_white``.
    """
    may_be_dense = dim <= AUTO_DENSE_DIM
    if is_nearly_white and dim**2 > _NEGLIGIBLE_PRICE:
        return LowRank.identity(dim)
    if may_be_dense and dim**2 <= gradient_price + _NEGLIGIBLE_PRICE:
        return Dense.identity(dim)
    # On an accelerator, each entry of a sparse solve would launch a kernel of its own.
    if jax.default_backend() == "cpu":
        limit = dim**2 / _SPARSE_ENTRY if may_be_dense else min(_MAX_FILL, _AUTO_FILL * dim)
        with contextlib.suppress(NotSparse):
            return _sparse(target, dim, limit)
    return Dense.identity(dim) if may_be_dense else LowRank.identity(dim)
