"""A potential that is quadratic in the effects y and the states s, for any hyperparameters a.

Terms that are quadratic stay exactly as they are, with all their dependence on a. A link is
replaced by a line. Any other term is replaced by a parabola in each entry of its *predictors*: the
last values on the way to it that are linear in the effects, such as a Poisson's log rate or a
Student's standardised residual.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.recentring.dependence import as_mask
from numpyro_ila.recentring.sparse.links import find_links
from numpyro_ila.recentring.sparse.recursions import find_recursions
from numpyro_ila.recentring.terms import Terms


class Lines(NamedTuple):
    """A line for each entry of the links, and then of the predictors.

    A link's gives its value from its effect. A predictor's gives the potential's slope in it.
    """

    intercepts: AnyArray
    slopes: AnyArray


def _pieces(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    sizes = [math.prod(shape) for shape in shapes]
    if sum(sizes) != vector.size:
        raise ValueError(
            "The model's arguments have changed its structure since ILA fitted its coordinates. "
            "Set mcmc.post_warmup_state = None, and run again."
        )
    parts = jax.lax.split(vector, sizes) if sizes else []
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _joined(arrays: Sequence[Any], like: Array) -> Array:
    return jnp.concatenate([like[:0], *(jnp.ravel(x).astype(like.dtype) for x in arrays)])


class Approximation(Terms):
    """The approximation of a graph. Its variables u are the flat coordinates and then s."""

    def __init__(self, graph: Graph, inner: int) -> None:
        self._plain = Terms(graph, inner)
        self.links = find_links(self._plain)
        super().__init__(graph, inner, self.links)
        terms = [term for term in self.terms if self.dependence[term].degree]
        self._exact = [term for term in terms if self.is_quadratic([term])]
        self._curved = [term for term in terms if term not in self._exact]
        known = [*self.views, *self.links]
        self.recursions = dict(find_recursions(self, graph.leading_to(terms, known)))
        #: Each use of a predictor, by its node and its place among the operands.
        self._uses = {
            (number, place): value
            for number in graph.leading_to(self._curved, known)
            if not self._stays_linear(number)
            for place, value in enumerate(graph.nodes[number].inputs)
            if self.dependence[value].is_linear
        }
        self._predictors = list(dict.fromkeys(self._uses.values()))

    def _stays_linear(self, number: int) -> bool:
        results = (self.dependence[value] for value in self.graph.nodes[number].outputs)
        return all(result.is_linear for result in results if result.degree)

    @property
    def is_exact(self) -> bool:
        return not self.links and not self._curved

    @property
    def approximated(self) -> int:
        """The set of the coordinates that a link reads, or a prior that is not Gaussian."""
        alone = [term for term in self._curved if not self.dependence[term].has_data]
        return self.dependence_of([*self.links, *alone]).reads & self.inner

    @property
    def has_kinks(self) -> bool:
        return bool(self.kinked(self._curved))

    @property
    def has_linked_prior(self) -> bool:
        """Whether a Gaussian prior with hyperparameters applies to effects behind a link."""
        linked = self.dependence_of(list(self.links)).reads
        # The sum of a Gaussian likelihood and any other prior would pass for one.
        nodes = (self.graph.nodes[number] for number in self.graph.leading_to(self.terms))
        within_terms = {value: self.dependence[value] for node in nodes for value in node.outputs}
        return any(
            self._plain.dependence[value].nonlinear & linked
            and found.degree == 2
            and found.reads & ~self.inner
            and found.largest_array <= (found.reads & self.inner).bit_count()
            for value, found in within_terms.items()
        )

    @property
    def num_states(self) -> np.ndarray:
        """The number of states of each recursion, over all its steps."""
        return np.array([math.prod(each.shape) for each in self.recursions.values()], int)

    @property
    def num_variables(self) -> int:
        return self.dim + int(self.num_states.sum())

    @property
    def linked(self) -> np.ndarray:
        """The coordinate behind each entry of the links."""
        return np.concatenate(
            [np.zeros(0, int), *(self.views[v].ravel() for v in self.links.values())]
        )

    @property
    def num_lines(self) -> int:
        return self.linked.size + sum(map(self.graph.size, self._predictors))

    @property
    def _recursion_results(self) -> list[int]:
        return [each.node.outputs[0] for each in self.recursions.values()]

    def _potential(self, lines: Lines, a: Array, u: Array) -> tuple[Array, Array]:
        """Compute the approximation. Also return what the recursions' steps make of each state."""
        graph = self.graph
        shapes = [(self.dim,), *(each.shape for each in self.recursions.values())]
        y, *states = _pieces(u, shapes)
        values = [*self.links, *self._predictors]
        pieces = (_pieces(vector, list(map(graph.shape, values))) for vector in lines)
        line_of = dict(zip(values, zip(*pieces, strict=True), strict=True))
        given = self.inputs(a, y)
        for link, view in self.links.items():
            intercept, slope = line_of[link]
            given[link] = (intercept + slope * given[view]).astype(graph.avals[link].dtype)

        steps = {}

        def cut(number: int, states: Array, operands: list[Any]) -> list[Any]:
            results, steps[number] = self.recursions[number].steps(operands, states)
            return results

        cuts = {k: partial(cut, k, own) for k, own in zip(self.recursions, states, strict=True)}
        wanted = [*self._exact, *self._predictors, *self._recursion_results]
        found = dict(zip(wanted, graph.run(wanted, given, replaced=cuts), strict=True))
        total = self.total({term: found[term] for term in self._exact}, given)
        for predictor in self._predictors:
            intercept, slope = line_of[predictor]
            total += jnp.sum(found[predictor] * (intercept + slope / 2 * found[predictor]))
        return total, _joined([jnp.zeros_like(y), *(steps[k] for k in self.recursions)], u)

    def equations(self, lines: Lines, a: Array, u: Array) -> tuple[Array, Array]:
        """Compute the gradient in u, and each state's value from the step before it.

        Both are affine in u. The second has zeros at the coordinates.
        """
        return jax.grad(partial(self._potential, lines, a), has_aux=True)(u)

    def observed(self, z: Array) -> tuple[Array, Array, Array]:
        """Run the true model at z, and return u with the points that the lines are fitted to."""
        graph, is_inner = self.graph, as_mask(self.inner, self.dim)
        given = self.inputs(jnp.where(is_inner, 0, z), jnp.where(is_inner, z, 0))

        def curved(offsets: dict[int, Array]) -> Array:
            def moved(number: int, place: int, operand: Any) -> Any:
                is_use = (number, place) in self._uses
                return operand + offsets[self._uses[number, place]] if is_use else operand

            values = graph.run(self._curved, given, moved)
            return self.total(dict(zip(self._curved, values, strict=True)), given)

        slopes = jax.grad(curved)({value: self.zeros(value) for value in self._predictors})
        states = [
            each.states(graph.run(each.node.inputs, given)) for each in self.recursions.values()
        ]
        inputs = graph.run([*self.links.values(), *self._predictors], given)
        outputs = [*graph.run(list(self.links), given), *(slopes[v] for v in self._predictors)]
        return _joined([is_inner * z, *states], z), _joined(inputs, z), _joined(outputs, z)


def fit_lines(inputs: np.ndarray, outputs: np.ndarray, num_links: int) -> Lines:
    """Regress each column of outputs on that of the inputs.

    For a predictor this averages the potential's curvature over the draws, as Gaussian variational
    inference does, and needs no second derivative. A negative curvature is taken by its size.
    """
    offsets = inputs - inputs.mean(0)
    covariances, variances = np.sum(offsets * (outputs - outputs[0]), 0), np.sum(offsets**2, 0)
    slopes = np.where(np.ptp(inputs, axis=0) > 0, covariances / variances, 0)
    slopes[num_links:] = np.abs(slopes[num_links:])
    return Lines(intercepts=outputs.mean(0) - slopes * inputs.mean(0), slopes=slopes)
