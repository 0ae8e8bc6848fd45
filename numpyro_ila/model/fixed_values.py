"""The values of ``param`` and ``mutable`` sites, fixed once so that every trace sees the same."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.model.sites import Site

Trace = dict[str, Site]


def _values(trace: Trace) -> dict[str, Any]:
    kinds = ("param", "mutable")
    values = {name: site["value"] for name, site in trace.items() if site["type"] in kinds}
    return {name: value for name, value in values.items() if not is_traced(value)}


def _alike(a: Any, b: Any, compare: Callable[[Any, Any], bool]) -> bool:
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1 and all(
        map(compare, jax.tree.leaves(a), jax.tree.leaves(b))
    )


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, jax.Array) and jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key):
        a, b = jax.random.key_data(a), jax.random.key_data(b)
    return np.array_equal(a, b)


def fix_values(
    trace: Trace, trace_at: Callable[[int], Trace], earlier: dict[str, Any]
) -> dict[str, Any]:
    """The values to substitute, given ``trace_at(0)`` and what an earlier chain or run fixed.

    A value that follows from the model's arguments is left out, so that it follows new data
    too. One that changes from call to call, as NumPy's generator makes it, stays as it was.
    """
    first = _values(trace)
    if not first:
        return {}
    again, reseeded, fixed = _values(trace_at(0)), _values(trace_at(1)), {}
    for name, value in first.items():
        given = trace[name]["type"] == "param" and trace[name]["args"] and "$" not in name
        if not _alike(value, again.get(name), _equal):
            fits = _alike(value, earlier.get(name), lambda a, b: np.shape(a) == np.shape(b))
            fixed[name] = earlier[name] if fits else value
        elif not (given and _alike(value, reseeded.get(name), _equal)):
            fixed[name] = value
    return fixed
