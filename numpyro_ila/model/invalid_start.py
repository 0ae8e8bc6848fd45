"""Find out why a model's potential is not finite. This runs eagerly, and only after a failure."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.model.potential import constrain
from numpyro_ila.model.sites import Args, Kwargs, Model, Site, with_placeholders


def _holds_nan(argument: Any) -> bool:
    arrays = [x for x in jax.tree.leaves(argument) if isinstance(x, np.ndarray | Array | float)]
    floats = [x for x in arrays if jnp.issubdtype(getattr(x, "dtype", float), jnp.floating)]
    return not all(np.isfinite(x).all() for x in floats)


def _site_fault(site: Site) -> str | None:
    fn, value = site["fn"], site["value"]
    inside = isinstance(fn, dist.MaskedDistribution) or np.all(fn.support(value))
    if inside and np.all(np.isfinite(fn.log_prob(value))):
        return None
    if np.any(np.isnan(value)):
        return "has NaN in its observed data" if site["is_observed"] else "starts at NaN"
    return "has a log density that is not finite" if inside else "has a value outside its support"


def faulty_arguments(args: Args, kwargs: Kwargs) -> list[str]:
    return [
        f"model argument {label!r} holds NaN or infinity"
        for label, argument in (*enumerate(args), *(kwargs or {}).items())
        if not is_traced(argument) and _holds_nan(argument)
    ]


def explain(model: Model, args: Args, kwargs: Kwargs, z: dict[str, Array]) -> str:
    """Name the arguments and the first site of the bound model at fault, at the unconstrained z."""
    causes = faulty_arguments(args, kwargs)
    with numpyro.validation_enabled(False):
        fixed = handlers.substitute(with_placeholders(model, z), constrain(model, z))
        for name, site in handlers.trace(fixed).get_trace().items():
            if site["type"] == "sample" and (fault := _site_fault(site)):
                causes.append(f"the site '{name}' {fault}")
                break
    return " and ".join(causes) or "the gradient is NaN or infinite"


def is_finite_forwards(potential: Callable[[Any], Array], z: Any) -> bool:
    """Whether the potential and its forward derivative are finite. Not every model has one."""
    try:
        found = jax.jvp(potential, (z,), (jax.tree.map(jnp.ones_like, z),))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return bool(np.all(np.isfinite(found)))
