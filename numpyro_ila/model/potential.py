"""A model's potential, and the maps between its constrained and unconstrained values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from numpyro_ila.model.fixed_values import with_fixed_values
from numpyro_ila.model.sites import (
    Args,
    Kwargs,
    Model,
    Sites,
    in_order_of_steps,
    unconstrained_values,
    with_placeholders,
)


def bind(model: Model, args: Args, kwargs: Kwargs, fixed: dict[str, Any]) -> Model:
    """The model as a deterministic function of its latent sites. Every trace starts from this."""
    return with_fixed_values(partial(model, *args, **(kwargs or {})), fixed)


def model_potential(model: Model, sites: Sites) -> Callable[[Any], Array]:
    """The potential of unconstrained values, with discrete sites summed out."""
    if sites.discrete:
        # funsor is optional, and NumPyro's own import error says how to install it.
        from numpyro.contrib.funsor import config_enumerate, enum

        model = enum(config_enumerate(model), -sites.plate_depth - 1)
    return partial(potential_energy, model, (), {}, enum=bool(sites.discrete))


def constrain(model: Model, z: dict[str, Array]) -> dict[str, Array]:
    """Constrained values and deterministic sites. Replaying allows value-dependent supports."""
    return constrain_fn(with_placeholders(model, z), (), {}, z, return_deterministic=True)


def constrain_batch(model: Model, sites: Sites, z: dict[str, Array]) -> dict[str, Array]:
    """What the user sees, for values with any number of leading axes."""

    def function(z: dict[str, Array]) -> dict[str, Array]:
        return in_order_of_steps(constrain(model, z), sites.backwards)

    extra = (z[name].ndim - spec.ndim for name, spec in sites.shapes.items() if name in z)
    for _ in range(min(extra, default=0)):
        function = jax.vmap(function)
    return function(z)


def unconstrain(model: Model, sites: Sites, values: dict[str, Array]) -> dict[str, Array]:
    fixed = handlers.substitute(with_placeholders(model, values), values)
    return unconstrained_values(handlers.trace(fixed).get_trace(), sites.backwards)
