"""Take the low-rank terms out of a Hessian.

A term such as a soft sum to zero couples all coordinates, but only through one number. Holding
such sums at their values leaves the sparse part.
"""

import math
from typing import Any

import jax
from jax import Array

from numpyro_ila.jax_tools.internals import edited, eval_jaxpr
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.target import Target

#: A sum is held if it has at most this many entries, each of at least this many terms.
_MAX_ENTRIES, _MIN_TERMS = 8, 64


def _is_wide_sum(eqn: Any) -> bool:
    if eqn.primitive.name not in ("reduce_sum", "dot_general"):
        return False
    entries, terms = (math.prod(v.aval.shape) for v in (eqn.outvars[0], eqn.invars[0]))
    return entries <= _MAX_ENTRIES and terms >= _MIN_TERMS


def decoupled(target: Target, origin: Array) -> Target:
    """Return the target with each sum of many terms held at its value at ``origin``."""
    staged = stage(lambda x: target(x)._replace(original=None), origin)
    jaxpr = staged.computation.jaxpr
    needed, held = {id(jaxpr.outvars[1])}, []
    for eqn in reversed(jaxpr.eqns):
        if any(id(variable) in needed for variable in eqn.outvars):
            needed.update(map(id, eqn.invars))
            held += [eqn] if _is_wide_sum(eqn) else []
    sums = [eqn.outvars[0] for eqn in held]
    values = staged.reading(sums)(origin)
    others = [eqn for eqn in jaxpr.eqns if not any(eqn is other for other in held)]
    rest = edited(jaxpr, invars=[*jaxpr.invars, *sums], eqns=others)
    return lambda x: jax.tree.unflatten(
        staged.computation.out_tree, eval_jaxpr(rest, [], *staged.data, x, *values)
    )
