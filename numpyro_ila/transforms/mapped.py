"""The target in the chain's coordinates. Pure JAX.

The parts that come from the model's code are one program, which set-up and the step share.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from numpyro_ila.geometry.sparsity.decoupling import decoupled
from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.jax_tools.staging import Staged, stage_over
from numpyro_ila.recentring import map as recentring_map
from numpyro_ila.recentring.split import Split, SplitSpec
from numpyro_ila.target import Point, Target
from numpyro_ila.transforms import Transforms


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelFunctions:
    """Staged functions of a flat z. Those that the transforms do not need are None."""

    #: Returns a ``Point``. It also takes the stride of a :class:`Setting`.
    evaluate: Staged
    forward_mode: bool = dataclasses.field(metadata={"static": True})
    #: The potential alone, which a conditional map is split from.
    potential: Staged | None = None
    #: The map from non-centred coordinates, and its inverse. Each takes the mask first.
    forward: Staged | None = None
    inverse: Staged | None = None

    def split(self, spec: SplitSpec) -> Split:
        assert self.potential is not None
        return Split(Graph(self.potential.computation.jaxpr, self.potential.data), spec)


class Setting(NamedTuple):
    """The arguments that select a version of the model's compiled program."""

    #: The transforms, without the learnt ones.
    transforms: Transforms
    #: Only one in this many blocks of a subsampled plate is read.
    stride: AnyArray = 1
    #: If given, sums of many terms are held at their values at this z.
    held: AnyArray = None


def _forward(model: ModelFunctions, transforms: Transforms, y: Array) -> tuple[Array, Array]:
    total = jnp.zeros((), y.dtype)
    if transforms.conditional_map is not None:
        split = model.split(transforms.conditional_map.structure.spec)
        y, total = recentring_map.forward(split, transforms.conditional_map, y)
    if model.forward is not None:
        y, log_det = model.forward(transforms.non_centred, y)
        total += log_det
    return y, total


def inverse_in_model(model: ModelFunctions, setting: Setting, z: Array) -> Array:
    transforms = setting.transforms
    if model.inverse is not None:
        z = model.inverse(transforms.non_centred, z)
    if transforms.conditional_map is not None:
        split = model.split(transforms.conditional_map.structure.spec)
        z = recentring_map.inverse(split, transforms.conditional_map, z)
    return z


def _with_unused_priors(point: Point, unused: Array | None) -> Point:
    """Add a standard normal prior to the unused coordinates, unless they have a gradient."""
    if unused is None:
        return point
    x = jnp.where(unused & (point.grad == 0), point.x, 0)
    return point._replace(energy=point.energy + x @ x / 2, grad=point.grad + x)


def evaluate_in_model(model: ModelFunctions, setting: Setting, y: Array) -> Array:
    """Return the potential and gradient at y, packed in one vector for :func:`as_point`."""
    transforms = setting.transforms
    target: Target = lambda z: model.evaluate(z, setting.stride)  # noqa: E731
    if setting.held is not None:
        target = decoupled(target, setting.held)
    if transforms.is_empty:
        point = target(y)
        return jnp.concatenate([point.energy[None], point.grad])

    forward = partial(_forward, model, transforms)
    if model.forward_mode and transforms.conditional_map is None:
        z, log_det = forward(y)
        original = target(z)
        point = _with_unused_priors(original, transforms.unused)
        jacobian, log_det_grad = jax.jacfwd(forward)(y)
        grad = point.grad @ jacobian - log_det_grad
    else:
        (z, log_det), pull_back = jax.vjp(forward, y)
        original = target(z)
        point = _with_unused_priors(original, transforms.unused)
        (grad,) = pull_back((point.grad, -jnp.ones_like(log_det)))
    energy = point.energy - log_det
    return jnp.concatenate([energy[None], grad, z, original.energy[None], original.grad])


def as_point(y: AnyArray, vector: AnyArray) -> Point:
    """Unpack a result of :func:`evaluate_in_model`. Its ``original`` is the model's own point."""
    dim = y.shape[-1]
    point = Point(x=y, energy=vector[..., 0], grad=vector[..., 1 : dim + 1])
    rest = vector[..., dim + 1 :]
    if not rest.shape[-1]:
        return point
    original = Point(x=rest[..., :dim], energy=rest[..., dim], grad=rest[..., dim + 1 :])
    return point._replace(original=original)


class Mapped(NamedTuple):
    """The model's target under all transforms, as the step evaluates it."""

    model: ModelFunctions
    transforms: Transforms

    def _run(self, function: Callable[..., Array], y: Array) -> Array:
        setting = Setting(self.transforms.without_learnt, jnp.ones((), jnp.int32))
        program = stage_over(function, self.model, setting, y)
        conditional_map = self.transforms.conditional_map
        if conditional_map is None or not conditional_map.uses_lapack:
            return program(setting, y)
        # On a CPU, a batched LAPACK call blocks a thread of XLA's pool while it waits for the
        # others, and two at once wait for ever. So vectorized chains factorise one at a time.
        return sequential_vmap(Staged.__call__)(program, setting, y)

    def __call__(self, x: Array) -> Point:
        if not self.transforms.learnt:
            return as_point(x, self._run(evaluate_in_model, x))
        (y, log_det), pull_back = jax.vjp(self.transforms.forward, x)
        point = as_point(y, self._run(evaluate_in_model, y))
        (grad,) = pull_back((point.grad, -jnp.ones_like(log_det)))
        return Point(x=x, energy=point.energy - log_det, grad=grad, original=point.in_model)

    def inverse(self, z: Array) -> Array:
        return self.transforms.inverse(self._run(inverse_in_model, z))
