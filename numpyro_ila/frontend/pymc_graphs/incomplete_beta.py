"""Gives PyTensor's incomplete beta function the derivatives that JAX's lacks.

JAX differentiates ``betainc(a, b, x)`` only in x. Hurdle, truncated and censored models of negative
binomial, Student's t or beta outcomes need the derivatives in a and b too.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc
from pytensor.graph.fg import FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar.math import BetaInc
from pytensor.tensor.elemwise import Elemwise


@jax.custom_jvp
def _betainc(a: Array, b: Array, x: Array) -> Array:
    return betainc(a, b, x)


@_betainc.defjvp
def _differentiate(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    """Use JAX's derivative in x, and central differences in a and b."""
    a, b, x = primals
    value, by_x = jax.jvp(lambda x: betainc(a, b, x), (x,), (tangents[2],))
    step = float(jnp.finfo(value.dtype).eps) ** (1 / 3)
    up, down = 1 + step, 1 - step
    by_a = (betainc(a * up, b, x) - betainc(a * down, b, x)) / (2 * step * a)
    by_b = (betainc(a, b * up, x) - betainc(a, b * down, x)) / (2 * step * b)
    return value, by_a * tangents[0] + by_b * tangents[1] + by_x


class _DifferentiableBetaInc(BetaInc):
    """A class of our own, so that PyTensor converts other graphs as it always did."""


@jax_funcify.register(_DifferentiableBetaInc)
def _convert(op: Any, **_: Any) -> Callable[..., Array]:
    def function(*operands: Any) -> Array:
        dtype = jnp.result_type(*operands, float)
        return _betainc(*(jnp.asarray(operand, dtype) for operand in operands))

    return function


def add_derivatives(graph: FunctionGraph) -> None:
    """Replace a graph's incomplete beta functions by ones that can be differentiated."""
    for node in graph.toposort():
        if isinstance(node.op, Elemwise) and type(node.op.scalar_op) is BetaInc:
            # The constructor's arguments differ between PyTensor's versions.
            scalar = copy.copy(node.op.scalar_op)
            scalar.__class__ = _DifferentiableBetaInc
            graph.replace(node.outputs[0], Elemwise(scalar)(*node.inputs))
