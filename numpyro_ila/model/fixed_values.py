"""The values of ``param`` and ``mutable`` sites, fixed once so that every trace sees the same."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.model.sites import Model, Site

Trace = dict[str, Site]
#: Among the fixed values, the keys that ``prng_key()`` gave, if they are not NumPyro's default.
KEYS = "$keys"


class prng_keys(Messenger):
    """Answer ``prng_key()`` from ``keys``, or else record its answers there. They are listed under
    the site that they follow, so that a key which only an initialiser takes shifts no other."""

    def __init__(self, fn: Model, keys: dict[str, list[Any]], record: bool = False) -> None:
        super().__init__(fn)
        self.keys, self.record = keys, record

    def __enter__(self) -> Any:
        self.last, self.count = "", 0
        return super().__enter__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None and not self.record:
            known = self.keys.get(self.last, [])
            msg["value"] = known[self.count] if self.count < len(known) else jax.random.key(0)

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key":
            if self.record:
                self.keys[self.last] = [*self.keys.get(self.last, [])[: self.count], msg["value"]]
            self.count += 1
        elif msg["type"] == "param" or (msg["type"] == "sample" and msg["name"][:1] != "_"):
            self.last, self.count = msg["name"], 0


def with_fixed_values(model: Model, fixed: dict[str, Any]) -> Model:
    return prng_keys(handlers.substitute(model, fixed), fixed.get(KEYS, {}))


def param_values(trace: Trace) -> dict[str, Any]:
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
    """Choose the values to substitute, given ``trace_at(0)`` and what an earlier run fixed.

    A value that follows from the model's arguments is left out, so that it follows new data too.
    One that changes from call to call, as a random one does, stays as it was.
    """
    first = param_values(trace)
    if not first:
        return {}
    again, reseeded, fixed = param_values(trace_at(0)), param_values(trace_at(1)), {}
    for name, value in first.items():
        given = trace[name]["type"] == "param" and trace[name]["args"] and "$" not in name
        if not _alike(value, again.get(name), _equal):
            fits = _alike(value, earlier.get(name), lambda a, b: np.shape(a) == np.shape(b))
            fixed[name] = earlier[name] if fits else value
        elif not (given and _alike(value, reseeded.get(name), _equal)):
            fixed[name] = value
    return fixed
