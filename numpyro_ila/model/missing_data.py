"""Find the NaN in a model's data, and say where it is. This runs only after a failure."""

import inspect
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.control_flow import is_traced

#: How deep to look into containers, and into the functions that a model calls.
_MAX_DEPTH = 3


def where_not_finite(value: Any, nan_only: bool = False) -> str | None:
    """Describe the first entry of an array that is NaN or infinite, such as "NaN at index 3"."""
    if is_traced(value) or not (isinstance(value, float) or hasattr(value, "__array__")):
        return None
    if (
        isinstance(value, type)
        or getattr(getattr(value, "dtype", np.dtype(float)), "kind", "") != "f"
    ):
        return None
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return None
    indices = np.argwhere(np.isnan(array) if nan_only else ~np.isfinite(array))
    if not len(indices):
        return None
    what = "NaN" if np.isnan(array[tuple(indices[0])]) else "infinity"
    place = f" at index {', '.join(map(str, indices[0]))}" if array.ndim else ""
    others = f" (and {len(indices) - 1} more)" if len(indices) > 1 else ""
    return what + place + others


def _reachable(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield the values that a function closes over or a container holds, with their names."""
    inner: dict[str, Any] = {}
    if isinstance(value, partial):
        inner = {name: value.func, **value.keywords}
        inner |= {f"argument {k} of the partial": x for k, x in enumerate(value.args)}
    elif inspect.ismethod(value):
        attributes = getattr(value.__self__, "__dict__", {})
        inner = {name: value.__func__} | {f"self.{key}": x for key, x in attributes.items()}
    elif inspect.isfunction(value):
        scope = value.__globals__
        inner = {key: scope[key] for key in value.__code__.co_names if key in scope}
        for key, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            # An empty cell equals another empty one, and has no contents to read.
            if cell != type(cell)():
                inner[key] = cell.cell_contents
    elif isinstance(value, Mapping) or (hasattr(value, "columns") and not isinstance(value, type)):
        inner = {f"{name}[{key!r}]": value[key] for key in getattr(value, "columns", value)}
    else:
        yield name, value
    if depth:
        for key, each in inner.items():
            yield from _reachable(key, each, depth - 1)


def faulty_data(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> list[str]:
    """Describe the arguments that hold NaN or infinity, or else the other data that hold NaN."""
    found = [
        f"model argument {label!r} holds {fault}"
        for label, argument in (*enumerate(args), *(kwargs or {}).items())
        for leaf in jax.tree.leaves(argument)
        if (fault := where_not_finite(leaf))
    ]
    closed_over = (
        f"variable {name} holds {fault}"
        for name, value in _reachable("model", function, _MAX_DEPTH)
        if getattr(value, "ndim", 0)
        if (fault := where_not_finite(value, nan_only=True))
    )
    return found or list(dict.fromkeys(closed_over))
