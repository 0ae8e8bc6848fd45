"""Read a NumPyro model's sites, without compiling or running anything."""

from collections.abc import Callable, Container
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, ImproperUniform, constraints
from numpyro.distributions.transforms import IndependentTransform, Transform, biject_to
from numpyro.infer.util import helpful_support_errors
from numpyro.primitives import Messenger

from numpyro_ila.model import internals
from numpyro_ila.model.simplex import LogStickBreaking

Model = Callable[..., Any]
Site = dict[str, Any]
Args = tuple[Any, ...]
Kwargs = dict[str, Any] | None

#: ``CircularReparam`` adds a site of this name, whose density repeats every 2π.
CIRCULAR_SUFFIX = "_unwrapped"


class Unconstrained(Distribution):
    """A site of another library's model, in that library's unconstrained coordinates.

    It adds nothing to the log density, which the model supplies by a ``factor``.

    :param loc: a typical value.
    :param is_transformed: whether it is a log, a logit or the like.
    :param is_angle: whether the model's density repeats every 2π of it.
    """

    support = constraints.real
    scale = 1.0
    pytree_data_fields = ("loc",)
    pytree_aux_fields = ("is_transformed", "is_angle")

    def __init__(self, loc: np.ndarray, is_transformed: bool, is_angle: bool) -> None:
        self.loc, self.is_transformed, self.is_angle = loc, is_transformed, is_angle
        super().__init__(batch_shape=np.shape(loc), validate_args=False)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(jnp.shape(value))


class Plate(NamedTuple):
    name: str
    size: int
    batch_size: int


class Sites(NamedTuple):
    """The names and shapes of a model's latent sites."""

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
    #: Those in a ``scan`` that runs in reverse.
    backwards: frozenset[str]
    masked: frozenset[str]
    #: Those in which the density repeats every 2π.
    angles: frozenset[str]
    simplices: frozenset[str]
    improper: frozenset[str]
    #: The flat typical values, if all sites are ``Unconstrained`` and so have no priors to read.
    typical: np.ndarray | None = None

    @property
    def sizes(self) -> list[int]:
        """The sizes of the sites, in the order of the flat coordinates."""
        return [spec.size for spec in jax.tree.leaves(self.shapes)]

    def mask(self, names: Container[str]) -> np.ndarray:
        """Return which flat coordinates belong to these sites."""
        return np.repeat([name in names for name in sorted(self.shapes)], self.sizes)


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_continuous_latent(site: Site) -> bool:
    return is_latent(site) and not site["fn"].support.is_discrete


def site_shape(site: Site) -> tuple[int, ...]:
    return site["fn"].shape(site["kwargs"].get("sample_shape") or ())


def _base_constraint(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def is_real(support: Any) -> bool:
    return isinstance(_base_constraint(support), type(constraints.real))


def _is_simplex(support: Any) -> bool:
    return isinstance(_base_constraint(support), type(constraints.simplex))


def site_transform(site: Site) -> Transform:
    support = site["fn"].support
    if _is_simplex(support):
        return IndependentTransform(LogStickBreaking(), support.event_dim - 1)
    with helpful_support_errors(site):
        return biject_to(support)


def _origin_of_support(given: Container[str], site: Site) -> Array | None:
    if not is_continuous_latent(site) or site["value"] is not None or site["name"] in given:
        return None
    transform = site_transform(site)
    return transform(jnp.zeros(transform.inverse_shape(site_shape(site))))


def with_placeholders(model: Model, given: Container[str] = ()) -> Model:
    """Give the model a valid value at every latent site, improper or not, that is not ``given``."""
    placeholder = partial(_origin_of_support, given)
    return handlers.substitute(handlers.seed(model, 0), substitute_fn=placeholder)


def in_order_of_steps(values: dict[str, Array], backwards: Container[str]) -> dict[str, Array]:
    """Reverse the sites of a reversed ``scan``, into the order that ``Predictive`` reads.

    Such a ``scan`` reads a site's values in the order of its steps, but records them the other way
    round.
    """
    return {name: x[::-1] if name in backwards else x for name, x in values.items()}


def unconstrained_values(
    trace: dict[str, Site], backwards: Container[str] = ()
) -> dict[str, Array]:
    latent = {name: site for name, site in trace.items() if is_continuous_latent(site)}
    values = {name: site_transform(site).inv(site["value"]) for name, site in latent.items()}
    return in_order_of_steps(values, backwards)


def subsampled_plates(trace: dict[str, Site]) -> list[Plate]:
    """Return the plates whose rows ``subsample.with_rows`` chose."""
    return [Plate(name, *site["args"]) for name, site in trace.items() if site.get("drawn")]


def _is_transformed(site: Site) -> bool:
    return not is_real(site["fn"].support) or getattr(site["fn"], "is_transformed", False)


def _is_angle(site: Site) -> bool:
    """Return whether the density repeats every 2π of a site, as after ``CircularReparam``."""
    if isinstance(site["fn"], Unconstrained):
        return site["fn"].is_angle
    flat = isinstance(internals.unwrapped(site["fn"])[0], ImproperUniform)
    return flat and site["name"].endswith(CIRCULAR_SUFFIX)


class _mark_backwards(Messenger):
    """Note the sites of a reversed ``scan``, which follow right after its own message."""

    reverse = False

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":
            self.reverse = internals.is_reversed_scan(msg)
        elif internals.is_nested(msg):
            msg["backwards"] = self.reverse


def read_sites(model: Model) -> Sites:
    """Inspect a model that takes no arguments."""
    # A support may be computed from other sites, so it is read while they are traced.
    facts: dict[str, Any] = {}

    def inspect() -> tuple[dict[str, Array], dict[str, Array]]:
        trace = handlers.trace(_mark_backwards(with_placeholders(model))).get_trace()
        z = unconstrained_values(trace)

        def those(holds: Callable[[Site], Any]) -> frozenset[str]:
            return frozenset(name for name in z if holds(trace[name]))

        samples = (site for site in trace.values() if site["type"] == "sample")
        depths = (-frame.dim for site in samples for frame in site["cond_indep_stack"])
        facts.update(
            plate_depth=max(depths, default=0),
            nested=those(internals.is_nested),
            subsampled=next(iter(subsampled_plates(trace)), None),
            transformed=those(_is_transformed),
            backwards=those(lambda site: site.get("backwards")),
            masked=those(lambda site: internals.unwrapped(site["fn"])[1] is not None),
            angles=those(_is_angle),
            improper=those(lambda site: internals.is_improper(site["fn"])),
            simplices=those(lambda site: _is_simplex(site["fn"].support)),
        )
        if z and all(isinstance(trace[name]["fn"], Unconstrained) for name in z):
            facts["typical"] = np.concatenate([np.ravel(trace[k]["fn"].loc) for k in sorted(z)])
        return z, {k: site["value"] for k, site in trace.items() if is_latent(site) and k not in z}

    shapes, discrete = jax.eval_shape(inspect)
    return Sites(shapes=shapes, discrete=discrete, **facts)
