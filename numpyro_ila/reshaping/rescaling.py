"""Let the spread of each large site follow a few small ones, the anchors.

A hierarchy that is non-centred by hand hides its scale in the likelihood. A change of that scale
then squeezes thousands of coordinates at once, and the chain can move it only a little at a time.
The map x = centre + exp(rates · anchors) (u - centre) undoes the squeeze. It leaves the anchors as
they are, so it is a bijection for any rates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_ila.target import Point

#: Each anchor costs every gradient more products, and its fit some gradients and draws.
_MAX_ANCHORS = 24
#: Log scales level off here. Far out in an anchor's tail, a fitted rate no longer holds.
_MAX_LOG_SCALE = 1.0


def choose_anchors(sizes: Sequence[int], excluded: np.ndarray) -> np.ndarray:
    """The flat indices of the smallest sites, of those with no ``excluded`` coordinate."""
    sites = np.split(np.arange(sum(sizes), dtype=np.int32), np.cumsum(sizes)[:-1])
    free = sorted((site for site in sites if not excluded[site].any()), key=len)
    count = np.searchsorted(np.cumsum([len(site) for site in free]), _MAX_ANCHORS, "right")
    return np.sort(np.concatenate([sites[0][:0], *free[:count]]))


class Rescaling(NamedTuple):
    anchors: Array
    #: The number of each coordinate's site among the large ones. Small sites get one past the last.
    sites: Array
    centre: Array
    #: How much more tightly each coordinate is held than is usual in its site, as a log. One that
    #: its data hold is squeezed more than one that only its prior does.
    tightness: Array
    #: For a unit change in each anchor: the change in each site's log scale, and its slope in the
    #: tightness. The shape is (anchors, 2, sites).
    rates: Array

    @classmethod
    def identity(cls, sizes: Sequence[int], anchors: ArrayLike, centre: Array) -> "Rescaling":
        """A site is large if it could not be an anchor."""
        large = np.array(sizes) > _MAX_ANCHORS
        sites = np.repeat(np.where(large, np.cumsum(large) - 1, large.sum()), sizes)
        rates = jnp.zeros((np.size(anchors), 2, large.sum()), centre.dtype)
        indices = (jnp.asarray(x, jnp.int32) for x in (anchors, sites))
        return cls._make((*indices, centre, jnp.zeros_like(centre), rates))

    def site_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.sites, self.rates.shape[-1])

    def spread(self, by_site: Array) -> Array:
        """Give each coordinate its site's value, or 0 in a small site."""
        return jnp.append(by_site, 0)[self.sites]

    def _log_scales(self, point: Array) -> Array:
        """``point`` may be u or x."""
        offsets = point[self.anchors] - self.centre[self.anchors]
        level, slope = jnp.tensordot(offsets, self.rates, 1)
        logs = self.spread(level) + self.spread(slope) * self.tightness
        return _MAX_LOG_SCALE * jnp.tanh(logs / _MAX_LOG_SCALE)

    def place(self, u: Array) -> tuple[Array, Array]:
        logs = self._log_scales(u)
        return u + jnp.expm1(logs) * (u - self.centre), jnp.sum(logs)

    def locate(self, x: Array) -> Array:
        return x + jnp.expm1(-self._log_scales(x)) * (x - self.centre)

    def unscaled_grad(self, point: Point) -> Array:
        """The gradient in x, except at the anchors."""
        return point.grad * jnp.exp(-self._log_scales(point.x))
