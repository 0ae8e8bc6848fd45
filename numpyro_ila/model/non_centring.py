"""The non-centred form of a model, as a user of NUTS would write it by hand.

It is the one change of coordinates that reads sites, and it has nothing to fit. It serves where
the conditional map does not: heavy-tailed or bounded effects, and parents in another Gibbs block.
The model runs once, in its own order, and at just the values that the potential will
see. So the map is triangular, and finite wherever the model is.
"""

from collections.abc import Callable, Container
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers

from numpyro_ila.jax_tools.staging import dependencies
from numpyro_ila.model import internals
from numpyro_ila.model.priors import Prior, read_prior
from numpyro_ila.model.sites import (
    Model,
    Site,
    Sites,
    is_continuous_latent,
    site_shape,
    site_transform,
    with_placeholders,
)
from numpyro_ila.target import flatten, unflattener

_TAG = "$non_centred"

Values = dict[str, Array]
#: From a site's prior, its given value and which elements move, to its z and what to record.
Visit = Callable[[Prior, Array, Array], tuple[Array, Any]]


def _run(
    model: Model, sites: Sites, given: Values, moving: Values, names: Container[str], visit: Visit
) -> dict[str, Any]:
    """Run the model with ``visit`` setting the named sites, and ``given`` all others. In a
    ``scan`` its records are stacked in the order of the steps, as the potential reads z."""
    records = {}

    def value_of(site: Site) -> Array | None:
        name = site.get("name", "")
        if name not in given or site["type"] != "sample":
            return None
        step = internals.scan_step(site)
        if not is_continuous_latent(site):
            return given[name] if step is None else given[name][step]
        transform = site_transform(site)

        def pick(array: Array) -> Array:
            shape = transform.inverse_shape(site_shape(site))
            return array if step is None else array[step].reshape(shape)

        in_cond = step is None and name in sites.nested
        found = name in names and not in_cond and read_prior(site, given[name].dtype)
        if not found:
            return transform(pick(given[name]))
        value, record = visit(found[0], pick(given[name]), found[1] & pick(moving[name]))
        if step is None:
            records[name] = record
        else:
            # Only a site can carry values out of a scan. A handler may rename it, but not its key.
            numpyro.deterministic(name + _TAG, ({name: record}, step))
        return transform(value)

    filled = handlers.substitute(with_placeholders(model, given), substitute_fn=value_of)
    for label, site in handlers.trace(filled).get_trace().items():
        if label.endswith(_TAG):
            stacked, steps = site["value"]
            records.update(
                jax.tree.map(lambda x, s=steps: jnp.where(s[0] == 0, x, x[::-1]), stacked)
            )
    return records


class NonCentring(NamedTuple):
    """The map between non-centred coordinates y and the model's z, both flat.

    A mask says which coordinates are non-centred. It must be the same throughout a site.
    """

    model: Model
    sites: Sites
    #: The sites whose location or scale depends on other continuous latent sites.
    names: frozenset[str]

    @classmethod
    def of(cls, model: Model, sites: Sites) -> "NonCentring":
        """Find the sites of a model whose priors depend on other latent sites."""
        every = {name: np.ones(spec.shape, bool) for name, spec in sites.shapes.items()}

        def priors(z: Values) -> dict[str, Any]:
            moving = jax.tree.map(jnp.asarray, every)
            return _run(model, sites, z, moving, every, lambda prior, value, _: (value, prior))

        parents = dependencies(priors, sites.shapes | sites.discrete)
        # A parent that is summed out has no one value to centre on.
        names = {k for k, v in parents.items() if v - {k} and not v & sites.discrete.keys()}
        return cls(model, sites, frozenset(names))

    def _visit(self, mask: Array, flat: Array, visit: Visit) -> tuple[Array, Array]:
        """Run ``visit`` at each site, and collect the new values and the summed log Jacobian."""
        given, moving = map(unflattener(self.sites.shapes), (flat, mask))
        moving = {name: value != 0 for name, value in moving.items()}
        found = _run(self.model, self.sites, given, moving, self.names, visit)
        values = {name: value.reshape(given[name].shape) for name, (value, _) in found.items()}
        total = sum((jnp.sum(number) for _, number in found.values()), jnp.zeros((), flat.dtype))
        return flatten(given | values), total

    def forward(self, mask: Array, y: Array) -> tuple[Array, Array]:
        def visit(prior: Prior, value: Array, moves: Array) -> tuple[Array, Any]:
            z, logs = prior.forward(value)
            z = jnp.where(moves, z, value)
            return z, (z, jnp.sum(jnp.where(moves, logs, 0)))

        return self._visit(mask, y, visit)

    def inverse(self, mask: Array, z: Array) -> Array:
        def visit(prior: Prior, value: Array, moves: Array) -> tuple[Array, Any]:
            return value, (jnp.where(moves, prior.inverse(value), value), 0.0)

        return self._visit(mask, z, visit)[0]
