"""Packs many small arrays into two buffers.

NumPyro calls the compiled step once per draw, and each array in the state adds to the cost of that
call.
"""

import dataclasses
import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray

T = TypeVar("T")

#: An array with more entries stays as it is, since copying it would cost more than passing it.
_SMALL = 512


class _Slot(NamedTuple):
    #: "floats", "integers" or "large".
    buffer: str
    shape: tuple[int, ...]
    dtype: np.dtype


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    """A pytree of type T. Its arrays may gain leading axes, of chains or of draws."""

    floats: AnyArray
    integers: AnyArray
    large: list[AnyArray]
    structure: Any = dataclasses.field(metadata={"static": True})
    slots: tuple[_Slot, ...] = dataclasses.field(metadata={"static": True})

    def unpacked(self) -> T:
        buffers = {"floats": self.floats, "integers": self.integers}
        starts = dict.fromkeys(buffers, 0)
        large = iter(self.large)
        leaves = []
        for slot in self.slots:
            if slot.buffer == "large":
                leaves.append(next(large))
                continue
            start = starts[slot.buffer]
            starts[slot.buffer] += math.prod(slot.shape)
            part = buffers[slot.buffer][..., start : starts[slot.buffer]]
            leaves.append(part.reshape((*part.shape[:-1], *slot.shape)).astype(slot.dtype))
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: T, dtype: Any, batch: tuple[int, ...] = ()) -> Packed[T]:
    """Pack a pytree whose arrays all have the leading axes ``batch``, storing floats as
    ``dtype``."""
    leaves, structure = jax.tree.flatten(tree)
    xp: Any = np if all(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves) else jnp
    types = {"floats": np.dtype(dtype), "integers": np.dtype(np.int32)}
    parts = {name: [np.zeros((*batch, 0), kind)] for name, kind in types.items()}
    large = []
    slots = []
    for leaf in leaves:
        shape = leaf.shape[len(batch) :]
        buffer = "floats" if jnp.issubdtype(leaf.dtype, jnp.floating) else "integers"
        if math.prod(shape) > _SMALL:
            buffer = "large"
            large.append(leaf)
        else:
            parts[buffer].append(leaf.reshape(*batch, math.prod(shape)).astype(types[buffer]))
        slots.append(_Slot(buffer=buffer, shape=shape, dtype=leaf.dtype))
    return Packed(
        floats=xp.concatenate(parts["floats"], axis=-1),
        integers=xp.concatenate(parts["integers"], axis=-1),
        large=large,
        structure=structure,
        slots=tuple(slots),
    )
