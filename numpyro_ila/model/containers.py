"""Lets a model take pandas objects and lists where JAX needs arrays."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpyro.primitives import Messenger

from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.model.sites import Site


def as_array(value: Any) -> Any:
    """Convert a pandas column or table, or a list of numbers, to an array. Keep anything else."""
    is_list = isinstance(value, list | range) and not is_traced(value)
    if not (is_list or hasattr(value, "to_numpy")):
        return value
    try:
        array = np.asarray(value if is_list else value.to_numpy())
    except ValueError:
        # A ragged list.
        return value
    return array if array.dtype.kind in "biuf" else value


class observing_arrays(Messenger):
    """Convert each site's observed value to an array."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["is_observed"]:
            msg["value"] = as_array(msg["value"])


class _Table:
    """A ``DataFrame`` whose numeric columns are read as arrays."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __getitem__(self, key: Any) -> Any:
        return as_array(self._frame[key])

    def __getattr__(self, name: str) -> Any:
        return as_array(getattr(self._frame, name))

    def __len__(self) -> int:
        return len(self._frame)


def versions_of(arguments: Any) -> Iterator[Any]:
    """Yield a model's arguments, and then the same with arrays for any pandas objects and lists.

    A ``DataFrame`` first keeps its named columns, and then becomes a matrix.
    """
    yield arguments
    leaves, structure = jax.tree.flatten(arguments, is_leaf=lambda x: isinstance(x, list))
    if any(hasattr(leaf, "columns") for leaf in leaves):
        yield jax.tree.unflatten(
            structure, [_Table(x) if hasattr(x, "columns") else as_array(x) for x in leaves]
        )
    arrays = list(map(as_array, leaves))
    if any(array is not leaf for array, leaf in zip(arrays, leaves, strict=True)):
        yield jax.tree.unflatten(structure, arrays)
