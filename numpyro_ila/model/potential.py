"""A model, or a potential on a pytree, as a function of one flat vector."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

from numpyro_ila.model.sites import (
    Model,
    Sites,
    unconstrained_values,
    with_fixed_key,
    with_placeholders,
)
from numpyro_ila.target import Point, Target

PyTree = Any


def flatten(z: PyTree) -> Array:
    flat = ravel_pytree(z)[0]
    return flat.astype(flat.dtype)


def unflattener(like: PyTree) -> Callable[[Array], PyTree]:
    """The inverse of :func:`flatten` for pytrees shaped ``like``. Only the shapes are kept."""
    leaves, treedef = jax.tree.flatten(like)
    specs = [(leaf.size, leaf.shape, leaf.dtype) for leaf in leaves]

    def unflatten(x: Array) -> PyTree:
        parts, start = [], 0
        for size, shape, dtype in specs:
            parts.append(x[start : start + size].reshape(shape).astype(dtype))
            start += size
        return jax.tree.unflatten(treedef, parts)

    return unflatten


def model_potential(model: Model, sites: Sites) -> Callable[[PyTree], Array]:
    """The potential of unconstrained values, with discrete sites summed out."""
    model = with_fixed_key(model)
    if sites.enumeration_dim is not None:
        # funsor is optional, and NumPyro's own import error says how to install it.
        from numpyro.contrib.funsor import config_enumerate, enum

        model = enum(config_enumerate(model), sites.enumeration_dim)
    return partial(potential_energy, model, (), {}, enum=sites.enumeration_dim is not None)


def flat_target(potential: Callable[[PyTree], Array], like: PyTree, forward_mode: bool) -> Target:
    unflatten = unflattener(like)

    def energy(x: Array) -> tuple[Array, Array]:
        value = jnp.asarray(potential(unflatten(x)))
        if value.shape != ():
            raise ValueError(
                f"The potential must return a scalar, but returned shape {value.shape}. Sum it."
            )
        return (value.astype(x.dtype),) * 2

    def target(x: Array) -> Point:
        grad, value = (jax.jacfwd if forward_mode else jax.grad)(energy, has_aux=True)(x)
        return Point(x, value, grad)

    return target


def constrain(model: Model, z: dict[str, Array]) -> dict[str, Array]:
    """Constrained values and deterministic sites. Replaying allows value-dependent supports."""
    return constrain_fn(with_placeholders(model, z), (), {}, z, return_deterministic=True)


def unconstrain(model: Model, values: dict[str, Array]) -> dict[str, Array]:
    fixed = handlers.substitute(with_placeholders(model, values), values)
    return unconstrained_values(handlers.trace(fixed).get_trace())


def initial_guess(model: Model, like: PyTree, strategy: Callable[..., Any], key: Array) -> Array:
    """A flat unconstrained start, drawn by one of NumPyro's ``init_to_*`` strategies."""
    strategy = strategy if isinstance(strategy, partial) else strategy()
    if strategy.func is init_to_uniform:
        # One draw for all sites compiles faster, and cannot saturate a transform.
        flat, radius = jax.eval_shape(flatten, like), strategy.keywords["radius"]
        return jax.random.uniform(key, flat.shape, flat.dtype, -radius, radius)
    seeded = handlers.substitute(handlers.seed(model, key), substitute_fn=strategy)
    values = unconstrained_values(handlers.trace(seeded).get_trace())
    return flatten(
        {
            name: jnp.broadcast_to(values[name], leaf.shape).astype(leaf.dtype)
            for name, leaf in like.items()
        }
    )
