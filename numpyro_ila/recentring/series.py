"""Factorise the precision of a series that a ``scan`` builds from its innovations.

Each innovation affects all later steps, so the precision is dense. But it affects them only through
the scan's state, so a backward Riccati recursion, as in Kalman smoothing, factorises it in time
linear in the length. With the innovations y_t, the state s_t and the root's coordinates r, a step
is a quadratic in v = (y_t, s_t, r, 1), and a linear map from v to the next state.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.graph import Graph, Node
from numpyro_ila.jax_tools.internals import carried_operands, eval_jaxpr
from numpyro_ila.recentring.blocks import inverse_factor
from numpyro_ila.recentring.dependence import Dependence


class Steps(NamedTuple):
    """What a series computes. The steps are in the order in which they run."""

    first_state: Array
    next_states: Array
    outputs: Array


def _state_positions(node: Node, dependence: dict[int, Dependence]) -> list[int]:
    """Return the positions in a scan's carry of the arrays that depend on y."""
    count = len(node.inputs[carried_operands(node.eqn)])
    return [k for k, value in enumerate(node.outputs[:count]) if dependence[value].degree]


def carried_size(graph: Graph, node: Node, dependence: dict[int, Dependence]) -> int:
    """Count the numbers in a scan's state."""
    return sum(graph.size(node.outputs[k]) for k in _state_positions(node, dependence))


def run_steps(
    node: Node,
    dependence: dict[int, Dependence],
    operands: Sequence[Any],
    states: Array,
    wanted: Sequence[int],
) -> Steps:
    """Run a scan with each step's state replaced by a row of ``states``.

    :param wanted: the numbers in the graph of the stacked results to return as outputs.
    """
    params, carried = node.eqn.params, carried_operands(node.eqn)
    body = params["jaxpr"]
    positions = _state_positions(node, dependence)
    first = [jnp.asarray(x) for x in operands[carried]]
    ends = np.cumsum([first[k].size for k in positions])

    def joined(arrays: Sequence[Any]) -> Array:
        return jnp.concatenate([states[0, :0], *(jnp.ravel(x) for x in arrays)], dtype=states.dtype)

    def step(carry: list[Any], inputs: tuple[Array, list[Any]]) -> tuple[list[Any], Any]:
        state, xs = inputs
        given = list(carry)
        for k, part in zip(positions, jnp.split(state, ends), strict=False):
            given[k] = part.reshape(first[k].shape).astype(first[k].dtype)
        constants = operands[: carried.start]
        results = eval_jaxpr(body.jaxpr, body.consts, *constants, *given, *xs)
        outputs = joined([results[node.outputs.index(value)] for value in wanted])
        carry = [old if k in positions else results[k] for k, old in enumerate(carry)]
        return carry, (joined([results[k] for k in positions]), outputs)

    xs = [x[::-1] if params["reverse"] else x for x in operands[carried.stop :]]
    next_states, outputs = jax.lax.scan(step, first, (states, xs))[1]
    first_state = joined([first[k] for k in positions])
    return Steps(first_state=first_state, next_states=next_states, outputs=outputs)


class Stages(NamedTuple):
    """The series' share of the Gaussian. Steps lie along the first axis."""

    #: The symmetric matrix of each step's quadratic in v.
    quadratics: Array
    #: From v to the next state.
    transitions: Array
    #: From r to the first state.
    start: Array


def _times(a: Array, b: Array) -> Array:
    """Multiply two tiny matrices. Unlike a ``dot``, this fuses with its neighbours."""
    return jnp.sum(a[:, :, None] * b, axis=1)


class SeriesFactor(NamedTuple):
    """The rows of the Cholesky factor for each step: x_t = R_t y_t + K_t (s_t, r, 1)."""

    stages: Stages
    #: R_t⁻ᵀ, R_t and K_t.
    inverses: Array
    uppers: Array
    gains: Array

    @classmethod
    def of(cls, stages: Stages, width: int) -> tuple["SeriesFactor", Array]:
        """Eliminate the steps from last to first. Also return what they add to the root's front."""
        size = stages.quadratics.shape[-1] - width
        num_states = len(stages.start)
        constant = np.eye(size, size + width, width, stages.start.dtype)[num_states:]
        held = jnp.broadcast_to(constant, (len(stages.transitions), *constant.shape))
        transitions = jnp.concatenate([stages.transitions, held], axis=1)

        def eliminate(later: Array, stage: tuple[Array, Array]) -> tuple[Array, Any]:
            quadratic, transition = stage
            total = quadratic + _times(transition.T, _times(later, transition))
            own = total[:width, :width, None]
            inverse, upper = inverse_factor(own, jnp.diagonal(own).T)
            gain = _times(inverse[..., 0], total[:width, width:])
            left = total[width:, width:] - _times(gain.T, gain)
            return left, (inverse[..., 0], upper[..., 0], gain)

        nothing = jnp.zeros((size, size), stages.start.dtype)
        first, rows = jax.lax.scan(
            eliminate, nothing, (stages.quadratics, transitions), reverse=True
        )
        start = jnp.vstack(
            [jnp.pad(stages.start, ((0, 0), (0, 1))), constant[:, width + num_states :]]
        )
        return cls(stages, *rows), (start.T @ first @ start)[:-1, :, None]

    def _states(self, by_state: Array, rest: Array, root: Array) -> Array:
        """Run s_{t+1} = ``by_state`` s_t + ``rest``, and return each step's (s_t, r, 1)."""

        def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.sum(inputs[0] * state, axis=1) + inputs[1], state

        states = jax.lax.scan(step, self.stages.start @ root[:-1], (by_state, rest))[1]
        return jnp.hstack([states, jnp.broadcast_to(root, (len(states), root.size))])

    def _transition_parts(self) -> list[Array]:
        width, num_states = self.uppers.shape[-1], len(self.stages.start)
        return jnp.split(self.stages.transitions, [width, width + num_states], axis=2)

    def solve(self, x: Array, root: Array) -> Array:
        """Return y, given x with a column for each step, and (r, 1)."""
        by_y, by_state, by_root = self._transition_parts()
        free = jnp.einsum("tji,jt->ti", self.inverses, x)
        feedback = jnp.einsum("tji,tjk->tik", self.inverses, self.gains)
        num_states = by_state.shape[-1]
        fed_back = by_y @ feedback
        rest = jnp.einsum("tij,tj->ti", by_y, free) + (by_root - fed_back[..., num_states:]) @ root
        states = self._states(by_state - fed_back[..., :num_states], rest, root)
        return (free - jnp.einsum("tik,tk->ti", feedback, states)).T

    def times(self, y: Array, root: Array) -> Array:
        """Return x, given y with a column for each step, and (r, 1)."""
        by_y, by_state, by_root = self._transition_parts()
        states = self._states(by_state, jnp.einsum("tij,jt->ti", by_y, y) + by_root @ root, root)
        own = jnp.einsum("tij,jt->it", self.uppers, y)
        return own + jnp.einsum("tik,tk->it", self.gains, states)

    def log_det(self) -> Array:
        return -jnp.sum(jnp.log(jnp.diagonal(self.inverses, axis1=1, axis2=2)))
