"""Cache keys for jaxprs, which are equal only if the jaxprs compute the same thing.

A key is built from every input, equation, parameter and output. A part that is not understood gets
a key that equals nothing else, so the worst outcome is a second compilation.
"""

import hashlib
import numbers
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

#: These run their ``call_jaxpr``. Their other parameters are rules for differentiating it.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def _array_key(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    dtype = getattr(value, "dtype", type(value))
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    # A view, because newer JAX keeps even a large data set inside the jaxpr.
    return str(dtype), np.shape(value), hashlib.sha256(np.ravel(value).view(np.uint8).data).digest()


def _parameter_key(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        return jaxpr_key(getattr(value, "jaxpr", value)), *map(
            _array_key, getattr(value, "consts", ())
        )
    if isinstance(value, tuple | list):
        return type(value), *map(_parameter_key, value)
    if isinstance(value, np.ndarray | jax.Array):
        return _array_key(value)
    if isinstance(value, numbers.Number):
        # 0.0 equals -0.0, and 1 equals True.
        return type(value), repr(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def jaxpr_key(jaxpr: Any) -> Hashable:
    """Identify a jaxpr as a function of its constants and arguments. Derivative rules are left
    out, so the key does not identify its derivatives."""
    places: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            places.setdefault(variable, len(places))
        return tuple((places[variable], variable.aval) for variable in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, _array_key(atom.val)) if isinstance(atom, Literal) else places[atom]
            for atom in atoms
        )

    def equation(eqn: Any) -> Hashable:
        names = ["call_jaxpr"] if eqn.primitive.name in _CUSTOM_DERIVATIVES else sorted(eqn.params)
        parameters = tuple((name, _parameter_key(eqn.params[name])) for name in names)
        return eqn.primitive, parameters, use(eqn.invars), define(eqn.outvars)

    inputs = define(jaxpr.constvars), define(jaxpr.invars)
    return inputs, tuple(map(equation, jaxpr.eqns)), use(jaxpr.outvars)


def content_key(tree: Any) -> Hashable:
    """Identify a pytree by its structure and the values of its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(_array_key, leaves)


def outline_key(jaxpr: Any) -> Hashable:
    """Identify a jaxpr by its operations and their types alone. Different functions may share it.

    It serves for those with a callback, which is a new Python object at every trace.
    """
    return tuple((eqn.primitive, *(v.aval for v in eqn.outvars)) for eqn in jaxpr.eqns)
