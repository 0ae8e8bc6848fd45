"""A target in the chain's coordinates: in JAX for the step, and in NumPy for set-up."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.jax_tools.host import Oracle
from numpyro_ila.target import Point
from numpyro_ila.transforms import Transforms

#: A coordinate is unused only if the potential is the same this far to either side.
FAR = 1e3


def tamed(point: Point, unused: AnyArray) -> Point:
    """Give a standard normal to each masked-out coordinate that nothing reads, since a chain
    would wander off along it. Where the model has a slope, it is left alone."""
    if unused is None:
        return point
    x = namespace(point.x).where(unused & (point.grad == 0), point.x, 0)
    return point._replace(energy=point.energy + (x * x).sum(-1) / 2, grad=point.grad + x)


class ModelFunctions(NamedTuple):
    """Staged functions of a model. The last two take a mask, and are None if none is in use."""

    evaluate: Callable[[Array], Point]
    non_centred: Callable[[Array, Array], Point] | None = None
    locate: Callable[[Array, Array], Array] | None = None


def _evaluate(model: ModelFunctions, transforms: Transforms, x: Array) -> Point:
    (y, log_det), pull_back = jax.vjp(transforms.place, x)
    if model.non_centred is None:
        point = model.evaluate(y)
    else:
        point = model.non_centred(transforms.non_centred, y)
    original, point = point.in_model, tamed(point, transforms.unused)
    (grad,) = pull_back((point.grad, -jnp.ones_like(log_det)))
    return Point(x, point.energy - log_det, grad, original)


def _locate(model: ModelFunctions, transforms: Transforms, z: Array) -> Array:
    return transforms.locate(z if model.locate is None else model.locate(transforms.non_centred, z))


class Mapped(NamedTuple):
    """The target of the step."""

    model: ModelFunctions
    transforms: Transforms

    def _apart(self, function: Callable[..., Any], x: Array) -> Any:
        """On a CPU, a batched LAPACK call blocks a thread of XLA's pool while it waits for the
        others, and two at once wait for ever. So vectorized chains factorise one at a time."""
        conditional = self.transforms.conditional
        factorises = conditional is not None and conditional.border.size
        return (sequential_vmap(function) if factorises else function)(*self, x)

    @property
    def is_plain(self) -> bool:
        return all(part is None for part in self.transforms)

    def __call__(self, x: Array) -> Point:
        return self.model.evaluate(x) if self.is_plain else self._apart(_evaluate, x)

    def locate(self, z: Array) -> Array:
        return self._apart(_locate, z)


@dataclass(frozen=True)
class HostTarget:
    """The target of set-up and of the diagnosis. A point's ``original`` is what the transforms'
    parts map it to, which stays valid when they are fitted anew."""

    oracle: Oracle
    transforms: Transforms = field(default_factory=Transforms)
    #: Of a subsampled plate's blocks, every so many are read.
    stride: int = 1
    #: If given, sums of many terms are held at their values here.
    held: np.ndarray | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.oracle.dtype

    def under(self, **parts: Any) -> "HostTarget":
        return replace(self, transforms=self.transforms._replace(**parts))

    def _ask(self, program: str, setting: Any, y: np.ndarray, grads: int = 1) -> Any:
        vector = np.zeros(y.shape[-1]) if setting is None else setting
        return self.oracle(program, np.append(vector, self.stride), y, grads)

    def __call__(self, x: np.ndarray) -> Point:
        inputs, y, total = [], x, 0.0
        for part in self.transforms.parts:
            inputs.append(y)
            y, log_det = part.place(y)
            total += log_det
        mask = self.transforms.non_centred
        if self.held is not None:
            found = self._ask("decoupled", self.held, y)
        else:
            found = self._ask("energy" if mask is None else "non_centred", mask, y)
        original = tamed(Point(y, *found), self.transforms.unused)
        grad = original.grad
        for part in reversed(self.transforms.parts):
            grad = part.pull_back(inputs.pop(), grad)
        return Point(x, original.energy - total, grad, original)

    def decoupled(self, origin: np.ndarray) -> "HostTarget":
        return replace(self, held=self.transforms.place(origin)[0])

    def pulled_back(self, original: Point) -> Point:
        """Stored points in these coordinates. It takes no gradient of the model."""
        y, energy, grad = original[:3]
        for part in reversed(self.transforms.parts):
            y = part.locate(y)
            energy, grad = energy - part.place(y)[1], part.pull_back(y, grad)
        return Point(y, energy, grad, original)

    def to_model(self, x: np.ndarray) -> np.ndarray:
        y, mask = self.transforms.place(x)[0], self.transforms.non_centred
        return y if mask is None else self._ask("place", mask, y, 0)[1]

    def from_model(self, z: np.ndarray) -> np.ndarray:
        mask = self.transforms.non_centred
        return self.transforms.locate(z if mask is None else self._ask("locate", mask, z, 0)[1])

    def in_model(self, z: np.ndarray) -> Point:
        return Point(z, *self._ask("energy", None, z))

    def find_unused(self, masked: np.ndarray, z: np.ndarray) -> np.ndarray | None:
        """Those of the ``masked`` coordinates along which the potential is flat."""
        flat = masked
        for shift in (0, FAR, -FAR):
            flat = flat & (self.in_model(z + shift * flat).grad == 0)
        energies = self.in_model(z + np.c_[[0, FAR, -FAR]] * flat).energy
        return flat if flat.any() and np.ptp(energies) == 0 else None
