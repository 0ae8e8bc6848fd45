"""Read a NumPyro model's sites, and refuse with a reason what ILA cannot sample."""

from collections.abc import Callable, Container
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

Model = Callable[..., Any]
Site = dict[str, Any]
Args = tuple[Any, ...]
Kwargs = dict[str, Any] | None


class Sites(NamedTuple):
    #: The unconstrained shape of each continuous latent site.
    shapes: dict[str, jax.ShapeDtypeStruct]
    #: The first free array axis if discrete sites must be summed out, else None.
    enumeration_dim: int | None


class with_fixed_key(Messenger):
    """Answer ``numpyro.prng_key()`` with one fixed key, so that the potential is deterministic."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_continuous_latent(site: Site) -> bool:
    return is_latent(site) and not site["fn"].support.is_discrete


def _origin_of_support(given: Container[str], site: Site) -> Array | None:
    if not is_continuous_latent(site) or site["value"] is not None or site["name"] in given:
        return None
    transform = biject_to(site["fn"].support)
    shape = site["fn"].shape(site["kwargs"].get("sample_shape") or ())
    return transform(jnp.zeros(transform.inverse_shape(shape)))


def with_placeholders(model: Model, given: Container[str] = ()) -> Model:
    """The model with a valid value at every latent site, improper or not, that is not ``given``."""
    placeholder = partial(_origin_of_support, given)
    return handlers.substitute(handlers.seed(model, 0), substitute_fn=placeholder)


def unconstrained_values(trace: dict[str, Site]) -> dict[str, Array]:
    return {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in trace.items()
        if is_continuous_latent(site)
    }


def _check_site(name: str, site: Site) -> None:
    if site["type"] == "plate":
        size, subsample_size = site["args"]
        if subsample_size is not None and subsample_size < size:
            raise ValueError(
                f"The plate '{name}' is subsampled, but ILA needs the same potential at every "
                "step. Remove subsample_size, or use HMCECS or SVI."
            )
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


def read_sites(model: Model) -> Sites:
    """Inspect a model that takes no arguments, without compiling or running anything."""
    enumeration_dim = None

    def inspect() -> dict[str, Array]:
        nonlocal enumeration_dim
        trace = handlers.trace(with_placeholders(model)).get_trace()
        for name, site in trace.items():
            _check_site(name, site)
        if any(is_latent(site) and not is_continuous_latent(site) for site in trace.values()):
            samples = [site for site in trace.values() if site["type"] == "sample"]
            dims = [frame.dim or 0 for site in samples for frame in site["cond_indep_stack"]]
            enumeration_dim = min(dims, default=0) - 1
        return unconstrained_values(trace)

    shapes = jax.eval_shape(inspect)
    if not any(shape.size for shape in shapes.values()):
        raise ValueError(
            "The model has no continuous latent site, so ILA has nothing to sample. "
            "Add a numpyro.sample statement without obs, or use Predictive or DiscreteGibbs."
        )
    return Sites(shapes, enumeration_dim)


def bind(model: Model, args: Args, kwargs: Kwargs) -> Model:
    return partial(model, *args, **(kwargs or {}))
