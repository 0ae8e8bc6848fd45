"""Everything that this package takes from NumPyro beyond its public interface."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_ila.dependencies import unstable

TESTED = "0.22"

Message = dict[str, Any]

#: Only ``initialize_model`` offers it in public, and that compiles the gradient op by op.
validate_model = unstable("numpyro.util:_validate_model", TESTED)


def is_nested(site: Message) -> bool:
    """Return whether a site comes from the body of a ``scan`` or ``cond``."""
    return bool(site.get("_control_flow_done"))


def scan_step(site: Message) -> Any:
    """Return how many steps of the enclosing ``scan`` have run, or None outside one."""
    return site["infer"].get("_scan_current_index")


def is_reversed_scan(message: Message) -> bool:
    return "history" in message["kwargs"] and bool(message["args"][4])


def handle_bodies(message: Message, handler: Callable[[Any], Any]) -> None:
    """Put a handler inside the functions that a ``scan`` or ``cond`` is about to run."""
    bodies = (0,) if "history" in message["kwargs"] else (1, 2)
    message["args"] = tuple(handler(x) if k in bodies else x for k, x in enumerate(message["args"]))


def unwrapped(fn: dist.Distribution) -> tuple[dist.Distribution, Any]:
    """Return the distribution inside any plates and masks, and its mask, or None if it has none."""
    live = None
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        if isinstance(fn, dist.MaskedDistribution):
            mask = jnp.reshape(fn._mask, jnp.shape(fn._mask) + (1,) * fn.event_dim).astype(bool)
            live = mask if live is None else live & mask
        fn = fn.base_dist
    return fn, live


def is_improper(fn: dist.Distribution) -> bool:
    """Return whether a prior is flat, or is switched off by ``mask(False)``."""
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        if isinstance(fn, dist.MaskedDistribution) and fn._mask is False:
            return True
        fn = fn.base_dist
    if isinstance(fn, dist.TransformedDistribution):
        return is_improper(fn.base_dist)
    return isinstance(fn, dist.ImproperUniform)


def run_arguments(mcmc: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the model's arguments in the last run of an ``MCMC``."""
    return mcmc._args, mcmc._kwargs
