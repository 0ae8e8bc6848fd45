"""Cut a potential's graph into c(y), p(a, y), e(a, y) and F(a, e).

Both a and y are vectors of the full length, with zeros at each other's coordinates.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.graph import Graph, Intercept, Node
from numpyro_ila.surrogate.flow import LOCAL, PRODUCTS, Flow, analyse, summands


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that it takes to cut the same model again, on other arguments."""

    #: The coordinates of y.
    inner: int
    #: If not, Gaussian priors are part of F, and p is empty.
    exact_priors: bool
    #: Coordinates of y that are each a group of their own, so that any matrix would mix them.
    ungrouped: int = 0


class Effect(NamedTuple):
    """One array of e."""

    value: int
    size: int
    #: The coordinates of y that it is made of.
    sources: int


class Cut:
    def __init__(self, graph: Graph, recipe: Recipe) -> None:
        self.graph = graph
        self.recipe = recipe
        self.flows, _, self._views = analyse(graph, recipe.inner)
        terms = summands(graph, self.flows)
        self._terms = set(terms)
        self.fixed_terms: list[int] = []
        self.prior_terms: list[int] = []
        self.likelihood_terms: list[int] = []
        for term in terms:
            if self.flows[term].degree:
                self._part_for(self.flows[term]).append(term)
        self._followed, self.effect_arrays = self._follow_effects()

    def _part_for(self, term: Flow) -> list[int]:
        if not term.reads & ~self.recipe.inner:
            return self.fixed_terms
        is_prior = term.degree == 2 and not term.touches_rows(self.recipe.inner)
        if is_prior and self.recipe.exact_priors:
            return self.prior_terms
        return self.likelihood_terms

    def _follows(self, node: Node, operand: int) -> bool:
        """Whether the node only scales, rotates, shifts or rearranges the operand. It may not
        spread it over the rows, nor mix its groups by a matrix of data."""
        result = self.flows[node.outputs[0]]
        if result.degree > 1 or (result.has_data and node.name in PRODUCTS):
            return False
        if node.name in ("concatenate", "stack", "split", "unstack", "pad"):
            return True
        if self.graph.size(node.outputs[0]) > self.graph.size(operand):
            return False
        if node.name in ("dot_general", "triangular_solve"):
            mixes_groups = self.flows[operand].reads & self.recipe.ungrouped
            return not mixes_groups and all(self.flows[value].reads for value in node.inputs)
        return node.name in LOCAL or node.name in ("mul", "div")

    def _follow_effects(self) -> tuple[set[tuple[int, int]], list[Effect]]:
        """The operands, by node and place, that e is computed through, and the arrays of e."""
        inner = self.recipe.inner
        sources = {view: self.flows[view].reads & inner for view in self._views}
        followed, ends = set(), {}
        for number in self.graph.leading_to(self.likelihood_terms, self._views):
            node = self.graph.nodes[number]
            if not any(self.flows[value].degree for value in node.outputs):
                continue
            for place, operand in enumerate(node.inputs):
                if not sources.get(operand):
                    continue
                if self._follows(node, operand) and node.outputs[0] not in self._terms:
                    followed.add((number, place))
                    for output in node.outputs:
                        sources[output] = sources.get(output, 0) | sources[operand]
                else:
                    ends[operand] = Effect(operand, self.graph.size(operand), sources[operand])
        # In the order of their first coordinates.
        return followed, sorted(ends.values(), key=lambda end: end.sources & -end.sources)

    @property
    def num_effects(self) -> int:
        return sum(effect.size for effect in self.effect_arrays)

    def flow_of(self, terms: list[int]) -> Flow:
        reads = scaled = 0
        for term in terms:
            reads |= self.flows[term].reads
            scaled |= self.flows[term].scaled
        return Flow(reads=reads, scaled=scaled)

    @property
    def _used_views(self) -> list[int]:
        nodes = (node for node in self.graph.nodes if node.outputs[0] not in self._views)
        used = (value for node in nodes for value in node.inputs if value in self._views)
        return list(dict.fromkeys(used))

    @property
    def arrays(self) -> list[np.ndarray]:
        """The indices of y, in the shapes in which the model uses them. Larger ones come first."""
        views = [self._views[value].squeeze() for value in self._used_views]
        return sorted(views, key=lambda indices: (-indices.size, -indices.ndim))

    def _inputs(self, a: Array, y: Array) -> dict[int, Any]:
        """What reads a alone is kept apart from y, so that no derivative in y passes through it."""
        by_kind: dict[str, list[int]] = {"a": [], "y": [], "both": []}
        for view in self._used_views:
            reads = self.flows[view].reads
            if not reads & self.recipe.inner:
                by_kind["a"].append(view)
            elif not reads & ~self.recipe.inner:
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

    def _sum(self, terms: list[int], a: Array, y: Array, intercept: Intercept | None) -> Array:
        """The potential with zeros for all other terms."""
        others = {term: self._zeros(term) for term in self._terms if term not in terms}
        inputs = self._inputs(a, y)
        values = dict(zip(terms, self.graph.run(terms, inputs, intercept), strict=True))
        return self.graph.run(self.graph.outputs, inputs | others | values)[0]

    def fixed(self, a: Array, y: Array) -> Array:
        return self._sum(self.fixed_terms, a, y, None)

    def prior(self, a: Array, y: Array) -> Array:
        return self._sum(self.prior_terms, a, y, None)

    def effects(self, a: Array, y: Array) -> Array:
        """e = A(a) y. What does not reach an effect by a followed operand is left to F."""

        def only_followed(number: int, place: int, operand: Any) -> Any:
            value = self.graph.nodes[number].inputs[place]
            if self.flows[value].degree and (number, place) not in self._followed:
                return self._zeros(value)
            return operand

        def affine(y: Array) -> Array:
            wanted = [effect.value for effect in self.effect_arrays]
            arrays = self.graph.run(wanted, self._inputs(a, y), only_followed)
            return jnp.concatenate([y[:0], *(x.ravel().astype(y.dtype) for x in arrays)])

        return jax.jvp(affine, (jnp.zeros_like(y),), (y,))[1]

    def likelihood(self, a: Array, e: Array) -> Array:
        """F: its terms at y = 0, with e added where the following ended."""
        sizes = [effect.size for effect in self.effect_arrays]
        pieces = jnp.split(e, np.cumsum(sizes, dtype=int))
        added = {effect.value: x for effect, x in zip(self.effect_arrays, pieces, strict=False)}

        def with_effects(number: int, place: int, operand: Any) -> Any:
            value = self.graph.nodes[number].inputs[place]
            if value in added and (number, place) not in self._followed:
                return operand + added[value].reshape(operand.shape).astype(operand.dtype)
            return operand

        return self._sum(self.likelihood_terms, a, jnp.zeros_like(a), with_effects)
