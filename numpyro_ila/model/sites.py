"""Read a NumPyro model's sites, without compiling or running anything."""

from collections.abc import Callable, Container
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to
from numpyro.infer.util import _guess_max_plate_nesting, helpful_support_errors

Model = Callable[..., Any]
Site = dict[str, Any]
Args = tuple[Any, ...]
Kwargs = dict[str, Any] | None


class Plate(NamedTuple):
    name: str
    size: int
    batch_size: int


class Sites(NamedTuple):
    #: The unconstrained shape of each continuous latent site.
    shapes: dict[str, jax.ShapeDtypeStruct]
    #: The shape of each discrete latent site. These are summed out.
    discrete: dict[str, jax.ShapeDtypeStruct]
    #: The number of array axes that plates take up.
    plate_depth: int
    #: The latent sites inside NumPyro's ``scan`` or ``cond``.
    nested: frozenset[str]
    subsampled: Plate | None
    #: The latent sites whose unconstrained value is a log, a logit or the like.
    transformed: frozenset[str]

    @property
    def sizes(self) -> list[int]:
        """In the order of the flat coordinates."""
        return [spec.size for spec in jax.tree.leaves(self.shapes)]

    def mask(self, names: Container[str]) -> np.ndarray:
        """Which flat coordinates belong to these sites."""
        return np.repeat([name in names for name in sorted(self.shapes)], self.sizes)


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_continuous_latent(site: Site) -> bool:
    return is_latent(site) and not site["fn"].support.is_discrete


def site_shape(site: Site) -> tuple[int, ...]:
    return site["fn"].shape(site["kwargs"].get("sample_shape") or ())


def site_transform(site: Site) -> Transform:
    with helpful_support_errors(site):
        return biject_to(site["fn"].support)


def _origin_of_support(given: Container[str], site: Site) -> Array | None:
    if not is_continuous_latent(site) or site["value"] is not None or site["name"] in given:
        return None
    transform = site_transform(site)
    return transform(jnp.zeros(transform.inverse_shape(site_shape(site))))


def with_placeholders(model: Model, given: Container[str] = ()) -> Model:
    """The model with a valid value at every latent site, improper or not, that is not ``given``."""
    placeholder = partial(_origin_of_support, given)
    return handlers.substitute(handlers.seed(model, 0), substitute_fn=placeholder)


def unconstrained_values(trace: dict[str, Site]) -> dict[str, Array]:
    return {
        name: site_transform(site).inv(site["value"])
        for name, site in trace.items()
        if is_continuous_latent(site)
    }


def subsampled_plates(trace: dict[str, Site]) -> list[Plate]:
    """Those whose rows ``subsample.with_rows`` chose."""
    return [Plate(name, *site["args"]) for name, site in trace.items() if site.get("drawn")]


def _is_real(support: Any) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real))


def read_sites(model: Model) -> Sites:
    """Inspect a model that takes no arguments."""
    trace: dict[str, Site] = {}
    # A support may be computed from other sites, so it is read while they are traced.
    transformed: set[str] = set()

    def inspect() -> tuple[dict[str, Array], dict[str, Array]]:
        trace.update(handlers.trace(with_placeholders(model)).get_trace())
        z = unconstrained_values(trace)
        transformed.update(name for name in z if not _is_real(trace[name]["fn"].support))
        return z, {k: site["value"] for k, site in trace.items() if is_latent(site) and k not in z}

    shapes, discrete = jax.eval_shape(inspect)
    nested = frozenset(name for name in shapes if trace[name].get("_control_flow_done"))
    plate = next(iter(subsampled_plates(trace)), None)
    depth = _guess_max_plate_nesting(trace)
    return Sites(shapes, discrete, depth, nested, plate, frozenset(transformed))
