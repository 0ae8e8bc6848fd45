"""Run a model once on concrete values, as NUTS does, and refuse what ILA cannot sample.

Distributions validate their arguments only outside a trace, and initialisers may need values.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.util import _transforms_from_trace
from numpyro.util import _validate_model

from numpyro_ila.model.sites import (
    Model,
    Site,
    is_continuous_latent,
    is_latent,
    site_shape,
    site_transform,
)

#: A parameter that is invalid at this many random starts is taken to be invalid everywhere.
_ATTEMPTS = 30


class _Uniform:
    """``init_to_uniform`` from NumPy's generator, which has nothing to compile."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    def __call__(self, site: Site) -> Array | None:
        if not is_continuous_latent(site) or site["value"] is not None:
            return None
        transform = site_transform(site)
        shape = transform.inverse_shape(site_shape(site))
        return transform(jax.device_put(self.rng.uniform(-2, 2, shape)))


class _SeedOnDemand(handlers.seed):
    """``handlers.seed``, without the compiled split for a site that needs no key."""

    def __init__(self, fn: Model, seed: int, keyed_latents: bool) -> None:
        super().__init__(fn)
        self.seed, self.keyed_latents, self.stateful = seed, keyed_latents, True

    def process_message(self, msg: Site) -> None:
        if msg["value"] is None and (self.keyed_latents or not is_continuous_latent(msg)):
            if self.rng_key is None:  # type: ignore[has-type]
                self.rng_key = jax.random.key(self.seed)
            super().process_message(msg)


def concrete_trace(model: Model, strategy: Callable[..., Any] | None, seed: int) -> dict[str, Site]:
    """A trace at the values of ``strategy``, or at uniform ones. Arrays stay traced only where
    the model's arguments are."""

    def attempt(seed: int, strategy: Callable[..., Any] | None) -> dict[str, Site]:
        seeded = _SeedOnDemand(model, seed, strategy is not None)
        filled = handlers.substitute(seeded, substitute_fn=strategy or _Uniform(seed))
        with jax.ensure_compile_time_eval():
            return handlers.trace(filled).get_trace()

    for retry in range(_ATTEMPTS - 1):
        try:
            return attempt(seed * _ATTEMPTS + retry, None)
        except ValueError as error:
            if "got invalid" not in str(error):
                raise
    return attempt(seed, strategy)


def _check_site(name: str, site: Site) -> None:
    if not is_latent(site):
        return
    if isinstance(site["fn"], dist.Delta):
        raise ValueError(f"The site '{name}' is a Delta. Use numpyro.deterministic for it.")
    parallel = site["infer"].get("enumerate", "parallel") == "parallel"
    if site["fn"].support.is_discrete and not (site["fn"].has_enumerate_support and parallel):
        raise ValueError(
            f"The discrete latent site '{name}' cannot be enumerated in parallel, and ILA moves "
            "only continuous sites. Observe it, sum it out, or give it its own block of Gibbs."
        )


def check_trace(trace: dict[str, Site]) -> None:
    """ILA's refusals, then the errors and warnings of NumPyro's ``initialize_model``."""
    for name, site in trace.items():
        _check_site(name, site)
    enumerated = _transforms_from_trace(trace).has_enumerate_support
    _validate_model(trace, plate_warning="error" if enumerated else "loose")
