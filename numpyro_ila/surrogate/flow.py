"""How each value in a potential's graph depends on the coordinates.

Sets of coordinates are Python integers, with one bit for each.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_ila.jax_tools.graph import Graph, Node
from numpyro_ila.jax_tools.internals import carried_operands


def _names(words: str) -> frozenset[str]:
    return frozenset(words.split())


#: These rearrange, or work element by element.
LOCAL = _names(
    "add add_any broadcast_in_dim concatenate convert_element_type copy copy_p neg pad reshape rev "
    "select_n slice split squeeze stack sub transpose unstack"
)
LINEAR = LOCAL | _names(
    "complex cumsum dynamic_slice dynamic_update_slice fft gather imag real reduce_sum scatter "
    "scatter-add scatter_add tile"
)
#: Each product, with the place of its divisor if it has one.
PRODUCTS = {
    "mul": None,
    "dot_general": None,
    "conv_general_dilated": None,
    "div": 1,
    "triangular_solve": 0,
}
#: The degree of what is neither linear nor quadratic.
CURVED = 3


def as_set(indices: np.ndarray) -> int:
    mask = np.zeros(np.max(indices, initial=0) + 1, bool)
    mask[indices] = True
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def as_mask(members: int, dim: int) -> np.ndarray:
    packed = np.frombuffer(members.to_bytes(dim // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=dim, bitorder="little").astype(bool)


class Flow(NamedTuple):
    #: The coordinates that a value reads, and those in which it is no polynomial.
    reads: int = 0
    curved: int = 0
    #: Its degree in y, for given hyperparameters.
    degree: int = 0
    #: The coordinates of y that hyperparameters scaled before any data were added.
    scaled: int = 0
    #: Whether an array of data has been added to it. A constant has data if it is such an array.
    has_data: bool = False
    #: The size of the largest array that its coordinates have met.
    work: int = 0

    @property
    def polynomial(self) -> int:
        return self.reads & ~self.curved

    def touches_rows(self, among: int) -> bool:
        """Whether it compares the coordinates ``among`` with data that outnumber them."""
        return self.has_data and self.work > (self.reads & among).bit_count()

    def bent(self) -> "Flow":
        return self._replace(curved=self.reads, degree=CURVED if self.degree else 0)


class Product(NamedTuple):
    value: Flow
    factor: Flow
    #: Of the result, over all the steps of a loop.
    size: int


class Analysis(NamedTuple):
    flows: dict[int, Flow]
    products: list[Product]
    #: For each value that only picks and rearranges coordinates, their indices.
    views: dict[int, np.ndarray]


def _joined(a: Flow, b: Flow) -> Flow:
    if not (a.reads and b.reads) and (a.reads or b.reads):
        return a if a.reads else b
    return Flow(
        reads=a.reads | b.reads,
        curved=a.curved | b.curved,
        degree=max(a.degree, b.degree),
        scaled=a.scaled | b.scaled,
        has_data=a.has_data or b.has_data,
        work=max(a.work, b.work),
    )


def _viewed(node: Node, indices: np.ndarray) -> Sequence[np.ndarray] | None:
    """What the node makes of an array of indices, if all it does is to pick and rearrange."""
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


class _Walk:
    """One pass over a graph, and over the bodies of its loops."""

    def __init__(self, inner: int) -> None:
        self.inner = inner
        self.products: list[Product] = []

    def of_view(self, indices: np.ndarray) -> Flow:
        reads = as_set(indices)
        return Flow(reads=reads, degree=int(reads & self.inner != 0), work=indices.size)

    def over(
        self, graph: Graph, inputs: Sequence[Flow], views: dict[int, np.ndarray], trips: int
    ) -> dict[int, Flow]:
        flows = {value: Flow(has_data=graph.size(value) > 1) for value in graph.constants}
        flows.update(zip(graph.inputs, inputs, strict=True))
        for node in graph.nodes:
            picked = None
            if len(node.inputs) == 1 and node.inputs[0] in views:
                picked = _viewed(node, views[node.inputs[0]])
            if picked is not None:
                views.update(zip(node.outputs, picked, strict=True))
                results = [self.of_view(indices) for indices in picked]
            elif node.name == "scan":
                results = self._of_scan(node, [flows[value] for value in node.inputs], trips)
            else:
                results = [self._of_output(graph, node, v, flows, trips) for v in node.outputs]
            flows.update(zip(node.outputs, results, strict=True))
        return flows

    def _of_output(
        self, graph: Graph, node: Node, output: int, flows: dict[int, Flow], trips: int
    ) -> Flow:
        dtype = getattr(graph.avals[output], "dtype", bool)
        if not jnp.issubdtype(dtype, jnp.inexact):
            # A condition or an index has no slope.
            return Flow(has_data=graph.size(output) > 1)
        operands = [flows[value] for value in node.inputs]
        flow = reduce(_joined, operands, Flow())
        if not flow.reads:
            return flow
        size = trips * graph.size(output)
        if node.name in PRODUCTS:
            flow = self._of_product(operands, PRODUCTS[node.name], size)
            constants = [value for value in node.inputs if not flows[value].reads]
            size = max([size, *map(graph.size, constants)])
        elif node.name == "square" or (node.name == "integer_pow" and node.eqn.params["y"] == 2):
            flow = flow._replace(degree=min(2 * flow.degree, CURVED))
        elif node.name in ("add", "sub"):
            flow = flow._replace(has_data=any(operand.has_data for operand in operands))
        elif node.name not in LINEAR:
            flow = flow.bent()
        if flow.reads & self.inner & ~flow.curved:
            return flow._replace(work=max(flow.work, size))
        return flow

    def _of_product(self, operands: list[Flow], divisor: int | None, size: int) -> Flow:
        if divisor is not None:
            operands[divisor] = operands[divisor].bent()
        left, right = operands
        flow = _joined(left, right)._replace(degree=min(left.degree + right.degree, CURVED))
        if carriers := [each for each in operands if each.polynomial & self.inner]:
            # Data inside a factor, such as a kernel's distances, are not compared with y.
            flow = flow._replace(has_data=any(each.has_data for each in carriers))
        for value, factor in ((left, right), (right, left)):
            if (value.polynomial or value.has_data) and value.reads and factor.reads:
                self.products.append(Product(value=value, factor=factor, size=size))
            if factor.reads and not factor.degree and not value.has_data:
                flow = flow._replace(scaled=flow.scaled | (value.reads & self.inner))
        return flow

    def _of_scan(self, node: Node, operands: list[Flow], trips: int) -> list[Flow]:
        """The body is walked until what it carries no longer changes."""
        params = node.eqn.params
        body = Graph(params["jaxpr"])
        carried = carried_operands(node.eqn)
        while True:
            flows = self.over(body, operands, {}, trips * params["length"])
            results = [flows[value] for value in body.outputs]
            grown = list(map(_joined, operands[carried], results))
            if grown == operands[carried]:
                return [*grown, *results[len(grown) :]]
            operands[carried] = grown


def analyse(graph: Graph, inner: int) -> Analysis:
    """``graph`` takes one flat vector, of which ``inner`` are the coordinates of y."""
    walk = _Walk(inner)
    indices = np.arange(graph.size(graph.inputs[0]))
    views = {graph.inputs[0]: indices}
    flows = walk.over(graph, [walk.of_view(indices)], views, 1)
    return Analysis(flows=flows, products=walk.products, views=views)


def summands(graph: Graph, flows: dict[int, Flow]) -> list[int]:
    """The terms that the graph's one output adds up."""
    terms = dict.fromkeys(graph.outputs)
    used_otherwise: set[int] = set()
    for node in reversed(graph.nodes):
        operands = [value for value in node.inputs if flows[value].reads]
        is_summed = node.outputs[0] in terms and node.outputs[0] not in used_otherwise
        if is_summed and _adds_scalars(graph, node, operands):
            del terms[node.outputs[0]]
            terms.update(dict.fromkeys(operands))
        elif any(flows[value].reads for value in node.outputs):
            used_otherwise.update(operands)
    return list(terms)


def _adds_scalars(graph: Graph, node: Node, operands: list[int]) -> bool:
    if node.name == "reduce_sum" and _is_a_list(graph, operands):
        return True
    if len(node.outputs) > 1 or any(graph.size(value) != 1 for value in operands):
        return False
    if node.name in ("mul", "div"):
        return len(operands) == 1 and (node.name == "mul" or operands[0] == node.inputs[0])
    return node.name in LINEAR


def _is_a_list(graph: Graph, operands: list[int]) -> bool:
    """Whether the operand is scalars side by side, as in ``jnp.sum(jnp.array(terms))``."""
    lists = (node for node in graph.nodes if node.name in ("concatenate", "stack"))
    return any(
        list(node.outputs) == operands and len(node.inputs) == graph.size(operands[0])
        for node in lists
    )
