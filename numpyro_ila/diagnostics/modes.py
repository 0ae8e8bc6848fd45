"""Whether the search for the mode failed, and whether there are modes that no chain visited."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.compilation import jit_briefly
from numpyro_ila.model.sites import Args, Kwargs
from numpyro_ila.target import Point, Target
from numpyro_ila.warmup.descent import descend
from numpyro_ila.warmup.laplace import Outcome

#: A point this many sds from a chain's mean, in some coordinate, is one it does not visit.
_FAR = 4.0
_BUDGET = 100


def search_checks(chains: Chains, troubled: bool) -> Iterator[Check]:
    """Report a failed search if it ended far from the draws, or if other checks failed too."""
    search = chains.state.search
    mean, sd = chains.moments()
    distance = np.abs(search.mode - mean) / sd
    astray = (search.outcome != Outcome.UNFINISHED) & (distance.max(axis=1) > _FAR)
    failed = (search.outcome != Outcome.FOUND) & (astray | troubled)
    # A collapsing scale squeezes other sds to nothing, but it alone goes far in absolute terms.
    site = chains.worst(distance * np.minimum(sd, 1) * failed[:, None])[0]
    message = (
        f"The MAP search found no usable mode: it ran off along {site}. The posterior may be a "
        "funnel, or improper. Use a non-centred form or a firmer prior there, or NUTS."
    )
    yield Check("map_search", site, np.inf if failed.any() else 0, message)


@jit_briefly(optimise=True)
def _descend_from(
    target: Target, starts: ArrayLike, preconditioner: Preconditioner
) -> tuple[Array, Array, Array]:
    def search(x: Array) -> tuple[Array, Array, Array]:
        end: Point = descend(target, target(x), preconditioner, _BUDGET)[0]
        return end.x, end.energy, jnp.max(jnp.abs(preconditioner.pull(end.grad)))

    return jax.lax.map(search, starts)


def missed_modes(chains: Chains, args: Args, kwargs: Kwargs, num_searches: int) -> Check:
    """Search from around the origin and from far around the draws. All chains can miss a mode."""
    mean, sd = chains.moments()
    first, rng = chains.chain(0), np.random.default_rng(0)
    starts = rng.uniform(-2, 2, (num_searches, mean.shape[1]))
    reach = np.geomspace(4, 40, num_searches // 2)[:, None]
    starts[1::2] = mean[0] + reach * sd[0] * starts[1::2]
    ends, energies, slopes = jax.device_get(
        _descend_from(
            chains.source.target(first.z, args, kwargs),
            starts.astype(first.search.mode.dtype),
            first.adapt_state.preconditioner,
        )
    )
    # A wider mode can hold more mass at a higher energy, hence the margin.
    low = energies < chains.state.potential_energy.max() + 5
    severity, site = 0.0, ""
    for end in ends[low & (slopes < 0.01)]:
        known = np.max(np.abs(end - chains.state.search.mode) / sd, axis=1).min() < 1
        distances = np.abs(end - mean) / sd
        name, distance = chains.worst(distances[distances.max(axis=1).argmin()])
        if not known and distance / _FAR > severity:
            severity, site = distance / _FAR, name
    message = (
        f"There is another mode that no chain visited, {severity * _FAR:.0f} sds away in {site}. "
        "ILA and NUTS both stay near one mode. Identify the model with a prior or an ordering, "
        "or use a sampler for several modes."
    )
    return Check("missed_mode", site, severity, message)
