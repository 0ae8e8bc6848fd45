"""Which preconditioner to fit. No other module names a kind."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.geometry.low_rank import LowRank

#: Each kind by the name that users pass and that pickles store.
KINDS = {"dense": Dense, "low_rank": LowRank}
NAMES = ("auto", *KINDS)
#: "auto" is dense up to this dimension, where a refit takes about a second.
AUTO_DENSE_DIM = 1_000
#: A fixed preconditioner gets the Hessian's full spectrum up to this dimension.
FULL_SPECTRUM_DIM = 2_000
#: At this dimension each matrix takes 200 MB in float64, and the state holds three.
MAX_DENSE_DIM = 5_000

#: Makes L = I for vectors like its argument, in the form that the search should fit. A pytree.
Unit = Callable[[Array], Preconditioner]


def _diagonal(like: Array) -> LowRank:
    return LowRank.diagonal(jnp.ones_like(like))


def choose(kind: str, root: np.ndarray | None, dim: int) -> Unit:
    """Check the user's choice against the dimension, and settle "auto"."""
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
        full = dim <= FULL_SPECTRUM_DIM or np.ndim(root) == 2
        return Partial(Dense.identity if full else _diagonal)
    if kind == "dense" or (kind == "auto" and dim <= AUTO_DENSE_DIM):
        return Partial(Dense.identity)
    return Partial(LowRank.identity)
