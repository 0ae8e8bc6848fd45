"""Read the location, scale and mask of latent sites, in unconstrained coordinates."""

from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from numpyro_ila.jax_tools.staging import dependencies
from numpyro_ila.model.recenter.maps import (
    Correlated,
    Elementwise,
    Map,
    Markov,
    Parabola,
    gaussian_tail,
)
from numpyro_ila.model.sites import (
    Model,
    Site,
    Sites,
    is_continuous_latent,
    site_shape,
    site_transform,
    with_placeholders,
)

_ELEMENTWISE = (dist.Normal, dist.LogNormal, dist.StudentT, dist.Laplace, dist.Cauchy)
_TAG = "$recentred"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior:
    """A site's prior. ``family`` is None if there is no map for it."""

    family: Any = field(metadata={"static": True})
    loc: Any = None
    scale: Any = None
    df: Any = None
    #: Which elements a mask leaves in the density, or None for all.
    live: Any = None

    @property
    def is_elementwise(self) -> bool:
        return self.family in _ELEMENTWISE

    def tail(self, t: Array) -> Array:
        if self.family is dist.Laplace:
            return -jnp.abs(t)
        if self.df is None:
            return gaussian_tail(t)
        return -(self.df + 1) / 2 * jnp.log1p(t**2 / self.df)

    def map(self, data: Parabola) -> tuple[Map, Parabola]:
        """The site's map, and the pseudo-data in the form that it takes."""
        if self.family is dist.GaussianRandomWalk:
            walk = Markov.walk(self.scale, data.centre)
            return walk, walk.with_future(data)
        if self.family is dist.MultivariateNormal:
            return Correlated(self.loc, self.scale), data
        return Elementwise(self.loc, self.scale, self.tail), data


def read_prior(site: Site, dtype: Any) -> Prior:
    fn, shape, live = site["fn"], site_shape(site), None
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        if isinstance(fn, dist.MaskedDistribution):
            mask = jnp.reshape(fn._mask, jnp.shape(fn._mask) + (1,) * fn.event_dim).astype(bool)
            live = jnp.broadcast_to(mask if live is None else live & mask, shape)
        fn = fn.base_dist
    if site_transform(site).inverse_shape(shape) != shape:
        return Prior(None)

    def full(value: Any, shape: tuple[int, ...] = shape) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), shape)

    family = type(fn)
    if family in _ELEMENTWISE:
        df = {dist.StudentT: getattr(fn, "df", None), dist.Cauchy: 1}.get(family)
        return Prior(family, full(fn.loc), full(fn.scale), None if df is None else full(df), live)
    if family is dist.MultivariateNormal:
        scale = jax.lax.broadcast_to_rank(jnp.asarray(fn.scale_tril, dtype), len(shape) + 1)
        return Prior(family, full(fn.loc), scale, live=live)
    if family is dist.GaussianRandomWalk:
        return Prior(family, full(0), full(fn.scale, shape[:-1]), live=live)
    return Prior(None, live=live)


#: Cuts an array with the site's whole shape down to the step of a ``scan`` that is running.
Pick = Callable[[Array], Array]
#: (name, prior, pick) to the site's unconstrained value and anything else to keep.
Chooser = Callable[[str, Prior, Pick], tuple[Array, Any]]


def run_priors(
    model: Model, sites: Sites, z: dict[str, Array], names: Container[str], choose: Chooser
) -> dict[str, tuple[Prior, Array, Any]]:
    """Run the model with ``choose`` setting the named sites, and ``z`` all others.

    Return the prior of each named site and what was chosen. In a ``scan`` these are stacked in
    the order in which the steps ran, which is how NumPyro's potential reads ``z``.
    """
    found = {}

    def value_of(site: Site) -> Array | None:
        name = site.get("name", "")
        if name not in z or site["type"] != "sample":
            return None
        step = site["infer"].get("_scan_current_index")
        if not is_continuous_latent(site):
            return z[name] if step is None else z[name][step]
        transform = site_transform(site)

        def pick(array: Array) -> Array:
            shape = transform.inverse_shape(site_shape(site))
            return array if step is None else array[step].reshape(shape)

        if name not in names or (step is None and name in sites.nested):
            return transform(pick(z[name]))
        prior = read_prior(site, z[name].dtype)
        value, extra = choose(name, prior, pick)
        if step is None:
            found[name] = prior, value, extra
        else:
            # Only a site can carry values out of a scan. A handler may rename it, but not its key.
            numpyro.deterministic(name + _TAG, ({name: (prior, value, extra)}, step))
        return transform(value)

    filled = handlers.substitute(with_placeholders(model, z), substitute_fn=value_of)
    for label, site in handlers.trace(filled).get_trace().items():
        if label.endswith(_TAG):
            records, steps = site["value"]
            forwards = steps[0] == 0
            found.update(jax.tree.map(lambda x, f=forwards: jnp.where(f, x, x[::-1]), records))
    return found


def read_priors(
    model: Model, sites: Sites, z: dict[str, Array], names: Container[str]
) -> dict[str, Prior]:
    found = run_priors(model, sites, z, names, lambda name, _, pick: (pick(z[name]), None))
    return {name: prior for name, (prior, _, _) in found.items()}


@dataclass(frozen=True)
class Hierarchy:
    #: Sites whose location or scale depends on other continuous latent sites.
    recentred: frozenset[str]
    #: Those of them that depend, within a ``scan``, on their own past.
    chains: frozenset[str]
    masked: frozenset[str]


def find_hierarchy(model: Model, sites: Sites) -> Hierarchy:
    priors: dict[str, Prior] = {}

    def parameters(z: dict[str, Array]) -> dict[str, Any]:
        priors.update(read_priors(model, sites, z, sites.shapes))
        return {name: (p.loc, p.scale) for name, p in priors.items() if p.family is not None}

    parents = dependencies(parameters, sites.shapes | sites.discrete)
    # A parent that is summed out has no one value to centre on.
    recentred = {k for k, v in parents.items() if v - {k} and not v & sites.discrete.keys()}
    return Hierarchy(
        frozenset(recentred),
        frozenset(k for k in recentred if k in parents[k] and priors[k].is_elementwise),
        frozenset(name for name, prior in priors.items() if prior.live is not None),
    )
