"""Reads the pattern of a sparse precision by probing, and builds the map's index arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from numpyro_ila.geometry.sparsity.factor import colour_columns
from numpyro_ila.geometry.sparsity.pattern import NotSparse, Pattern, find_pattern
from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.recentring.selection import Selection
from numpyro_ila.recentring.sparse.frontal import Schedule
from numpyro_ila.recentring.sparse.ordering import order_variables

#: The largest front. A gradient then takes some hundreds of times as long as the model's.
_MAX_FRONT = 96
#: Without a recursion, the front may exceed a row's entries by this many. That of a map of areas
#: grows further, and there the preconditioner does the same job for less.
_MAX_FILL = 24
#: An array is part of the series if it has at least this share of the longest one's entries.
_LONG = 0.25

#: Given rows of masks over the variables, says which entries of the gradient and of the states'
#: rules change when those variables move.
Responds = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Layout(NamedTuple):
    """The integer arrays of a map."""

    #: From all variables to those that are eliminated, in their order.
    variables: Selection
    schedule: Schedule
    #: Variables of one colour share no sparse row, so one product gives all their columns.
    colours: AnyArray
    #: From those products, followed by the value at the centre, to each variable's row.
    entries: Selection


def _with_dense_rows(pattern: Pattern, arrays: np.ndarray) -> Pattern:
    """Also count as dense some variables of short arrays, which is then the cheaper treatment.

    An intervention's coefficient has more neighbours than its array has entries. A month's effect
    may have fewer, but they are spread over the whole series.
    """
    sizes, dense = np.bincount(arrays), pattern.dense.copy()
    is_long = sizes >= _LONG * sizes[arrays].max()
    for variable in np.flatnonzero(~is_long[arrays]):
        others = pattern.matrix.indices[slice(*pattern.matrix.indptr[variable : variable + 2])]
        dense[variable] |= others.size > sizes[arrays[variable]]
        for array in np.unique(arrays[others][is_long[arrays[others]]]):
            dense[variable] |= np.ptp(others[arrays[others] == array]) > sizes[array] / 2
    others = sparse.diags_array(1.0 * ~dense)
    matrix = sparse.csr_array(others @ pattern.matrix @ others + sparse.eye_array(dense.size))
    matrix.eliminate_zeros()
    return Pattern(matrix=matrix, dense=dense)


def _entries(
    pattern: Pattern, order: np.ndarray, slots: np.ndarray, colours: np.ndarray
) -> np.ndarray:
    """Return for each variable and slot the colour that holds its entry, or -1."""
    places = np.argsort(order)
    found = np.full((order.size, slots.max() + 2), -1)
    rows, columns = pattern.matrix.nonzero()
    is_later = places[columns] >= places[rows]
    found[places[rows[is_later]], slots[columns[is_later]]] = colours[columns[is_later]]
    for column in np.flatnonzero(pattern.dense):
        found[: places[column] + 1, slots[column]] = colours[column]
    found[:, -1] = colours.max() + 1
    return found


def lay_out(responds: Responds, arrays: np.ndarray, dim: int) -> Layout:
    """Lay out the elimination of the effects and the states.

    :param arrays: the number of each variable's site or recursion, or -1 for a hyperparameter.
    :param dim: the number of flat coordinates. The states follow them.
    :raises NotSparse: if the precision is too dense for that.
    """
    count, variables = arrays.size, np.flatnonzero(arrays >= 0)
    is_free = variables < dim

    def changes(masks: np.ndarray) -> list[np.ndarray]:
        moved = np.zeros((len(masks), count), bool)
        moved[:, variables] = masks
        return [each[:, variables] for each in responds(moved)]

    pattern = find_pattern(lambda masks: np.logical_or(*changes(masks)), variables.size)
    pattern = _with_dense_rows(pattern, arrays[variables])
    dense, rest = np.flatnonzero(pattern.dense), np.flatnonzero(~pattern.dense)
    if not is_free[dense].all() or dense.size >= rest.size:
        raise NotSparse("too many of its rows are dense")

    colours = colour_columns(pattern)
    rows, columns = pattern.matrix.nonzero()
    is_read = changes(colours == np.arange(colours.max() + 1)[:, None])[1][colours[columns], rows]
    reads = sparse.csr_array((is_read, (rows, columns)), pattern.matrix.shape)
    reads.eliminate_zeros()
    limit = _MAX_FRONT - dense.size
    if is_free.all():
        limit = min(limit, np.diff(pattern.matrix.indptr).max() + _MAX_FILL)
    ordering = order_variables(pattern.matrix[rest][:, rest], reads[rest][:, rest], limit)
    if ordering is None:
        raise NotSparse("its front is too large")

    order, slots = np.append(rest[ordering.order], dense), np.zeros(variables.size, int)
    slots[rest], slots[dense] = ordering.slots, ordering.slots.max() + 1 + np.arange(dense.size)
    entries = _entries(pattern, order, slots, colours)
    index = np.where(entries < 0, -1, entries * count + variables[order, None])
    all_colours = np.full(count, -1)
    all_colours[variables] = colours
    return Layout(
        variables=Selection.of(variables[order], count),
        schedule=Schedule(slots=slots[order], is_free=is_free[order]),  # type: ignore[arg-type]
        colours=all_colours,
        entries=Selection.of(index.ravel(), (colours.max() + 2) * count),
    )
