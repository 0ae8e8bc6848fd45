"""Find out in which operands an operation is linear, by asking JAX's own differentiation.

An output is linear in an operand if its derivative with respect to that operand does not read the
operand. That can be seen in the traced derivative, without running anything. So the answer needs
no list of primitives, and holds for control flow, linear solves and custom derivatives alike.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ila.jax_tools.cost import contains
from numpyro_ila.jax_tools.graph import Node
from numpyro_ila.jax_tools.internals import dce_jaxpr
from numpyro_ila.jax_tools.staging import stage


class Partial(NamedTuple):
    """How one output varies with one operand."""

    #: The other operands that the derivative reads. In ``a * b``, each is a factor of the other.
    factors: frozenset[int]
    is_linear: bool


#: For each output of an operation, its partial derivatives that are not zero, by operand.
Partials = list[dict[int, Partial]]

_known: dict[Hashable, Partials] = {}


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def _derivative(function: Callable[..., list[Any]], position: int) -> Callable[..., list[Any]]:
    """Differentiate in one argument. The result takes the tangent as a further, last argument."""

    def derivative(*args: Any) -> list[Any]:
        *primals, tangent = args

        def of_one(x: Any) -> list[Any]:
            return function(*primals[:position], x, *primals[position + 1 :])

        return jax.jvp(of_one, (primals[position],), (tangent,))[1]

    return derivative


def _arguments_read(function: Callable[..., list[Any]], shapes: Sequence[Any]) -> list[list[bool]]:
    """Return, for each output of the function, the arguments that it is computed from."""
    staged = stage(function, *shapes).without_debug_calls()
    jaxpr = staged.computation.jaxpr
    outputs = range(len(jaxpr.outvars))
    return [dce_jaxpr(jaxpr, [k == j for j in outputs])[1][len(staged.data) :] for k in outputs]


def _traced_partials(node: Node, varying: tuple[int, ...]) -> Partials:
    floats = [k for k, variable in enumerate(node.eqn.outvars) if _is_float(variable)]
    avals = (variable.aval for variable in node.eqn.invars)
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]

    def operation(*operands: Any) -> list[Any]:
        results = node.apply(operands)
        return [results[k] for k in floats]

    found: Partials = [{} for _ in node.outputs]
    for position in varying:
        first = _derivative(operation, position)
        try:
            reads = _arguments_read(first, [*shapes, shapes[position]])
        except TypeError:
            # A linear solve has no derivative in a factor of its matrix alone. Assume the worst.
            reads = [[True] * (len(shapes) + 1)] * len(floats)
        for output, read in zip(floats, reads, strict=True):
            if read[-1]:
                found[output][position] = Partial(
                    factors=frozenset(k for k in varying if read[k] and k != position),
                    is_linear=not read[position],
                )
    return found


def partials(node: Node, varying: tuple[int, ...]) -> Partials:
    """Describe the derivatives of a node in the operands at the positions ``varying``."""
    if not any(map(_is_float, node.eqn.outvars)):
        return [{} for _ in node.outputs]
    name, params = node.name, node.eqn.params
    is_composite = any(hasattr(leaf, "eqns") for leaf in jax.tree.leaves(list(params.values())))
    if contains(node.eqn, "custom_vjp_call", "while"):
        # The map differentiates what is linear in both modes, and these allow only one.
        curved = Partial(factors=frozenset(), is_linear=False)
        return [dict.fromkeys(varying, curved) for _ in node.outputs]
    if is_composite:
        return _traced_partials(node, varying)
    # The answer for a primitive does not depend on the shapes.
    key = name, varying, len(node.inputs), len(node.outputs), params.get("y")
    if key not in _known:
        _known[key] = _traced_partials(node, varying)
    return _known[key]
