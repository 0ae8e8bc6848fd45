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

from numpyro_ila.model.missing_data import where_not_finite
from numpyro_ila.model.potential import constrain
from numpyro_ila.model.sites import Model, Site, with_placeholders


def _site_fault(site: Site) -> str | None:
    fn, value = site["fn"], site["value"]
    inside = isinstance(fn, dist.MaskedDistribution) or np.all(fn.support(value))
    if inside and np.all(np.isfinite(fn.log_prob(value))):
        return None
    if np.any(np.isnan(value)):
        place = where_not_finite(value, nan_only=True)
        return f"has NaN in its observed data: {place}" if site["is_observed"] else "starts at NaN"
    return "has a log density that is not finite" if inside else "has a value outside its support"


def explain(model: Model, causes: list[str], z: dict[str, Array]) -> str:
    """Add to the known ``causes`` the first site of the model that fails at the unconstrained z."""
    causes = list(causes)
    with numpyro.validation_enabled(False):
        fixed = handlers.substitute(with_placeholders(model, z), constrain(model, z))
        for name, site in handlers.trace(fixed).get_trace().items():
            if site["type"] == "sample" and (fault := _site_fault(site)):
                causes.append(f"the site '{name}' {fault}")
                break
    return " and ".join(causes) or "the gradient is NaN or infinite"


def is_finite_forwards(potential: Callable[[Any], Array], z: Any) -> bool:
    """Return whether the potential and its forward-mode derivative exist and are finite."""
    try:
        found = jax.jvp(potential, (z,), (jax.tree.map(jnp.ones_like, z),))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return bool(np.all(np.isfinite(found)))
