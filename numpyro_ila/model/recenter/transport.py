"""Apply each site's map in the order of the model, which makes the whole map triangular."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.coordinates import PseudoData
from numpyro_ila.model.recenter.maps import Map, Markov, Parabola
from numpyro_ila.model.recenter.priors import Hierarchy, Pick, Prior, read_priors, run_priors
from numpyro_ila.model.sites import Model, Sites
from numpyro_ila.reshaping.rescaling import choose_anchors
from numpyro_ila.target import Point, flatten, unflattener

Values = dict[str, Array]
#: How far a scanned state is moved to see its effect on the next. Any size suits a linear one.
_NUDGE = 0.125


def _unless_masked(prior: Prior, value: Array, otherwise: Array | float) -> Array:
    return value if prior.live is None else jnp.where(prior.live, value, otherwise)


class Transport(NamedTuple):
    """Flat vectors x, in the sampler's coordinates, and z, in the model's."""

    model: Model
    sites: Sites
    hierarchy: Hierarchy

    def _split(self, flat: Array) -> Values:
        return unflattener(self.sites.shapes)(flat)

    @property
    def moved(self) -> np.ndarray:
        return self.sites.mask(self.hierarchy.recentred)

    @property
    def anchors(self) -> np.ndarray:
        """The coordinates of the smallest sites that are left as they are."""
        return choose_anchors(self.sites.sizes, self.moved)

    def _data(self, pseudo: PseudoData, flat: Array) -> dict[str, Parabola]:
        """``flat`` may be x or z."""
        slope = pseudo.slope + (flat - pseudo.centre)[self.anchors] @ pseudo.coupling
        fields = [self._split(array) for array in (pseudo.centre, slope, pseudo.precision)]
        return {k: Parabola(*(field[k] for field in fields)) for k in self.hierarchy.recentred}

    def _chains(self, z: Values, data: dict[str, Parabola]) -> dict[str, Markov]:
        """Linearise each scanned chain about its centres.

        Every site in a scan is held at a constant, so the result depends only on sites that are
        placed before the scan. That keeps the map triangular.
        """
        names = self.hierarchy.chains
        if not names:
            return {}
        held = {k: data[k].centre if k in data else jnp.zeros_like(z[k]) for k in self.sites.nested}
        base, chains = read_priors(self.model, self.sites, z | held, names), {}
        for name in sorted(names):
            prior, centre = base[name], held[name].reshape(base[name].loc.shape)
            nudged = z | held | {name: held[name] + _NUDGE}
            memory = read_priors(self.model, self.sites, nudged, {name})[name].loc - prior.loc
            chains[name] = Markov(prior.loc, prior.scale, memory / _NUDGE, centre, 0)
        return chains

    def _with_future(self, chain: Markov, data: Parabola) -> Parabola:
        return chain.with_future(jax.tree.map(lambda x: x.reshape(chain.loc.shape), data))

    def _place(self, u: Values, data: dict[str, Parabola]) -> tuple[Values, Array]:
        def choose(name: str, prior: Prior, pick: Pick) -> tuple[Array, Array]:
            site_map, own = prior.map(jax.tree.map(pick, data[name]))
            z, log_det = site_map.place(pick(u[name]), own)
            return _unless_masked(prior, z, pick(u[name])), jnp.sum(
                _unless_masked(prior, log_det, 0)
            )

        found = run_priors(self.model, self.sites, u, data, choose)
        z = u | {name: value.reshape(u[name].shape) for name, (_, value, _) in found.items()}
        return z, sum((jnp.sum(extra) for _, _, extra in found.values()), jnp.zeros(()))

    def to_model(self, pseudo: PseudoData, x: Array) -> tuple[Array, Array]:
        """z, and what to subtract from the model's potential: the log Jacobian, less a standard
        normal potential for each unused coordinate."""
        u, data = self._split(x), self._data(pseudo, x)
        if self.hierarchy.chains:
            before = self._place(u, {k: v for k, v in data.items() if k not in self.sites.nested})
            for name, chain in self._chains(before[0], data).items():
                data[name] = self._with_future(chain, data[name])
        z, log_det = self._place(u, data)
        flat = flatten(z)
        if self.hierarchy.masked:
            # New data may unmask a coordinate, so the stored choice alone is not enough.
            log_det -= jnp.sum(jnp.where(pseudo.unused & self.masked_out(flat), x, 0) ** 2) / 2
        return flat, log_det.astype(x.dtype)

    def masked_out(self, z: Array) -> Array:
        values = self._split(z)
        priors = read_priors(self.model, self.sites, values, self.hierarchy.masked)
        masks = {name: jnp.zeros(value.shape, bool) for name, value in values.items()}
        return flatten(masks | {name: ~prior.live for name, prior in priors.items()})

    def _maps(self, pseudo: PseudoData, flat: Array) -> dict[str, tuple[Prior, Map, Parabola]]:
        """Each site's map as a function of that site alone, with all else fixed at ``flat``."""
        z, data = self._split(flat), self._data(pseudo, flat)
        chains = self._chains(z, data)
        maps: dict[str, tuple[Prior, Map, Parabola]] = {}
        for name, prior in read_priors(self.model, self.sites, z, data).items():
            shape = prior.loc.shape
            own = jax.tree.map(lambda x, shape=shape: x.reshape(shape), data[name])
            if name in chains:
                own = self._with_future(chains[name], own)
                local = chains[name]._replace(
                    loc=prior.loc, scale=prior.scale, centre=z[name].reshape(shape), tail=prior.tail
                )
                maps[name] = prior, local, own
            else:
                maps[name] = prior, *prior.map(own)
        return maps

    def from_model(self, pseudo: PseudoData, flat: Array) -> Array:
        z = self._split(flat)
        for name, (prior, site_map, data) in self._maps(pseudo, flat).items():
            value = z[name].reshape(data.centre.shape)
            z[name] = _unless_masked(prior, site_map.locate(value, data), value)
        return flatten(z)

    def likelihood(self, pseudo: PseudoData, point: Point) -> Array:
        """z, and the slope in z of the potential less the site's own prior.

        Later sites keep their coordinates and not their values, so a parent hears of the data
        through its recentred children, as if they were integrated out.
        """
        flat = point.in_model.x
        z, grads = self._split(flat), self._split(point.grad)
        slopes = jax.tree.map(jnp.zeros_like, z)
        for name, (prior, site_map, data) in self._maps(pseudo, flat).items():
            grad = grads[name].reshape(data.centre.shape)

            def rest(value: Array, m: Any = site_map, d: Any = data, g: Array = grad) -> Array:
                return jnp.sum(m.locate(value, d) * g) + m.log_prior(value)

            slopes[name] = _unless_masked(prior, jax.grad(rest)(z[name].reshape(grad.shape)), 0)
        return jnp.stack([flat, flatten(slopes)])
