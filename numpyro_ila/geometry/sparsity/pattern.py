"""Find the non-zero entries of a Hessian, by group testing on the gradient.

Each row keeps a list of blocks of columns that it may read. Blocks are halved and dealt into random
groups, and a row drops those in the groups that leave it unmoved. That takes a number of gradients
logarithmic in d.

The library asdex 0.5.1 reads a pattern from the jaxpr in about the same time, but needs numba and
JAX 0.9. On a BYM2 model it finds 3.7 million entries, where 42,000 remain after decoupling.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from numpyro_ila.geometry.sparsity.probing import Responds

#: The least and greatest number of groups. Rows may read about a quarter as many columns.
_GROUPS = (16, 256)
#: Rows that read more are dense, and each costs a full column of the factor.
MAX_DENSE = 128
#: A row is too full for a number of groups if it reads more than this share of them.
_FULL = 0.35
#: Once the blocks are single columns, some are still there by chance. The search ends after so
#: many rounds in a row that drop none. One false entry would join distant parts of a series.
_CONFIRMATIONS = 4


class NotSparse(ValueError):
    """The Hessian is not sparse enough to be worth factorising. The message says why."""


class Pattern(NamedTuple):
    #: Symmetric, with its diagonal, and with nothing else in the dense rows and columns.
    matrix: sparse.csr_array
    dense: np.ndarray


def _responses(responds: Responds, groups: np.ndarray, count: int) -> np.ndarray:
    return responds(groups == np.arange(count)[:, None])


def _choose_groups(
    responds: Responds, dim: int, rng: np.random.Generator
) -> tuple[int, np.ndarray]:
    """Choose the fewest groups that leave only a few rows too full. Also return those rows."""
    count, dense = _GROUPS[0], np.zeros(dim, bool)
    while count <= _GROUPS[1]:
        groups = np.where(dense, -1, rng.integers(count, size=dim))
        shares = _responses(responds, groups, count).mean(0)
        if (shares == 1).mean() > 0.5 and count > 2 * _GROUPS[0]:
            break
        full = dense | (shares > _FULL)
        # A row that is full but not saturated is better served by more groups.
        if full.sum() <= MAX_DENSE and (count == _GROUPS[1] or np.all(shares[full] > 0.9)):
            return count, full
        saturated = shares == 1
        count, dense = 2 * count, saturated & (saturated.sum() <= MAX_DENSE)
    raise NotSparse(f"more than {MAX_DENSE} rows of its Hessian have a hundred entries or more")


def find_pattern(responds: Responds, dim: int) -> Pattern:
    """Find the Hessian's sparsity pattern, or raise :class:`NotSparse`."""
    rng = np.random.default_rng(0)
    count, dense = _choose_groups(responds, dim, rng)
    rows: np.ndarray = np.flatnonzero(~dense)
    blocks: np.ndarray = np.zeros_like(rows)
    depth = (dim - 1).bit_length()
    low_bits, confirmed = depth, 0
    while low_bits or confirmed < _CONFIRMATIONS:
        if low_bits:
            rows, blocks = np.repeat(rows, 2), (2 * blocks[:, None] + [0, 1]).ravel()
            low_bits -= 1
        dealt = rng.permutation(1 << (depth - low_bits)) % count
        groups = np.where(dense, -1, dealt[np.arange(dim) >> low_bits])
        keep = _responses(responds, groups, count)[dealt[blocks], rows] & (blocks << low_bits < dim)
        rows, blocks = rows[keep], blocks[keep]
        confirmed = confirmed + 1 if keep.all() and not low_bits else 0
        if rows.size > _GROUPS[1] * dim:
            raise NotSparse("its Hessian has hundreds of entries a row")
    found = sparse.csr_array((np.ones(rows.size), (rows, blocks)), (dim, dim))
    found = found + found.T
    # A scale that multiplies a held sum shows as a full column only.
    dense |= np.diff(found.indptr) > _GROUPS[1]
    if dense.sum() > MAX_DENSE:
        raise NotSparse(f"more than {MAX_DENSE} rows of its Hessian are dense")
    others = sparse.diags_array(1.0 * ~dense)
    matrix = sparse.csr_array(others @ found @ others + sparse.eye_array(dim))
    matrix.eliminate_zeros()
    return Pattern(matrix, dense)
