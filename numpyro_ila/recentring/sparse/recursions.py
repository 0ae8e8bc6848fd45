"""Finds the linear recursions of a graph, and runs their steps side by side."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.graph import Node
from numpyro_ila.jax_tools.internals import carried_operands, eval_jaxpr
from numpyro_ila.recentring.coupling import MAX_GROUP_SIZE
from numpyro_ila.recentring.terms import Terms


class CumulativeSum(NamedTuple):
    """A ``cumsum``. Its states are its results."""

    node: Node

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.eqn.outvars[0].aval.shape

    def states(self, operands: Sequence[Any]) -> Array:
        """Run the recursion, and return its states."""
        return self.node.apply(operands)[0]

    def steps(self, operands: Sequence[Any], states: Array) -> tuple[list[Any], Array]:
        """Return the node's results, and what each step computes from the given state before it."""
        params = self.node.eqn.params
        shift = (-1, 1, 0) if params["reverse"] else (1, -1, 0)
        padding = [shift if axis == params["axis"] else (0, 0, 0) for axis in range(states.ndim)]
        before = jax.lax.pad(states, jnp.zeros((), states.dtype), padding)
        return [states.astype(operands[0].dtype)], before + operands[0]


class Scan(NamedTuple):
    """A ``scan``. Its states have a row for each step, in the order in which they run."""

    node: Node
    #: The places in its carry of the arrays that depend on the effects.
    places: list[int]

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [self.node.eqn.outvars[k].aval.shape for k in self.places]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.eqn.params["length"], sum(map(math.prod, self._shapes))

    def _parts(self, operands: Sequence[Any]) -> tuple[Any, list[Array], list[Array]]:
        """Return the function of one step, the first carry, and the inputs in their order."""
        params, carried = self.node.eqn.params, carried_operands(self.node.eqn)
        body, constants = params["jaxpr"], operands[: carried.start]
        first = [jnp.asarray(x) for x in operands[carried]]

        def step(carry: list[Array], inputs: list[Array]) -> tuple[list[Array], list[Array]]:
            results = eval_jaxpr(body.jaxpr, body.consts, *constants, *carry, *inputs)
            return results[: len(first)], results[len(first) :]

        return step, first, self._in_order(operands[carried.stop :])

    def _in_order(self, arrays: Sequence[Any]) -> list[Array]:
        return [jnp.flip(x, 0) if self.node.eqn.params["reverse"] else x for x in arrays]

    def _carries(self, operands: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        """Run the recursion, and return the carry before and after each step."""
        step, first, inputs = self._parts(operands)

        def recorded(carry: list[Array], inputs: list[Array]) -> Any:
            after = step(carry, inputs)[0]
            return after, (carry, after)

        return jax.lax.scan(recorded, first, inputs, length=self.shape[0])[1]

    def _joined(self, carries: Sequence[Array]) -> Array:
        return jnp.hstack([carries[k].reshape(self.shape[0], -1) for k in self.places])

    def states(self, operands: Sequence[Any]) -> Array:
        """Run the recursion, and return its states."""
        return self._joined(self._carries(operands)[1])

    def steps(self, operands: Sequence[Any], states: Array) -> tuple[list[Any], Array]:
        """Return the node's results, and what each step computes from the given state before it."""
        step, first, inputs = self._parts(operands)
        # The rest of the carry, such as a counter, does not depend on the effects.
        before = self._carries(operands)[0] if len(first) > len(self.places) else list(first)
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        for k, part in zip(self.places, jnp.split(states, ends[:-1], axis=1), strict=True):
            earlier = part[:-1].reshape(-1, *first[k].shape).astype(first[k].dtype)
            before[k] = jnp.concatenate([first[k][None], earlier])
        after, outputs = jax.vmap(step)(before, inputs)
        return [*(x[-1] for x in after), *self._in_order(outputs)], self._joined(after)


Recursion = CumulativeSum | Scan


def find_recursions(terms: Terms, numbers: Sequence[int]) -> Iterator[tuple[int, Recursion]]:
    """Yield those of some nodes that are long linear recursions in the effects, by number."""
    for number in numbers:
        node = terms.graph.nodes[number]
        results = [terms.dependence[value] for value in node.outputs]
        if node.name == "cumsum" and results[0].is_linear:
            found = CumulativeSum(node)
            if found.shape[node.eqn.params["axis"]] > MAX_GROUP_SIZE:
                yield number, found
        elif node.name == "scan" and node.eqn.params["length"] > MAX_GROUP_SIZE:
            carry = results[: len(node.inputs[carried_operands(node.eqn)])]
            places = [k for k, result in enumerate(carry) if result.degree]
            if places and all(carry[k].is_linear for k in places):
                yield number, Scan(node, places)
