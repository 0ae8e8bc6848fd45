"""Fit the pseudo-data, by regressing each element's likelihood slope on it and on the anchors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.coordinates import Coordinates, PseudoData, Recentring
from numpyro_ila.geometry.curvature import least_width
from numpyro_ila.jax_tools import linalg
from numpyro_ila.jax_tools.moments import Moments
from numpyro_ila.target import Point

#: Pairs of probes along the recentred sites. One is exact if their curvature is diagonal.
_PROBES = 4
#: On the anchors' correlation matrix. It leaves out combinations that hardly vary.
_RIDGE = 1e-4
#: Over draws, sd(slope) sd(z) is about the data's share of the information. Outside this range
#: the slope is rounding error from a funnel's neck, or the chain was still falling.
_SHARES = (1e-3, 1e3)


class Regression(NamedTuple):
    #: Of the rows of ``Recentring.likelihood``.
    moments: Moments
    #: The sums of their centred products with each anchor.
    products: Array
    #: The same for each element with its own slope.
    cross: Array

    @classmethod
    def empty(cls, pseudo: PseudoData) -> "Regression":
        products = jnp.zeros((2, *pseudo.coupling.shape), pseudo.centre.dtype)
        return cls(Moments.empty(2, pseudo.centre), products, jnp.zeros_like(pseudo.centre))

    def add(self, coordinates: Coordinates, pseudo: PseudoData, point: Point) -> "Regression":
        recentring, rows = coordinates.recentring, coordinates.likelihood(pseudo, point)
        assert recentring is not None
        moments = self.moments.add(rows)
        before, after = rows - self.moments.mean, rows[0] - moments.mean[0]
        products = self.products + after[recentring.anchors, None] * before[:, None, :]
        return Regression(moments, products, self.cross + after * before[1])

    def fit(self, recentring: Recentring, old: PseudoData, drawn: bool) -> PseudoData:
        """The precision is a ratio of sds, with the anchors partialled out. That is exact where a
        slope depends on nothing else. Where recentred sites are confounded with each other, it
        lies between their conditional and their marginal precision."""
        (size, mean, squares), anchors = self.moments, recentring.anchors
        lengths = jnp.sqrt(squares[0, anchors])[:, None]
        inverse = jnp.where(lengths > 0, 1 / lengths, 0)
        identity = jnp.eye(len(anchors), dtype=size.dtype)
        correlation = inverse * self.products[0][:, anchors] * inverse.T + _RIDGE * identity
        whitener = linalg.solve_lower(linalg.cholesky(correlation), identity) * inverse.T
        explained = whitener @ self.products
        left = jnp.maximum(squares - jnp.sum(explained**2, axis=1), _RIDGE * squares)
        precision = jnp.where(recentring.moved, jnp.sqrt(left[1]) / jnp.sqrt(left[0]), 0)
        effect = explained[1] - precision * explained[0]
        # James and Stein's factor, with the noise from what the whole fit leaves unexplained.
        unexplained = 2 * (left[1] - precision * (self.cross - jnp.sum(jnp.prod(explained, 0), 0)))
        noise = jnp.maximum(unexplained, 0) * len(anchors) / jnp.maximum(size - len(anchors), 1)
        kept = jnp.clip(1 - noise / jnp.sum(effect**2, axis=0), 0, 1)
        coupling = whitener.T @ (effect * jnp.nan_to_num(kept))
        sound = jnp.isfinite(mean[0] + mean[1] + precision + jnp.sum(coupling, axis=0))
        if drawn:
            share = jnp.sqrt(left[0]) * jnp.sqrt(left[1]) / size
            plausible = (share < _SHARES[1]) & ((share > _SHARES[0]) | (precision <= old.precision))
            sound &= plausible
        new = (*mean, precision, coupling)
        return PseudoData._make(
            (*(jnp.where(sound, a, b) for a, b in zip(new, old, strict=False)), old.unused)
        )


def probing_cost(pseudo: PseudoData) -> int:
    return 2 * (_PROBES + len(pseudo.coupling))


def fit_locally(
    coordinates: Coordinates, pseudo: PseudoData, x: Array, scale: Array, key: Array
) -> PseudoData:
    """Match the likelihood's derivatives at x, from probes of the sites and of each anchor."""
    recentring = coordinates.recentring
    assert recentring is not None
    anchor_of = jnp.concatenate([jnp.full(_PROBES, -1), recentring.anchors])

    def probe(i: Array, seen: Regression) -> Regression:
        signs = jax.random.rademacher(jax.random.fold_in(key, i // 2), x.shape, x.dtype)
        along_anchor = jnp.where(jnp.arange(x.size) == anchor_of[i // 2], scale, 0)
        direction = jnp.where(i < 2 * _PROBES, signs * recentring.moved, along_anchor)
        offset = least_width(x) * jnp.where(i % 2, direction, -direction)
        return seen.add(coordinates, pseudo, coordinates.evaluate(pseudo, x + offset))

    seen = jax.lax.fori_loop(0, probing_cost(pseudo), probe, Regression.empty(pseudo))
    return seen.fit(recentring, pseudo, drawn=False)
