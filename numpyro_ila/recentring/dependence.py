"""Trace how each value in a potential's graph depends on the coordinates.

A set of coordinates is a Python integer with one bit for each, so that unions are cheap.
"""

from collections.abc import Container, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_ila.jax_tools.graph import Graph, Node
from numpyro_ila.jax_tools.internals import carried_operands
from numpyro_ila.jax_tools.linearity import Partial, partials

#: The degree of a value that is neither linear nor quadratic.
NONLINEAR = 3
#: An array of up to this size is not worth treating as effects of its own.
SMALL = 8
#: These are linear on each side of a kink.
_KINKED = ("abs", "max", "min")


def as_set(indices: np.ndarray) -> int:
    """Convert an array of coordinates' indices to a set."""
    mask = np.zeros(np.max(indices, initial=0) + 1, bool)
    mask[indices] = True
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def as_mask(members: int, dim: int) -> np.ndarray:
    """Convert a set of coordinates to a boolean vector of length ``dim``."""
    packed = np.frombuffer(members.to_bytes(dim // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=dim, bitorder="little").astype(bool)


class Dependence(NamedTuple):
    """What is known about one value of the graph, as a function of the coordinates."""

    #: The coordinates that it reads, and those of them in which it is no polynomial.
    reads: int = 0
    nonlinear: int = 0
    #: Its degree as a polynomial in the effects y, for given hyperparameters.
    degree: int = 0
    #: Whether that degree holds only between kinks, as for the absolute value of a residual.
    is_piecewise: bool = False
    #: The coordinates of y that hyperparameters multiplied before any data were added.
    scaled: int = 0
    #: Whether an array of data has been added to it. A constant has data if it is such an array.
    has_data: bool = False
    #: The size of the largest array that its coordinates have been combined with.
    largest_array: int = 0

    @property
    def polynomial(self) -> int:
        """The coordinates in which the value is a polynomial."""
        return self.reads & ~self.nonlinear

    @property
    def is_linear(self) -> bool:
        return self.degree == 1 and not self.is_piecewise

    def touches_rows(self, among: int) -> bool:
        """Whether it compares the coordinates ``among`` with data that outnumber them."""
        return self.has_data and self.largest_array > (self.reads & among).bit_count()

    def through_nonlinearity(self) -> "Dependence":
        return self._replace(nonlinear=self.reads, degree=NONLINEAR if self.degree else 0)


class Product(NamedTuple):
    """A place where one function of the coordinates multiplies another."""

    value: Dependence
    factor: Dependence
    #: Of the result, over all the steps of a loop.
    size: int


class GraphDependence(NamedTuple):
    #: For each value of the graph, by its number.
    values: dict[int, Dependence]
    products: list[Product]
    #: For each value that only picks and rearranges coordinates, their indices.
    views: dict[int, np.ndarray]


def _joined(a: Dependence, b: Dependence) -> Dependence:
    """Combine two operands of a linear operation."""
    is_piecewise = a.is_piecewise or b.is_piecewise
    if bool(a.reads) != bool(b.reads):
        return (a if a.reads else b)._replace(is_piecewise=is_piecewise)
    return Dependence(
        reads=a.reads | b.reads,
        nonlinear=a.nonlinear | b.nonlinear,
        degree=max(a.degree, b.degree),
        is_piecewise=is_piecewise,
        scaled=a.scaled | b.scaled,
        has_data=a.has_data or b.has_data,
        largest_array=max(a.largest_array, b.largest_array),
    )


def _viewed(node: Node, indices: np.ndarray) -> Sequence[np.ndarray] | None:
    """Apply a node to an array of indices, if all it does is to pick and rearrange."""
    params = node.eqn.params
    match node.name:
        case "slice":
            strides = params["strides"] or [1] * indices.ndim
            ranges = map(slice, params["start_indices"], params["limit_indices"], strides)
            return [indices[tuple(ranges)]]
        case "split":
            return np.split(indices, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return list(np.moveaxis(indices, params["axis"], 0))
        case "transpose":
            return [indices.transpose(params["permutation"])]
        case "rev":
            return [np.flip(indices, params["dimensions"])]
        case "reshape" | "squeeze" | "broadcast_in_dim" | "convert_element_type" | "copy":
            result = node.eqn.outvars[0].aval
            if result.size == indices.size and jnp.issubdtype(result.dtype, jnp.floating):
                return [indices.reshape(result.shape)]
    return None


def _is_square(graph: Graph, node: Node) -> bool:
    if node.name == "pow":
        exponent = graph.constant_behind(node.inputs[1])
        return exponent is not None and bool(np.all(exponent == 2))
    return node.name == "square" or (node.name == "integer_pow" and node.eqn.params["y"] == 2)


def varying_operands(node: Node, values: dict[int, Dependence]) -> tuple[int, ...]:
    """Return the positions of the operands that depend on the coordinates."""
    return tuple(k for k, value in enumerate(node.inputs) if values[value].reads)


class _Walk:
    """One pass over a graph, and over the bodies of its loops."""

    def __init__(self, inner: int) -> None:
        self.inner = inner
        self.products: list[Product] = []

    def of_view(self, indices: np.ndarray) -> Dependence:
        reads = as_set(indices)
        degree = int(reads & self.inner != 0)
        return Dependence(reads=reads, degree=degree, largest_array=indices.size)

    def over(
        self,
        graph: Graph,
        inputs: Sequence[Dependence],
        views: dict[int, np.ndarray],
        trips: int,
        links: Container[int] = (),
    ) -> dict[int, Dependence]:
        """Describe every value of a graph that runs ``trips`` times, and add to ``views``."""
        values = {value: Dependence(has_data=graph.size(value) > 1) for value in graph.constants}
        values.update(zip(graph.inputs, inputs, strict=True))
        for node in graph.nodes:
            picked = None
            if len(node.inputs) == 1 and node.inputs[0] in views:
                picked = _viewed(node, views[node.inputs[0]])
            if picked is not None:
                views.update(zip(node.outputs, picked, strict=True))
                results = [self.of_view(indices) for indices in picked]
            elif node.name == "scan":
                results = self._of_scan(node, [values[value] for value in node.inputs], trips)
            else:
                derivatives = partials(node, varying_operands(node, values))
                results = [
                    self._of_output(graph, node, output, own, values, trips)
                    for output, own in zip(node.outputs, derivatives, strict=True)
                ]
            if node.outputs[0] in links:
                results = [results[0]._replace(nonlinear=0, degree=1, is_piecewise=False)]
            values.update(zip(node.outputs, results, strict=True))
        return values

    def _of_output(
        self,
        graph: Graph,
        node: Node,
        output: int,
        derivatives: dict[int, Partial],
        values: dict[int, Dependence],
        trips: int,
    ) -> Dependence:
        operands = [values[value] for value in node.inputs]
        if not derivatives:
            # A constant, or a condition or index, which is constant between its jumps.
            is_float = jnp.issubdtype(getattr(graph.avals[output], "dtype", bool), jnp.inexact)
            switches = node.name in ("sign", "lt", "le", "gt", "ge")
            return Dependence(
                has_data=any(x.has_data for x in operands) if is_float else graph.size(output) > 1,
                is_piecewise=any(x.is_piecewise or (switches and x.degree) for x in operands),
            )

        size = trips * graph.size(output)
        constants = [x for x in operands if not x.reads]
        if _is_square(graph, node):
            found = operands[0]._replace(degree=min(2 * operands[0].degree, NONLINEAR))
        elif node.name in _KINKED:
            found = reduce(_joined, operands)
            found = found._replace(nonlinear=found.reads, is_piecewise=found.degree > 0)
        else:
            found = reduce(_joined, constants, self._by_derivatives(operands, derivatives, size))
        if node.name in ("add", "sub"):
            found = found._replace(has_data=any(x.has_data for x in operands))
        if node.name in ("dot_general", "triangular_solve", "conv_general_dilated"):
            size = max([size, *(graph.size(v) for v in node.inputs if not values[v].reads)])
        if found.polynomial & self.inner:
            return found._replace(largest_array=max(found.largest_array, size))
        return found

    def _by_derivatives(
        self, operands: list[Dependence], derivatives: dict[int, Partial], size: int
    ) -> Dependence:
        """Describe any operation from its partial derivatives, and record its products."""
        entered = {
            k: operands[k] if partial.is_linear else operands[k].through_nonlinearity()
            for k, partial in derivatives.items()
        }
        found = reduce(_joined, entered.values())
        for k, partial in derivatives.items():
            value = entered[k]
            factors = [entered[j] for j in partial.factors if j in entered]
            if not factors or not any(derivatives[j].is_linear for j in entered):
                continue
            factor = reduce(_joined, factors)
            found = found._replace(
                degree=max(found.degree, min(value.degree + factor.degree, NONLINEAR))
            )
            is_array = value.reads.bit_count() > SMALL > factor.reads.bit_count()
            if value.polynomial or value.has_data or is_array:
                self.products.append(Product(value=value, factor=factor, size=size))
            if not factor.degree and not value.has_data:
                found = found._replace(scaled=found.scaled | (value.reads & self.inner))
        if carriers := [x for x in entered.values() if x.polynomial & self.inner]:
            # Data inside a factor, such as a kernel's distances, are not compared with y.
            found = found._replace(has_data=any(x.has_data for x in carriers))
        return found

    def _of_scan(self, node: Node, operands: list[Dependence], trips: int) -> list[Dependence]:
        """Walk a loop's body until what it carries no longer changes."""
        params = node.eqn.params
        body = Graph(params["jaxpr"])
        carried = carried_operands(node.eqn)
        while True:
            values = self.over(body, operands, {}, trips * params["length"])
            results = [values[value] for value in body.outputs]
            grown = list(map(_joined, operands[carried], results))
            if grown == operands[carried]:
                return [*grown, *results[len(grown) :]]
            operands[carried] = grown


def analyse(graph: Graph, inner: int, links: Container[int] = ()) -> GraphDependence:
    """Describe every value of a graph whose input is one flat vector.

    :param inner: the set of coordinates that count as effects y. -1 stands for all.
    :param links: values to treat as linear in y, though they are not.
    """
    walk = _Walk(inner)
    indices = np.arange(graph.size(graph.inputs[0]))
    views = {graph.inputs[0]: indices}
    values = walk.over(graph, [walk.of_view(indices)], views, 1, links)
    return GraphDependence(values=values, products=walk.products, views=views)


def summands(graph: Graph, values: dict[int, Dependence]) -> list[int]:
    """Return the terms that the graph's one output adds up: about one for each site."""
    terms = dict.fromkeys(graph.outputs)
    used_otherwise: set[int] = set()
    for node in reversed(graph.nodes):
        operands = [value for value in node.inputs if values[value].reads]
        is_summed = node.outputs[0] in terms and node.outputs[0] not in used_otherwise
        if is_summed and _adds_scalars(graph, node, values):
            del terms[node.outputs[0]]
            terms.update(dict.fromkeys(operands))
        elif any(values[value].reads for value in node.outputs):
            used_otherwise.update(operands)
    return list(terms)


def _adds_scalars(graph: Graph, node: Node, values: dict[int, Dependence]) -> bool:
    varying = varying_operands(node, values)
    operands = [node.inputs[k] for k in varying]
    if node.name == "reduce_sum" and operands and _is_a_list(graph, operands[0]):
        return True
    if node.name == "scan" or len(node.outputs) > 1 or any(graph.size(v) != 1 for v in operands):
        return False
    (derivatives,) = partials(node, varying)
    return all(partial.is_linear and not partial.factors for partial in derivatives.values())


def _is_a_list(graph: Graph, value: int) -> bool:
    """Whether the value is scalars side by side, as in ``jnp.sum(jnp.array(terms))``."""
    node = graph.producer(value)
    is_joined = node is not None and node.name in ("concatenate", "stack")
    return is_joined and len(node.inputs) == graph.size(value)  # type: ignore[union-attr]
