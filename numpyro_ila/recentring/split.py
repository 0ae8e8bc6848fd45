"""Split a potential's graph into the functions c(y), p(a, y), e(a, y) and F(a, e).

Both a and y are vectors of the full length, with zeros at each other's coordinates.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.cost import contains
from numpyro_ila.jax_tools.graph import Graph, Intercept, Node
from numpyro_ila.jax_tools.linearity import partials
from numpyro_ila.recentring.dependence import Dependence, analyse, summands, varying_operands
from numpyro_ila.recentring.series import Steps, carried_size, run_steps

#: These take each entry of their result from one entry of each operand, so they mix no groups.
_JOINING = ("concatenate", "stack", "split", "unstack", "pad")
_ELEMENTWISE = (
    *("add", "add_any", "sub", "mul", "div", "neg", "select_n", "convert_element_type", "copy"),
    *("broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"),
)
_MATRIX_PRODUCTS = ("dot_general", "triangular_solve")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class SplitSpec:
    """The choices that define a split. Its sets of coordinates are as in ``dependence``."""

    #: The coordinates of y.
    inner: int
    #: If not, Gaussian priors are part of F, and p is empty.
    exact_priors: bool
    #: Coordinates that are each a group of their own, so that any matrix would mix groups.
    ungrouped: int = 0
    #: Coordinates whose groups never meet. Their effects may be as large as the data.
    independent: int = 0
    #: Coordinates that share one dense block. Any operation may mix them.
    dense: int = 0
    #: The number of the ``scan`` node that is eliminated step by step, if one is.
    series: int | None = None

    def __repr__(self) -> str:
        return f"SplitSpec({self.inner.bit_count()} coordinates)"


class Effect(NamedTuple):
    """One array of e."""

    #: Its number in the graph.
    value: int
    size: int
    #: The coordinates of y that it is made of.
    sources: int


class Split:
    """The parts of a potential, as functions that JAX can trace."""

    def __init__(self, graph: Graph, spec: SplitSpec) -> None:
        self.graph = graph
        self.spec = spec
        self.dim = graph.size(graph.inputs[0])
        self.dependence, _, self._views = analyse(graph, spec.inner)
        terms = summands(graph, self.dependence)
        self._terms = set(terms)
        self.fixed_terms: list[int] = []
        self.prior_terms: list[int] = []
        self.likelihood_terms: list[int] = []
        for term in terms:
            if self.dependence[term].degree:
                self._part_for(term).append(term)
        self._to_likelihood = graph.leading_to(self.likelihood_terms, self._views)
        self._followed, self.effect_arrays = self._follow_effects()

    def _part_for(self, term: int) -> list[int]:
        found = self.dependence[term]
        if not found.reads & ~self.spec.inner:
            return self.fixed_terms
        if self.spec.series is not None and self.spec.series in self.graph.leading_to([term]):
            return self.likelihood_terms
        is_prior = found.degree == 2 and not found.touches_rows(self.spec.inner)
        if is_prior and self.spec.exact_priors:
            return self.prior_terms
        return self.likelihood_terms

    def _is_scaling(self, node: Node) -> bool:
        """Whether the node multiplies a linear function of y by one of the hyperparameters."""
        operands = [self.dependence[value] for value in node.inputs]
        of_a = {k for k, x in enumerate(operands) if x.reads and not x.degree}
        if node.name == "scan":
            return bool(of_a)
        derivatives = partials(node, varying_operands(node, self.dependence))
        return any(
            operands[k].degree and not operands[k].has_data and partial.factors & of_a
            for own in derivatives
            for k, partial in own.items()
        )

    def _is_linear(self, node: Node) -> bool:
        results = [self.dependence[value] for value in node.outputs]
        is_term = node.outputs[0] in self._terms
        return not is_term and all(x.is_linear for x in results if x.degree)

    @cached_property
    def _before_a_scaling(self) -> set[int]:
        """The linear nodes that are a scaling or the series, or whose results later reach one."""
        numbers: set[int] = set()
        needed: set[int] = set()
        for number in reversed(self._to_likelihood):
            node = self.graph.nodes[number]
            if any(self.dependence[v].degree for v in node.outputs) and self._is_linear(node):
                is_series = number == self.spec.series
                if is_series or needed.intersection(node.outputs) or self._is_scaling(node):
                    numbers.add(number)
                    needed.update(node.inputs)
        return numbers

    @cached_property
    def _before_the_series(self) -> set[int]:
        if self.spec.series is None:
            return set()
        return set(self.graph.leading_to(self.graph.nodes[self.spec.series].outputs))

    def _follows(self, number: int, operand: int, sources: int) -> bool:
        """Decide whether a node belongs to e, for an operand that is made of these ``sources``.

        Each operation that multiplies by a hyperparameter should, so that the map knows of it. But
        an entry of e may read only one group of a level, or A would not be block diagonal.
        """
        node = self.graph.nodes[number]
        if number in self._before_the_series:
            return number in self._before_a_scaling
        if not self._is_linear(node) or operand in self._series_outputs:
            return False
        result = self.dependence[node.outputs[0]]
        is_enlarged = self.graph.size(node.outputs[0]) > self.graph.size(operand)
        allowed = self.spec.independent | (0 if is_enlarged else self.spec.dense)
        if number in self._before_a_scaling and not sources & ~allowed:
            return True
        if node.name in _JOINING:
            return True
        if is_enlarged or (result.has_data and node.name in ("mul", "div", *_MATRIX_PRODUCTS)):
            return False
        if node.name in _MATRIX_PRODUCTS:
            is_data_matrix = not all(self.dependence[value].reads for value in node.inputs)
            return not (is_data_matrix or sources & self.spec.ungrouped)
        return node.name in _ELEMENTWISE

    def _follow_effects(self) -> tuple[set[tuple[int, int]], list[Effect]]:
        """Return the operands that e is computed through, by node and position, and e's arrays."""
        sources = {view: self.dependence[view].reads & self.spec.inner for view in self._views}
        followed, ends = set(), {}
        for number in self._to_likelihood:
            node = self.graph.nodes[number]
            results = [value for value in node.outputs if self.dependence[value].degree]
            for position, operand in enumerate(node.inputs):
                if not (results and sources.get(operand)):
                    continue
                if self._follows(number, operand, sources[operand]):
                    followed.add((number, position))
                    for result in results:
                        sources[result] = sources.get(result, 0) | sources[operand]
                else:
                    size = self.graph.size(operand)
                    ends[operand] = Effect(value=operand, size=size, sources=sources[operand])
        # In the order of their first coordinates.
        return followed, sorted(ends.values(), key=lambda end: end.sources & -end.sources)

    @property
    def num_effects(self) -> int:
        return sum(effect.size for effect in self.effect_arrays)

    def dependence_of(self, terms: list[int]) -> Dependence:
        """Return what some terms read and scale together, and their highest degree."""
        reads = scaled = degree = 0
        for term in terms:
            reads |= self.dependence[term].reads
            scaled |= self.dependence[term].scaled
            degree = max(degree, self.dependence[term].degree)
        return Dependence(reads=reads, scaled=scaled, degree=degree)

    @cached_property
    def kinked_terms(self) -> list[int]:
        """The terms that are linear between kinks, as a Laplace density is."""
        each = ((term, self.dependence[term]) for term in self.fixed_terms + self.likelihood_terms)
        return [term for term, found in each if found.degree == 1 and found.is_piecewise]

    def is_quadratic(self, terms: list[int]) -> bool:
        return all(
            self.dependence[term].degree <= 2 and not self.dependence[term].is_piecewise
            for term in terms
        )

    @property
    def lacks_reverse_derivative(self) -> bool:
        """Whether the map would have to differentiate a ``while_loop`` in reverse mode."""
        wanted = [*self.prior_terms, *(effect.value for effect in self.effect_arrays)]
        nodes = (self.graph.nodes[number] for number in self.graph.leading_to(wanted))
        return any(
            varying_operands(node, self.dependence) and contains(node.eqn, "while")
            for node in nodes
        )

    @cached_property
    def _used_views(self) -> list[int]:
        nodes = (node for node in self.graph.nodes if node.outputs[0] not in self._views)
        used = (value for node in nodes for value in node.inputs if value in self._views)
        return list(dict.fromkeys(used))

    @property
    def arrays(self) -> list[np.ndarray]:
        """The coordinates' indices, in the shapes in which the model uses them, largest first."""
        views = [self._views[value].squeeze() for value in self._used_views]
        return sorted(views, key=lambda indices: (-indices.size, -indices.ndim))

    @property
    def linear_scans(self) -> list[int]:
        """The numbers of the ``scan`` nodes that carry a linear function of y into p or F."""
        return [
            number
            for number in self.graph.leading_to(self.prior_terms + self.likelihood_terms)
            if (node := self.graph.nodes[number]).name == "scan"
            and self._is_linear(node)
            and carried_size(self.graph, node, self.dependence)
        ]

    @cached_property
    def _series_outputs(self) -> tuple[int, ...]:
        return () if self.spec.series is None else self.graph.nodes[self.spec.series].outputs

    def _inputs(self, a: Array, y: Array) -> dict[int, Any]:
        """Compute the views. Those of a alone do not read y, so no derivative in y enters them."""
        by_kind: dict[str, list[int]] = {"a": [], "y": [], "both": []}
        for view in self._used_views:
            reads = self.dependence[view].reads
            if not reads & self.spec.inner:
                by_kind["a"].append(view)
            elif not reads & ~self.spec.inner:
                by_kind["y"].append(view)
            else:
                by_kind["both"].append(view)
        inputs: dict[int, Any] = {}
        for views, z in zip(by_kind.values(), (a, y, a + y), strict=True):
            values = self.graph.run(views, {self.graph.inputs[0]: z})
            inputs.update(zip(views, values, strict=True))
        return inputs

    def _zeros(self, value: int) -> Array:
        return jnp.zeros(self.graph.shape(value), self.graph.avals[value].dtype)

    def _sum(self, terms: list[int], inputs: dict[int, Any], intercept: Intercept | None) -> Array:
        """Compute the potential with zeros for all other terms."""
        others = {term: self._zeros(term) for term in self._terms if term not in terms}
        values = dict(zip(terms, self.graph.run(terms, inputs, intercept), strict=True))
        return self.graph.run(self.graph.outputs, inputs | others | values)[0]

    def _rows(
        self, terms: list[int], inputs: dict[int, Any], intercept: Intercept | None
    ) -> list[Array]:
        """Compute the arrays that these terms sum: a log density for each observation."""
        producers = ((term, self.graph.producer(term)) for term in terms)
        rows = [
            node.inputs[0] if node and node.name == "reduce_sum" else t for t, node in producers
        ]
        return self.graph.run(rows, inputs, intercept)

    def fixed(self, terms: list[int], a: Array, y: Array, by_row: bool = False) -> Any:
        """Compute these terms of c, as a sum or as the arrays that they sum."""
        return (self._rows if by_row else self._sum)(terms, self._inputs(a, y), None)

    def prior(self, a: Array, y: Array) -> Array:
        """Compute p."""
        return self._sum(self.prior_terms, self._inputs(a, y), None)

    def likelihood(self, terms: list[int], a: Array, e: Array, by_row: bool = False) -> Any:
        """Compute these terms of F as a function of e.

        The graph is run with y = 0, which makes its own scaled effects zero, and e is added in
        their place.
        """
        sizes = [effect.size for effect in self.effect_arrays]
        pieces = jnp.split(e, np.cumsum(sizes, dtype=int))
        added = {effect.value: x for effect, x in zip(self.effect_arrays, pieces, strict=False)}

        def with_effects(number: int, position: int, operand: Any) -> Any:
            value = self.graph.nodes[number].inputs[position]
            if value in added and (number, position) not in self._followed:
                return operand + added[value].reshape(operand.shape).astype(operand.dtype)
            return operand

        inputs = self._inputs(a, jnp.zeros_like(a))
        return (self._rows if by_row else self._sum)(terms, inputs, with_effects)

    def _only_followed(self, number: int, position: int, operand: Any) -> Any:
        value = self.graph.nodes[number].inputs[position]
        if self.dependence[value].degree and (number, position) not in self._followed:
            return self._zeros(value)
        return operand

    def effects(self, a: Array, y: Array, with_series: bool = True) -> Array:
        """Compute e = A(a) y. Without ``with_series``, the series' entries are left at zero."""
        skipped = {} if with_series else {v: self._zeros(v) for v in self._series_outputs}

        def affine(y: Array) -> Array:
            wanted = [effect.value for effect in self.effect_arrays]
            arrays = self.graph.run(wanted, self._inputs(a, y) | skipped, self._only_followed)
            return jnp.concatenate([y[:0], *(x.ravel().astype(y.dtype) for x in arrays)])

        return jax.jvp(affine, (jnp.zeros_like(y),), (y,))[1]

    @property
    def series_shape(self) -> tuple[int, int]:
        """The series' number of steps, and the size of its state."""
        if self.spec.series is None:
            return 0, 0
        node = self.graph.nodes[self.spec.series]
        return node.eqn.params["length"], carried_size(self.graph, node, self.dependence)

    @property
    def series_effects(self) -> np.ndarray:
        """The indices in e of what the series puts out, with a column for each step in order."""
        assert self.spec.series is not None
        node, length = self.graph.nodes[self.spec.series], self.series_shape[0]
        starts = np.cumsum([0, *(effect.size for effect in self.effect_arrays)])
        rows = [
            start + np.arange(effect.size).reshape(length, -1).T
            for start, effect in zip(starts, self.effect_arrays, strict=False)
            if effect.value in node.outputs and self.graph.shape(effect.value)[:1] == (length,)
        ]
        indices = np.vstack([np.zeros((0, length), int), *rows])
        return indices[:, ::-1] if node.eqn.params["reverse"] else indices

    def steps(self, a: Array, y: Array, states: Array) -> Steps:
        """Compute the linear part of every step of the series, each from its given state."""
        number = self.spec.series
        assert number is not None
        node = self.graph.nodes[number]
        wanted = [
            effect.value
            for effect in self.effect_arrays
            if effect.value in node.outputs and self.graph.shape(effect.value)[:1] == (len(states),)
        ]

        def affine(y: Array, states: Array) -> Steps:
            operands = self.graph.run(node.inputs, self._inputs(a, y), self._only_followed)
            operands = [self._only_followed(number, *each) for each in enumerate(operands)]
            return run_steps(node, self.dependence, operands, states, wanted)

        return jax.jvp(affine, (jnp.zeros_like(y), jnp.zeros_like(states)), (y, states))[1]
