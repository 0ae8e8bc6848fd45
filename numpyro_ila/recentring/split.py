"""Split a potential's graph into the functions c(y), p(a, y), e(a, y) and F(a, e)."""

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
from numpyro_ila.recentring.dependence import varying_operands
from numpyro_ila.recentring.terms import Terms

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

    def __repr__(self) -> str:
        return f"SplitSpec({self.inner.bit_count()} coordinates)"


class Effect(NamedTuple):
    """One array of e."""

    #: Its number in the graph.
    value: int
    size: int
    #: The coordinates of y that it is made of.
    sources: int


class Split(Terms):
    """The parts of a potential, as functions that JAX can trace."""

    def __init__(self, graph: Graph, spec: SplitSpec) -> None:
        super().__init__(graph, spec.inner)
        self.spec = spec
        self.fixed_terms: list[int] = []
        self.prior_terms: list[int] = []
        self.likelihood_terms: list[int] = []
        for term in self.terms:
            if self.dependence[term].degree:
                self._part_for(term).append(term)
        self._to_likelihood = graph.leading_to(self.likelihood_terms, self.views)
        self._followed, self.effect_arrays = self._follow_effects()

    def _part_for(self, term: int) -> list[int]:
        found = self.dependence[term]
        if not found.reads & ~self.spec.inner:
            return self.fixed_terms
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
        is_term = node.outputs[0] in self.terms
        return not is_term and all(x.is_linear for x in results if x.degree)

    @cached_property
    def _before_a_scaling(self) -> set[int]:
        """The linear nodes that are a scaling, or whose results later reach one."""
        numbers: set[int] = set()
        needed: set[int] = set()
        for number in reversed(self._to_likelihood):
            node = self.graph.nodes[number]
            is_linear = any(self.dependence[v].degree for v in node.outputs) and self._is_linear(
                node
            )
            if is_linear and (needed.intersection(node.outputs) or self._is_scaling(node)):
                numbers.add(number)
                needed.update(node.inputs)
        return numbers

    def _follows(self, number: int, operand: int, sources: int) -> bool:
        """Decide whether a node belongs to e, for an operand that is made of these ``sources``.

        Each operation that multiplies by a hyperparameter should, so that the map knows of it. But
        an entry of e may read only one group of a level, or A would not be block diagonal.
        """
        node = self.graph.nodes[number]
        if not self._is_linear(node):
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
        sources = {view: self.dependence[view].reads & self.spec.inner for view in self.views}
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

    @cached_property
    def kinked_terms(self) -> list[int]:
        return self.kinked(self.fixed_terms + self.likelihood_terms)

    @property
    def lacks_reverse_derivative(self) -> bool:
        """Whether the map would have to differentiate a ``while_loop`` in reverse mode."""
        wanted = [*self.prior_terms, *(effect.value for effect in self.effect_arrays)]
        nodes = (self.graph.nodes[number] for number in self.graph.leading_to(wanted))
        return any(
            varying_operands(node, self.dependence) and contains(node.eqn, "while")
            for node in nodes
        )

    def _sum(self, terms: list[int], inputs: dict[int, Any], intercept: Intercept | None) -> Array:
        values = self.graph.run(terms, inputs, intercept)
        return self.total(dict(zip(terms, values, strict=True)), inputs)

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
        return (self._rows if by_row else self._sum)(terms, self.inputs(a, y), None)

    def prior(self, a: Array, y: Array) -> Array:
        """Compute p."""
        return self._sum(self.prior_terms, self.inputs(a, y), None)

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

        inputs = self.inputs(a, jnp.zeros_like(a))
        return (self._rows if by_row else self._sum)(terms, inputs, with_effects)

    def _only_followed(self, number: int, position: int, operand: Any) -> Any:
        value = self.graph.nodes[number].inputs[position]
        if self.dependence[value].degree and (number, position) not in self._followed:
            return self.zeros(value)
        return operand

    def effects(self, a: Array, y: Array) -> Array:
        """Compute e = A(a) y."""

        def affine(y: Array) -> Array:
            wanted = [effect.value for effect in self.effect_arrays]
            arrays = self.graph.run(wanted, self.inputs(a, y), self._only_followed)
            return jnp.concatenate([y[:0], *(x.ravel().astype(y.dtype) for x in arrays)])

        return jax.jvp(affine, (jnp.zeros_like(y),), (y,))[1]
