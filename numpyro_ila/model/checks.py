"""Run a model once on concrete values, as NUTS does, and refuse what ILA cannot sample.

Distributions validate their arguments only outside a trace, and initialisers may need values. But
each operation is then compiled on its own, which takes seconds. So a model is first given the
chance to pass in one compiled program.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.util import get_transforms
from numpyro.primitives import Messenger

from numpyro_ila.jax_tools.compilation import run_compiled
from numpyro_ila.jax_tools.control_flow import is_top_level
from numpyro_ila.jax_tools.internals import eval_context
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model import internals
from numpyro_ila.model.sites import (
    Model,
    Site,
    is_continuous_latent,
    is_latent,
    site_shape,
    site_transform,
    subsampled_plates,
)
from numpyro_ila.model.starts import uniform_radius

#: A parameter that is invalid at this many random starts is taken to be invalid everywhere.
_ATTEMPTS = 30


class _Uniform:
    """``init_to_uniform`` from NumPy's generator, which has nothing to compile."""

    def __init__(self, seed: int, strategy: Callable[..., Any], radius: float) -> None:
        self.rng, self.strategy, self.radius = np.random.default_rng(seed), strategy, radius

    def __call__(self, site: Site) -> Array | None:
        if not is_continuous_latent(site):
            return None
        if site["value"] is not None:
            # The strategy warns that it skips a site which a handler has set.
            return self.strategy(site)
        transform = site_transform(site)
        shape = transform.inverse_shape(site_shape(site))
        return transform(jax.device_put(self.rng.uniform(-self.radius, self.radius, shape)))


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


class _unvalidated_branches(Messenger):
    """Skip validation inside ``cond`` and ``scan``, as NUTS does.

    An untaken branch may be invalid.
    """

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":
            msg["fn"] = numpyro.validation_enabled(False)(msg["fn"])


def run_concretely(model: Model) -> dict[str, Site]:
    """Trace the model on concrete values. Only its arguments may be JAX tracers."""
    with jax.ensure_compile_time_eval(), warnings.catch_warnings():
        # These values are ours. If the user's data are at fault, the start says so.
        warnings.filterwarnings("ignore", "Out-of-support values")
        with jax.debug_nans(False), jax.debug_infs(False):
            return handlers.trace(_unvalidated_branches(model)).get_trace()


def concrete_trace(model: Model, strategy: Callable[..., Any], seed: int) -> dict[str, Site]:
    """Trace the model at the first valid values that ``strategy`` gives."""
    radius = uniform_radius(strategy)

    def attempt(seed: int) -> dict[str, Site]:
        fill = strategy if radius is None else _Uniform(seed, strategy, radius)
        seeded = _SeedOnDemand(model, seed, radius is None)
        return run_concretely(handlers.substitute(seeded, None, fill))

    *first, last = range(seed * _ATTEMPTS, (seed + 1) * _ATTEMPTS)
    for number in first:
        try:
            return attempt(number)
        except ValueError as error:
            if "got invalid" not in str(error):
                raise
    return attempt(last)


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
    """Refuse what ILA cannot sample, then give the errors and warnings of ``initialize_model``."""
    for name, site in trace.items():
        _check_site(name, site)
    latent = [site for site in trace.values() if is_latent(site)]

    def replay() -> None:
        for site in latent:
            numpyro.sample(site["name"], site["fn"], infer=site["infer"])

    get_transforms(replay, (), {}, {site["name"]: site["value"] for site in latent})
    enumerated = not all(map(is_continuous_latent, latent))
    internals.validate_model(trace, plate_warning="error" if enumerated else "loose")


def _validity(part: Any) -> Iterator[Array]:
    """Check the arguments of every distribution within ``part``."""
    for inner in jax.tree.leaves(
        part, lambda x: x is not part and isinstance(x, dist.Distribution)
    ):
        if isinstance(inner, dist.Distribution):
            yield from _validity(inner)
    for name, value in getattr(part, "get_args", dict)().items():
        constraint = part.arg_constraints[name]
        if not dist.constraints.is_dependent(constraint):
            yield jnp.all(constraint(value))


def passes_compiled(model: Model, strategy: Callable[..., Any]) -> bool:
    """Return whether the model passes all checks in one compiled program.

    It must be valid at its first start, with no values to fix and no subsampled plate. Any other
    model is left to a concrete trace, which gives NumPyro's own errors.
    """
    radius = uniform_radius(strategy)
    if radius is None:
        return False

    def is_plain_and_valid() -> Array | bool:
        seeded = _SeedOnDemand(model, 0, keyed_latents=False)
        filled = handlers.substitute(seeded, None, _Uniform(0, strategy, radius))
        trace = handlers.trace(filled).get_trace()
        if subsampled_plates(trace) or {"param", "mutable"} & {s["type"] for s in trace.values()}:
            return False
        check_trace(trace)
        samples = (site["fn"] for site in trace.values() if site["type"] == "sample")
        return jnp.all(jnp.array([True, *(flag for fn in samples for flag in _validity(fn))]))

    try:
        # With concrete data this runs at once even inside a trace, as that of parallel chains.
        with eval_context(), jax.debug_nans(False), jax.debug_infs(False):
            staged = stage(is_plain_and_valid)
            return is_top_level(staged) and bool(run_compiled(staged))
    except Exception:
        # The concrete trace that follows raises the same error, if it is the model's.
        return False
