"""A potential's graph as a sum of terms, in the hyperparameters a and the effects y.

Both a and y are vectors of the full length, with zeros at each other's coordinates.
"""

from collections.abc import Container, Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.recentring.dependence import Dependence, analyse, summands


class Terms:
    """The terms of a potential, and how each value of its graph depends on the effects.

    :param inner: the set of the effects' coordinates.
    :param links: values to treat as linear in the effects, though they are not.
    """

    def __init__(self, graph: Graph, inner: int, links: Container[int] = ()) -> None:
        self.graph, self.inner = graph, inner
        self.dim = graph.size(graph.inputs[0])
        self.dependence, _, self.views = analyse(graph, inner, links)
        #: The values that the potential adds up.
        self.terms = summands(graph, self.dependence)

    def dependence_of(self, terms: list[int]) -> Dependence:
        """Return what some terms read and scale together, and their highest degree."""
        reads = scaled = degree = 0
        for term in terms:
            reads |= self.dependence[term].reads
            scaled |= self.dependence[term].scaled
            degree = max(degree, self.dependence[term].degree)
        return Dependence(reads=reads, scaled=scaled, degree=degree)

    def is_quadratic(self, terms: list[int]) -> bool:
        return all(
            self.dependence[term].degree <= 2 and not self.dependence[term].is_piecewise
            for term in terms
        )

    def kinked(self, terms: list[int]) -> list[int]:
        """Return those of some terms that are linear between kinks, as a Laplace density is."""
        each = ((term, self.dependence[term]) for term in terms)
        return [term for term, found in each if found.degree == 1 and found.is_piecewise]

    @cached_property
    def used_views(self) -> list[int]:
        """The values that only pick and arrange coordinates, and that the model computes with."""
        nodes = (node for node in self.graph.nodes if node.outputs[0] not in self.views)
        used = (value for node in nodes for value in node.inputs if value in self.views)
        return list(dict.fromkeys(used))

    @property
    def arrays(self) -> list[np.ndarray]:
        """The coordinates' indices, in the shapes in which the model uses them, largest first."""
        views = [self.views[value].squeeze() for value in self.used_views]
        return sorted(views, key=lambda indices: (-indices.size, -indices.ndim))

    def inputs(self, a: Array, y: Array) -> dict[int, Any]:
        """Compute the model's arrays. Those of a alone do not read y, nor get its derivatives."""
        by_kind: dict[str, list[int]] = {"a": [], "y": [], "both": []}
        for view in self.used_views:
            reads = self.dependence[view].reads
            if not reads & self.inner:
                by_kind["a"].append(view)
            elif not reads & ~self.inner:
                by_kind["y"].append(view)
            else:
                by_kind["both"].append(view)
        inputs: dict[int, Any] = {}
        for views, z in zip(by_kind.values(), (a, y, a + y), strict=True):
            values = self.graph.run(views, {self.graph.inputs[0]: z})
            inputs.update(zip(views, values, strict=True))
        return inputs

    def zeros(self, value: int) -> Array:
        return jnp.zeros(self.graph.shape(value), self.graph.avals[value].dtype)

    def total(self, values: Mapping[int, Any], inputs: dict[int, Any]) -> Array:
        """Add up the ``values`` of some terms as the potential does, with zeros for the others."""
        others = {term: self.zeros(term) for term in self.terms if term not in values}
        return self.graph.run(self.graph.outputs, inputs | others | dict(values))[0]
