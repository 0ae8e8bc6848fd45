"""A jaxpr as one flat list of operations, any part of which can be run on its own."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.jax_tools.internals import edited, eval_jaxpr, inputs_of

#: These only call another jaxpr, whose operations take their place.
_CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2")
_COPIES = ("broadcast_in_dim", "convert_element_type", "reshape")


class Node(NamedTuple):
    """One operation. Values are known by their numbers."""

    eqn: Any
    #: The jaxpr that the equation stands in.
    owner: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    def apply(self, operands: Sequence[Any]) -> list[Any]:
        """Run the operation on these operands. Literal operands keep their own values."""
        variables = self.eqn.invars
        if len(set(map(id, variables))) < len(variables):
            # The same variable may be given two values.
            variables = [v if isinstance(v, Literal) else type(v)(v.aval) for v in variables]
        given = [pair for pair in zip(variables, operands, strict=True) if _is_variable(pair[0])]
        alone = edited(
            self.owner,
            constvars=[],
            invars=[variable for variable, _ in given],
            outvars=self.eqn.outvars,
            eqns=[self.eqn.replace(invars=variables)],
            effects=self.eqn.effects,
        )
        return eval_jaxpr(alone, [], *(operand for _, operand in given))


def _is_variable(atom: Any) -> bool:
    return not isinstance(atom, Literal)


#: Given a node's number, an operand's place and its value, what the node gets instead.
Intercept = Callable[[int, int, Any], Any]


class Graph:
    """The operations of a jaxpr, with calls inlined.

    ``jaxpr`` may be closed. If it is not, ``consts`` are the values of its constants.
    """

    def __init__(self, jaxpr: Any, consts: Sequence[Any] = ()) -> None:
        self.nodes: list[Node] = []
        self.avals: list[Any] = []
        self.constants: dict[int, Any] = {}
        self._producers: dict[int, Node] = {}
        self._exponents: dict[int, int] = {}
        consts = consts or getattr(jaxpr, "consts", ())
        self.inputs = [self._new_value(v.aval) for v in inputs_of(jaxpr)[len(consts) :]]
        self.outputs = self._inline(jaxpr, consts, self.inputs)

    @classmethod
    def of(cls, staged: Any) -> "Graph":
        """Return the graph of a staged function, with its data as constants."""
        return cls(staged.computation.jaxpr, staged.data)

    def _new_value(self, aval: Any) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _new_constant(self, aval: Any, value: Any) -> int:
        number = self._new_value(aval)
        self.constants[number] = value
        return number

    def _inline(self, closed: Any, consts: Sequence[Any], inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        variables = inputs_of(closed)
        known = [self._new_constant(v.aval, x) for v, x in zip(variables, consts, strict=False)]
        numbers = dict(zip(variables, [*known, *inputs], strict=True))

        def read(atom: Any) -> int:
            if isinstance(atom, Literal):
                return self._new_constant(atom.aval, atom.val)
            return numbers[atom]

        for eqn in jaxpr.eqns:
            outputs = self._add(eqn, jaxpr, tuple(map(read, eqn.invars)))
            numbers.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _add(self, eqn: Any, owner: Any, inputs: tuple[int, ...]) -> Sequence[int]:
        name = eqn.primitive.name
        if name in _CALLS:
            called = eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
            return self._inline(called, getattr(called, "consts", ()), inputs)
        if not eqn.outvars:
            # It only has a side effect, as a debugging callback does.
            return []
        if name == "log" and inputs[0] in self._exponents:
            # A log-normal site is normal in its unconstrained value.
            return [self._exponents[inputs[0]]]
        outputs = tuple(self._new_value(variable.aval) for variable in eqn.outvars)
        self.nodes.append(Node(eqn=eqn, owner=owner, inputs=inputs, outputs=outputs))
        self._producers.update(dict.fromkeys(outputs, self.nodes[-1]))
        if name == "exp":
            self._exponents[outputs[0]] = inputs[0]
        return outputs

    def producer(self, value: int) -> Node | None:
        """Return the node that computes a value. An input or a constant has none."""
        return self._producers.get(value)

    def constant_behind(self, value: int) -> np.ndarray | None:
        """Return the concrete constant that a value only converts or broadcasts, if it does."""
        while (node := self.producer(value)) and node.name in _COPIES:
            value = node.inputs[0]
        constant = self.constants.get(value)
        return None if constant is None or is_traced(constant) else np.asarray(constant)

    def shape(self, value: int) -> tuple[int, ...]:
        return getattr(self.avals[value], "shape", ())

    def size(self, value: int) -> int:
        return math.prod(self.shape(value))

    def leading_to(self, wanted: Iterable[int], given: Iterable[int] = ()) -> list[int]:
        """List the nodes that compute the ``wanted`` values from the ``given`` ones."""
        known = set(given)
        needed = set(wanted) - known
        numbers = []
        for number, node in reversed(list(enumerate(self.nodes))):
            if needed.intersection(node.outputs):
                numbers.append(number)
                needed.update(value for value in node.inputs if value not in known)
        return numbers[::-1]

    def run(
        self,
        wanted: Sequence[int],
        given: Mapping[int, Any],
        intercept: Intercept | None = None,
        replaced: Mapping[int, Callable[[list[Any]], list[Any]]] | None = None,
    ) -> list[Any]:
        """Compute the ``wanted`` values from the ``given`` ones, running only what they need.

        :param replaced: functions to run in place of some nodes, by their numbers.
        """
        values = self.constants | dict(given)
        for number in self.leading_to(wanted, given):
            node = self.nodes[number]
            operands = [values[value] for value in node.inputs]
            if intercept is not None:
                operands = [intercept(number, *each) for each in enumerate(operands)]
            results = (replaced or {}).get(number, node.apply)(operands)
            for value, result in zip(node.outputs, results, strict=True):
                values.setdefault(value, result)
        return [values[value] for value in wanted]
