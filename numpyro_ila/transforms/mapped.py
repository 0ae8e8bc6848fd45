"""The target in the chain's coordinates. Pure JAX.

The parts that come from the model's code are one program, which set-up and the step share.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from numpyro_ila.geometry.sparsity.decoupling import decoupled
from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.jax_tools.staging import Staged, stage_over
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.target import Point, Target
from numpyro_ila.transforms import Transforms


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelFunctions:
    """The staged functions of a model that its target needs under some transforms."""

    #: Returns a ``Point``. It also takes the stride of a :class:`Setting`.
    evaluate: Staged
    forward_mode: bool = dataclasses.field(metadata={"static": True})
    #: Those of each stage that comes from the model's code.
    of_stages: tuple[Any, ...]

    @classmethod
    def of(cls, bound: BoundPosterior, transforms: Transforms) -> "ModelFunctions":
        return cls(
            evaluate=bound.evaluate,
            forward_mode=bound.posterior.forward_mode,
            of_stages=tuple(stage.functions(bound) for stage in transforms.from_model),
        )


class Setting(NamedTuple):
    """The arguments that select a version of the model's compiled program."""

    #: The transforms, without the learnt ones.
    transforms: Transforms
    #: Only one in this many blocks of a subsampled plate is read.
    stride: AnyArray = 1
    #: If given, sums of many terms are held at their values at this z.
    held: AnyArray = None

    def padded(self, template: "Setting") -> "Setting":
        """Return the same setting with all the stages of ``template``."""
        return self._replace(transforms=self.transforms.padded(template.transforms))


def _forward(model: ModelFunctions, transforms: Transforms, y: Array) -> tuple[Array, Array]:
    total = jnp.zeros((), y.dtype)
    for stage, functions in zip(transforms.from_model, model.of_stages, strict=True):
        y, log_det = stage.forward(y, functions)
        total += log_det
    return y, total


def inverse_in_model(model: ModelFunctions, setting: Setting, z: Array) -> Array:
    pairs = zip(setting.transforms.from_model, model.of_stages, strict=True)
    for stage, functions in reversed(list(pairs)):
        z = stage.inverse(z, functions)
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
    if model.forward_mode and all(stage.has_forward_derivative for stage in transforms.from_model):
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
        if all(stage.can_be_batched for stage in self.transforms.from_model):
            return program(setting, y)
        return sequential_vmap(Staged.__call__)(program, setting, y)

    def packed(self, x: Array) -> Point:
        """Evaluate the target. The ``original`` is the vector of :func:`evaluate_in_model`."""
        (y, log_det), pull_back = jax.vjp(self.transforms.forward, x)
        vector = self._run(evaluate_in_model, y)
        point = as_point(y, vector)
        if not self.transforms.learnt:
            return point._replace(original=vector)
        (grad,) = pull_back((point.grad, -jnp.ones_like(log_det)))
        return Point(x=x, energy=point.energy - log_det, grad=grad, original=vector)

    def __call__(self, x: Array) -> Point:
        point = self.packed(x)
        original = as_point(self.transforms.forward(x)[0], point.original)
        return point._replace(original=None if self.transforms.is_empty else original.in_model)

    def inverse(self, z: Array) -> Array:
        return self.transforms.inverse(self._run(inverse_in_model, z))
