"""Which preconditioner to fit. No other module names a kind."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.geometry.sparse import RANK, Sparse
from numpyro_ila.geometry.sparsity.pattern import NotSparse
from numpyro_ila.geometry.sparsity.survey import read_layout
from numpyro_ila.target import Target

#: Each kind by the name that users pass and that pickles store.
KINDS = {"dense": Dense, "sparse": Sparse, "low_rank": LowRank}
NAMES = ("auto", *KINDS)
#: "auto" is dense up to this dimension, where a refit takes about a second.
AUTO_DENSE_DIM = 1_000
#: A fixed preconditioner gets the Hessian's full spectrum up to this dimension.
FULL_SPECTRUM_DIM = 2_000
#: At this dimension each matrix takes 200 MB in float64, and the state holds three.
MAX_DENSE_DIM = 5_000
#: The most entries of a sparse factor: in all, and for each coordinate if "auto" is to take it.
#: A solve with 10⁷ takes 30 ms, and with 300 a coordinate as long as some dozens of gradients.
_MAX_FILL, _AUTO_FILL = 10**7, 300

#: Makes L = I for vectors like its argument, in the form that the search should fit. A pytree.
Unit = Callable[[Array], Preconditioner]


def _diagonal(like: Array) -> LowRank:
    return LowRank.diagonal(jnp.ones_like(like))


def choose(kind: str, root: np.ndarray | None, target: Target, like: Any) -> Unit:
    """Check the user's choice against the dimension, and settle "auto"."""
    dim = like.size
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
        return Partial(Dense.identity if full else _diagonal)
    if kind == "dense" or (kind == "auto" and dim <= AUTO_DENSE_DIM):
        return Partial(Dense.identity)
    # On an accelerator, each entry of a sparse solve would launch a kernel of its own.
    if kind == "sparse" or (kind == "auto" and jax.default_backend() == "cpu"):
        limit = min(_MAX_FILL, _AUTO_FILL * dim) if kind == "auto" else _MAX_FILL
        try:
            layout, has_low_rank_terms = read_layout(target, like, limit)
            return Partial(Sparse.identity, layout, np.zeros(RANK * has_low_rank_terms))
        except NotSparse as reason:
            if kind == "sparse":
                raise ValueError(
                    f"preconditioner='sparse' does not suit this target: {reason}. Use 'auto', "
                    f"'low_rank', or 'dense' up to {MAX_DENSE_DIM:,} parameters."
                ) from None
    return Partial(LowRank.identity)
