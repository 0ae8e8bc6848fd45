"""Which preconditioner to fit. No other module names a kind."""

from typing import Any

import jax
import numpy as np
from scipy import sparse

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.geometry.sparse import RANK, Sparse, Triangle
from numpyro_ila.geometry.sparsity.pattern import NotSparse
from numpyro_ila.geometry.sparsity.survey import read_layout

#: Each kind by the name that users pass and that pickles store.
KINDS = {"dense": Dense, "sparse": Sparse, "low_rank": LowRank}
NAMES = ("auto", *KINDS)
#: "auto" is dense up to this dimension, where a refit takes about a second.
AUTO_DENSE_DIM = 1_000
#: A fixed preconditioner gets the Hessian's full spectrum up to this dimension.
FULL_SPECTRUM_DIM = 2_000
#: At this dimension each matrix takes 200 MB in float64.
MAX_DENSE_DIM = 5_000
#: The most entries of a sparse factor: in all, and for each coordinate if "auto" is to take it.
#: A solve with 10⁷ takes 30 ms, and with 300 a coordinate as long as some dozens of gradients.
_MAX_FILL, _AUTO_FILL = 10**7, 300


def unit_like(old: Preconditioner) -> Preconditioner:
    """L = I in the form of one that was fitted."""
    if isinstance(old, Sparse):
        return Sparse.identity(old.layout, old.stretches.stretch.size)
    if isinstance(old, LowRank):
        return LowRank.diagonal(np.ones(old.scale.size), old.stretch.size)
    assert isinstance(old, Dense)
    return Dense.identity(len(old.factor))


def on_host(stored: Preconditioner) -> Preconditioner:
    """A state's preconditioner, given as NumPy arrays, in the form that NumPy can apply."""
    if not isinstance(stored, Sparse):
        return stored
    return stored._replace(multipliers=Triangle(stored.layout, stored.multipliers))


def known_pattern(unit: Preconditioner) -> Any:
    """The whole Hessian's pattern, if the preconditioner holds it."""
    if not isinstance(unit, Sparse) or unit.has_low_rank_terms:
        return None
    half = sparse.csr_array((np.ones(unit.layout.measured.shape[1]), tuple(unit.layout.measured)))
    return half + half.T


def choose(kind: str, root: np.ndarray | None, target: Density | None, dim: int) -> Preconditioner:
    """L = I, in the form that the search should fit. ``target`` is None if its data are traced."""
    if root is not None and len(root) != dim:
        raise ValueError(
            f"The preconditioner is for {len(root)} parameters, but the target has {dim}. Give "
            "one row for each unconstrained coordinate, with sites in alphabetical order."
        )
    if kind == "dense" and dim > MAX_DENSE_DIM:
        raise ValueError(
            f"preconditioner='dense' is limited to {MAX_DENSE_DIM:,} parameters, and the target "
            f"has {dim:,}. Use preconditioner='low_rank' or 'auto'."
        )
    if kind == "fixed":
        full = dim <= FULL_SPECTRUM_DIM or (root is not None and root.ndim == 2)
        return Dense.identity(dim) if full else LowRank.diagonal(np.ones(dim))
    if kind == "dense" or (kind == "auto" and dim <= AUTO_DENSE_DIM):
        return Dense.identity(dim)
    # On an accelerator, each entry of a sparse solve would launch a kernel of its own.
    if kind == "sparse" or (kind == "auto" and jax.default_backend() == "cpu"):
        limit = min(_MAX_FILL, _AUTO_FILL * dim) if kind == "auto" else _MAX_FILL
        try:
            if target is None:
                raise NotSparse("its data are traced, so its Hessian's pattern cannot be known")
            layout, has_low_rank_terms = read_layout(target, dim, limit)
            return Sparse.identity(layout, RANK * has_low_rank_terms)
        except NotSparse as reason:
            if kind == "sparse":
                raise ValueError(
                    f"preconditioner='sparse' does not suit this target: {reason}. Use 'auto', "
                    f"'low_rank', or 'dense' up to {MAX_DENSE_DIM:,} parameters."
                ) from None
    return LowRank.identity(dim)
