"""Chooses the kind of preconditioner: dense, sparse or low rank."""

import jax
import numpy as np

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.geometry.low_rank import MAX_RANK, LowRank
from numpyro_ila.geometry.sparse import RANK, Sparse
from numpyro_ila.geometry.sparsity.pattern import NotSparse
from numpyro_ila.geometry.sparsity.survey import read_layout
from numpyro_ila.geometry.sparsity.triangle import Triangle

#: Each kind by the name that users pass and that pickles store.
KINDS = {"dense": Dense, "sparse": Sparse, "low_rank": LowRank}
NAMES = ("auto", *KINDS)
#: "auto" is never dense beyond this dimension, where a refit takes about a second.
AUTO_DENSE_DIM = 1_000
#: A dense matrix that costs less than this is always taken. An entry of a sparse factor costs
#: ``_SPARSE_ENTRY`` times one of a dense matrix.
_NEGLIGIBLE_COST, _SPARSE_ENTRY = 90_000, 16
#: A fixed preconditioner gets the Hessian's full spectrum up to this dimension.
FULL_SPECTRUM_DIM = 2_000
#: At this dimension each matrix takes 200 MB in float64.
MAX_DENSE_DIM = 5_000
#: The most entries of a sparse factor: in all, and for each coordinate if "auto" is to take it.
#: A solve with 10⁷ takes 30 ms, and with 300 a coordinate as long as some dozens of gradients.
_MAX_FILL, _AUTO_FILL = 10**7, 300


def identity_like(old: Preconditioner) -> Preconditioner:
    """Return the identity preconditioner of the same kind and shape as ``old``."""
    if isinstance(old, Sparse):
        return Sparse.identity(old.layout, old.stretches.stretch.size)
    if isinstance(old, LowRank):
        return LowRank.diagonal(np.ones(old.scale.size), old.stretch.size)
    assert isinstance(old, Dense)
    return Dense.identity(len(old.factor))


def can_hold_low_rank(like: Preconditioner) -> bool:
    return isinstance(like, Dense | LowRank)


def converted(found: LowRank, like: Preconditioner) -> Preconditioner:
    """Express a low-rank preconditioner in the kind and shape of ``like``, as nearly as fits."""
    if isinstance(like, Dense):
        return Dense(found.push(np.eye(found.scale.size)).T)
    assert isinstance(like, LowRank)
    rank = like.stretch.size
    # Any orthonormal directions will do as padding, since they are not stretched.
    spare = np.random.default_rng(0).standard_normal((rank, found.scale.size))
    directions = np.linalg.qr(np.vstack([found.directions, spare])[:rank].T)[0].T
    stretch = np.append(found.stretch, np.ones(rank))[:rank]
    return found._replace(directions=directions, stretch=stretch)


def compressed(fitted: Preconditioner) -> Preconditioner | None:
    """Approximate a dense preconditioner by a low-rank one, or return None if that saves little."""
    if not isinstance(fitted, Dense) or fitted.cost < _NEGLIGIBLE_COST:
        return None
    precisions = np.sum(np.linalg.inv(fitted.factor) ** 2, axis=0)
    scale = (fitted.variances() / precisions) ** 0.25
    directions, stretch, _ = np.linalg.svd(fitted.factor / scale[:, None])
    worst = np.argsort(-np.abs(np.log(stretch)))[:MAX_RANK]
    return LowRank(scale=scale, directions=directions.T[worst], stretch=stretch[worst])


def on_host(stored: Preconditioner) -> Preconditioner:
    """Prepare a preconditioner from a state for use in NumPy."""
    if not isinstance(stored, Sparse):
        return stored
    return stored._replace(multipliers=Triangle(stored.layout, stored.multipliers))


def _sparse(target: Density | None, dim: int, limit: float) -> Sparse:
    if target is None:
        raise NotSparse("its data are traced, so its Hessian's pattern cannot be known")
    layout, has_low_rank_terms = read_layout(target, dim, int(limit))
    return Sparse.identity(layout, RANK * has_low_rank_terms)


def as_asked(
    kind: str, fixed_factor: np.ndarray | None, target: Density | None, dim: int
) -> Preconditioner:
    """Return the identity preconditioner of the kind that the user named.

    :param fixed_factor: the Cholesky factor of a preconditioner that the user gave, if any.
    :param target: the target, or None if its data are traced.
    """
    if fixed_factor is not None and len(fixed_factor) != dim:
        raise ValueError(
            f"The preconditioner is for {len(fixed_factor)} parameters, but the target has "
            f"{dim}. Give "
            "one row for each unconstrained coordinate, with sites in alphabetical order."
        )
    if kind == "fixed":
        is_full = dim <= FULL_SPECTRUM_DIM or (fixed_factor is not None and fixed_factor.ndim == 2)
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


def _sparse_if_cheap(target: Density | None, dim: int) -> Sparse | None:
    # On an accelerator, each entry of a sparse solve would launch a kernel of its own.
    if jax.default_backend() != "cpu":
        return None
    limit = dim**2 / _SPARSE_ENTRY if dim <= AUTO_DENSE_DIM else min(_MAX_FILL, _AUTO_FILL * dim)
    try:
        return _sparse(target, dim, limit)
    except NotSparse:
        return None


def for_mapped(target: Density | None, dim: int, rank: int | None) -> Preconditioner:
    """Return L = I for a target under a map.

    :param rank: the number of directions that the map leaves to correct. None if it leaves crossed
        factors. With few rows a group, those are strongly coupled, and have a sparse Hessian.
    """
    if dim**2 <= _NEGLIGIBLE_COST:
        return Dense.identity(dim)
    if rank is None:
        return _sparse_if_cheap(target, dim) or LowRank.identity(dim)
    return LowRank.diagonal(np.ones(dim), min(rank, MAX_RANK))


def by_cost(target: Density | None, dim: int) -> Preconditioner:
    """Return L = I, of the cheapest kind that can whiten the target.

    Sparse comes before a large dense matrix, whose entries a pilot has too few draws to estimate.
    """
    if dim**2 <= _NEGLIGIBLE_COST:
        return Dense.identity(dim)
    if (found := _sparse_if_cheap(target, dim)) is not None:
        return found
    return Dense.identity(dim) if dim <= AUTO_DENSE_DIM else LowRank.identity(dim)
