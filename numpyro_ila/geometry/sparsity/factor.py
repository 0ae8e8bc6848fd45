"""The sparse factorisation H = M D Mᵀ.

SciPy's SuperLU gives the ordering and the numbers. Indices are the coordinates' own, so that
solving with M needs no permutation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import spilu, splu

from numpyro_ila.geometry.interface import FLATTEST
from numpyro_ila.geometry.sparsity.pattern import NotSparse, Pattern

SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True, "Equil": False}}
#: Added in turn to the unit diagonal of a Hessian that is not positive definite.
_SHIFTS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1, 10, 1e3)
#: A Hessian that needs no more than this shift is within its error of being positive.
_HARMLESS_SHIFT = 1e-4
#: A dense matrix is applied so many times as fast as a sparse one, for each entry.
_DENSE_SPEED, _MAX_TAIL = 30, 3000


class Layout(NamedTuple):
    """The sparsity pattern of a Hessian and of its factor, which stays fixed for a fit."""

    #: Coordinates of one colour share no sparse row, so one probe measures all their columns.
    colours: Any
    #: One entry for each colour, which gives their number a shape.
    palette: Any
    dense: Any
    #: Each coordinate's place in the order of elimination.
    places: Any
    #: The rows and columns of one triangle of H, the diagonal first. Dense ones are columns.
    measured: Any
    #: The rows and columns of M below its diagonal, in an order that a forward solve can follow.
    #: The dense rows are not among them, since a matrix product is quicker.
    filled: Any
    #: The indices of the dense rows, in the order of elimination.
    border: Any
    #: The last of the sparse rows, in that order. The factor fills in among them, as it does for
    #: crossed factors, so their block is a dense matrix too, and is not in ``filled``.
    tail: Any


class Decomposition(NamedTuple):
    """The numbers of a factorisation, in the pattern of a :class:`Layout`."""

    #: M's entries at ``Layout.filled``.
    multipliers: Any
    #: Solving with the dense rows adds this matrix, times the solution so far, to them.
    border: Any
    #: The inverse of M's block for ``Layout.tail``.
    tail: Any
    #: D to the power -½.
    scale: Any


def colour_columns(pattern: Pattern) -> np.ndarray:
    """Colour the columns greedily, so that no two of one colour share a sparse row."""
    conflicts = sparse.csr_array(pattern.matrix @ pattern.matrix)
    starts, others = conflicts.indptr.tolist(), conflicts.indices.tolist()
    colours = [-1] * len(pattern.dense)
    for column in range(len(colours)):
        taken = {colours[other] for other in others[starts[column] : starts[column + 1]]}
        colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
    return np.where(pattern.dense, max(colours) + np.cumsum(pattern.dense), colours)


def _order(pattern: Pattern) -> np.ndarray:
    """Order the rows by minimum degree, with the dense rows last."""
    dominant = pattern.matrix + sparse.diags_array(2 * pattern.matrix.sum(0))
    lu = spilu(dominant.tocsc(), 0.9, 1, permc_spec="MMD_AT_PLUS_A", **SYMMETRIC)
    return np.lexsort((lu.perm_c, pattern.dense))


def _fill(lower: sparse.csr_array, taken: int, limit: int) -> np.ndarray:
    """List the entries of the factor, column by column, by climbing the elimination tree.

    SuperLU could find them too, but cannot be stopped when they turn out to be too many.
    """
    starts, entries, dim = lower.indptr.tolist(), lower.indices.tolist(), lower.shape[0]
    parent, visited, counts = [-1] * dim, [-1] * dim, []
    columns: list[int] = []
    for row in range(dim):
        visited[row], before = row, len(columns)
        for column in entries[starts[row] : starts[row + 1]]:
            while visited[column] != row:
                visited[column] = row
                columns.append(column)
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        counts.append(len(columns) - before)
        if taken + len(columns) > limit:
            raise NotSparse(f"the factor of its Hessian would have over {limit:,} entries")
    found = np.stack([np.repeat(np.arange(dim), counts), np.array(columns, int)])
    return found[:, np.argsort(found[1], kind="stable")]


def _tail_size(columns: np.ndarray, count: int) -> int:
    """Choose how many last rows to hold densely, given the column of each entry of the factor."""
    entries = np.cumsum(np.bincount(columns, minlength=count)[::-1])[:_MAX_TAIL]
    saving = entries - np.arange(1, entries.size + 1) ** 2 / _DENSE_SPEED
    best = int(np.argmax(np.append(0, saving)))
    return best if best > _DENSE_SPEED else 0


def plan(pattern: Pattern, limit: int) -> Layout:
    """Lay out the factor of a pattern. Raise ``NotSparse`` if it has over ``limit`` entries."""
    dim, order = len(pattern.dense), _order(pattern)
    places, first_dense = np.argsort(order), dim - pattern.dense.sum()
    dense_rows = sparse.csr_array(np.ones((dim - first_dense, dim)))
    ordered = sparse.vstack([pattern.matrix[order[:first_dense]][:, order], dense_rows])
    lower = sparse.tril(ordered, -1, format="csr")
    filled = _fill(lower[:first_dense], dense_rows.nnz // _DENSE_SPEED, limit)
    first_tail = first_dense - _tail_size(filled[1], first_dense)
    filled = order[filled[:, filled[1] < first_tail]]
    colours = colour_columns(pattern)
    measured = np.hstack([np.tile(np.arange(dim), (2, 1)), order[np.stack(lower.nonzero())[::-1]]])
    integers = (np.asarray(x, np.int32) for x in (colours, np.unique(colours)))
    last = order[first_dense:], order[first_tail:first_dense]
    indices = (np.asarray(x, np.int32) for x in (places, measured, filled, *last))
    return Layout._make((*integers, pattern.dense, *indices))


def factorise(layout: Layout, entries: np.ndarray, partial: bool) -> tuple[Decomposition, bool]:
    """Factorise a Hessian. Also return whether it was positive definite.

    A dense row's pivot is replaced by its absolute value. Among the sparse rows a negative pivot
    would spoil all later ones, so there the diagonal is raised instead.

    :param partial: whether low-rank terms were left out, so that the entries may well be singular.
    """
    dense, places, measured, filled, border, tail = layout[2:]
    dim = len(places)
    units = np.maximum(np.abs(entries[:dim]), FLATTEST**3) ** -0.5
    values = entries * units[measured[0]] * units[measured[1]]
    half = sparse.csc_array((values[dim:], tuple(places[measured[:, dim:]])), (dim, dim))
    for shift in _SHIFTS[2 * partial :]:
        matrix = half + half.T + (1 + shift) * sparse.eye_array(dim)
        try:
            lu = splu(matrix.tocsc(), "NATURAL", **SYMMETRIC)
        except RuntimeError:  # A pivot is exactly zero.
            continue
        final = lu.perm_c[places]
        pivots = lu.U.diagonal()[final]
        if np.array_equal(lu.perm_r, lu.perm_c) and np.all(pivots[~dense] > 0):
            break
    else:
        diagonal = Decomposition(
            multipliers=np.zeros(filled.shape[1]),
            border=np.zeros((border.size, dim)),
            tail=np.eye(tail.size),
            scale=units,
        )
        return diagonal, False
    lower = sparse.csr_array(lu.L)[final][:, final]
    lower = sparse.csr_array(sparse.diags_array(1 / units) @ lower @ sparse.diags_array(units))
    multipliers = lower[filled[0], filled[1]] if filled.size else np.zeros(0)
    rows = lower[border].toarray()
    rows = np.linalg.solve(rows[:, border], (np.arange(dim) == border[:, None]) - rows)
    judged = pivots[~dense] if partial else pivots
    scale = units * np.maximum(np.abs(pivots), FLATTEST**2) ** -0.5
    positive = (
        shift <= _HARMLESS_SHIFT
        and min(judged.min(initial=1), values[:dim].min()) > -_HARMLESS_SHIFT
    )
    inverse = (
        solve_triangular(lower[tail][:, tail].toarray(), np.eye(tail.size), lower=True)
        if tail.size
        else np.eye(0)
    )
    factor = Decomposition(multipliers=multipliers, border=rows, tail=inverse, scale=scale)
    return factor, bool(positive)
