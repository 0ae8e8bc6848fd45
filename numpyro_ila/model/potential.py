"""A model's potential, and the maps between its constrained and unconstrained values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.infer.util import potential_energy

from numpyro_ila.model import internals
from numpyro_ila.model.containers import observing_arrays
from numpyro_ila.model.fixed_values import with_fixed_values
from numpyro_ila.model.sites import (
    Args,
    Kwargs,
    Model,
    Site,
    Sites,
    in_order_of_steps,
    site_shape,
    site_transform,
    unconstrained_values,
    with_placeholders,
)


def bind(model: Model, args: Args, kwargs: Kwargs, fixed: dict[str, Any]) -> Model:
    """Make the model a deterministic function of its latent sites. Every trace starts from this."""
    return with_fixed_values(observing_arrays(partial(model, *args, **(kwargs or {}))), fixed)


def _constrained(z: dict[str, Array], site: Site) -> Array | None:
    if site["type"] != "sample" or site["name"] not in z:
        return None
    return site_transform(site)(z[site["name"]])


def _simplex_with_jacobian(z: dict[str, Array], site: Site) -> Array | None:
    if site["type"] != "sample" or site["name"] not in z:
        return None
    x, transform = z[site["name"]], site_transform(site)
    step = internals.scan_step(site)
    if step is not None and jnp.ndim(x) > len(site_shape(site)):
        x = jnp.asarray(x)[step]
    value = transform(x)
    numpyro.factor(f"_{site['name']}_log_det", transform.log_abs_det_jacobian(x, value))
    return value


def model_potential(model: Model, sites: Sites) -> Callable[[Any], Array]:
    """Return the potential of unconstrained values, with discrete sites summed out."""
    if sites.discrete:
        # funsor is optional, and NumPyro's own import error says how to install it.
        from numpyro.contrib.funsor import config_enumerate, enum

        model = enum(config_enumerate(model), -sites.plate_depth - 1)

    def potential(z: dict[str, Array]) -> Array:
        # NumPyro would clip the simplices, so it is left only the other sites.
        simplices = {name: z[name] for name in sites.simplices}
        others = {name: x for name, x in z.items() if name not in simplices}
        substitute = partial(_simplex_with_jacobian, simplices)
        given = handlers.substitute(model, substitute_fn=substitute)
        return potential_energy(given, (), {}, others, enum=bool(sites.discrete))

    return potential


def trace_at(model: Model, z: dict[str, Array]) -> dict[str, Site]:
    """Run the model at unconstrained values. Replaying it allows value-dependent supports."""
    given = handlers.substitute(with_placeholders(model, z), substitute_fn=partial(_constrained, z))
    return handlers.trace(given).get_trace()


def constrain(model: Model, z: dict[str, Array]) -> dict[str, Array]:
    """Compute the constrained values and the deterministic sites."""
    sites = trace_at(model, z).items()
    return {k: site["value"] for k, site in sites if k in z or site["type"] == "deterministic"}


def constrain_batch(model: Model, sites: Sites, z: dict[str, Array]) -> dict[str, Array]:
    """Constrain values that have any number of leading axes, and add the deterministic sites."""

    def function(z: dict[str, Array]) -> dict[str, Array]:
        return in_order_of_steps(constrain(model, z), sites.backwards)

    extra = (z[name].ndim - spec.ndim for name, spec in sites.shapes.items() if name in z)
    for _ in range(min(extra, default=0)):
        function = jax.vmap(function)
    return function(z)


def unconstrain(model: Model, sites: Sites, values: dict[str, Array]) -> dict[str, Array]:
    fixed = handlers.substitute(with_placeholders(model, values), values)
    return unconstrained_values(handlers.trace(fixed).get_trace(), sites.backwards)
