"""Estimates a program's cost by counting its arithmetic.

No choice may depend on a measured time, or the same key would give different draws.
"""

import math
from collections.abc import Iterator
from typing import Any

#: Costs are in about a nanosecond of one core. This is the cost per element of most operations.
_DEFAULT = 0.3
#: A matrix product costs this for each multiplication, and the second for each number that it
#: reads.
_MULTIPLICATION, _READ = 0.04, 0.21
_COSTS = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "convert_element_type", "transpose"), 0.0),
    **dict.fromkeys(("exp", "log", "log1p", "expm1", "tanh", "logistic", "pow", "gather"), 2.0),
    **dict.fromkeys(("lgamma", "digamma", "erf", "erfc", "cholesky", "triangular_solve"), 10.0),
}
#: A loop of unknown length is taken to run this often.
_TRIPS = 20
#: What an operation of any size costs to run, and to compile.
_OPERATION, _COMPILING = 8, 3e6


def _inner(eqn: Any) -> Iterator[Any]:
    for parameter in eqn.params.values():
        for value in parameter if isinstance(parameter, tuple | list) else (parameter,):
            if hasattr(value, "eqns"):
                yield value


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _equation(eqn: Any) -> float:
    name = eqn.primitive.name
    if inner := list(_inner(eqn)):
        return eqn.params.get("length", _TRIPS if name == "while" else 1) * sum(map(cost, inner))
    if name == "dot_general":
        summed = (eqn.invars[0].aval.shape[axis] for axis in eqn.params["dimension_numbers"][0][0])
        multiplications = _size(eqn.outvars[0]) * math.prod(summed)
        return _MULTIPLICATION * multiplications + _READ * sum(map(_size, eqn.invars))
    moved = eqn.invars[-1:] if name.startswith("scatter") else eqn.outvars
    return _OPERATION + _COSTS.get(name, _DEFAULT) * sum(map(_size, moved))


def cost(jaxpr: Any) -> float:
    return sum(map(_equation, jaxpr.eqns))


def compile_cost(jaxpr: Any) -> float:
    return sum(_COMPILING + sum(map(compile_cost, _inner(eqn))) for eqn in jaxpr.eqns)


def _names(jaxpr: Any) -> Iterator[str]:
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for inner in _inner(eqn):
            yield from _names(inner)


def contains(eqn: Any, *names: str) -> bool:
    """Return whether an equation is one of the named primitives, or calls one."""
    inner = (name for jaxpr in _inner(eqn) for name in _names(jaxpr))
    return eqn.primitive.name in names or any(name in names for name in inner)


def is_pure(jaxpr: Any) -> bool:
    """Return whether a program reads nothing but its inputs."""
    return not any("callback" in name or name == "ffi_call" for name in _names(jaxpr))


def can_be_batched(jaxpr: Any) -> bool:
    """Return whether ``vmap`` is safe. Callbacks may not support it, and LAPACK can deadlock."""
    return is_pure(jaxpr) and not {"cholesky", "triangular_solve"}.intersection(_names(jaxpr))
