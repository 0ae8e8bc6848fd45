"""Measure the quadratics that stand in for c and F, by differences of their gradients. In NumPy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import Density
from numpyro_ila.jax_tools.arrays import put
from numpyro_ila.surrogate.cut import Cut
from numpyro_ila.surrogate.flow import as_mask
from numpyro_ila.surrogate.layout import SLOPE, Pattern, Plan
from numpyro_ila.surrogate.map import Surrogate
from numpyro_ila.surrogate.rotation import Rotation, eigenvectors
from numpyro_ila.target import Point

#: Differences reach this many conditional sds. A nuisance is moved by the second number.
_REACH, SHIFT = 0.25, 0.5
#: No noise or scale enters by a higher power than this.
_MAX_RATE = 3
#: Where nothing curves, the map still needs a finite scale. This is in conditional sds.
_FLATTEST = 1e-8


def gradients_of_parts(cut: Cut, forward_mode: bool, point: Array) -> Array:
    """From z and e side by side to ∇c, ∇p, ∇F and e(z). One program compiles sooner than four."""
    z, e = jnp.split(point, [point.size - cut.num_effects])
    inner = as_mask(cut.recipe.inner, z.size)
    a, y = jnp.where(inner, 0, z), jnp.where(inner, z, 0)
    gradient = jax.jacfwd if forward_mode else jax.grad
    in_y = [gradient(part, 1)(a, y) for part in (cut.fixed, cut.prior)]
    return jnp.concatenate([*in_y, gradient(cut.likelihood, 1)(a, e), cut.effects(a, y)])


class Parts(NamedTuple):
    """:func:`gradients_of_parts` for rows of NumPy arrays."""

    evaluate: Callable[[np.ndarray], np.ndarray]
    dim: int
    num_effects: int
    #: Coordinates that the potential is flat in. They get a standard normal.
    unused: np.ndarray | None = None

    def _at(self, z: np.ndarray, e: np.ndarray) -> np.ndarray:
        rows = np.broadcast_shapes(z.shape[:-1], e.shape[:-1])
        both = [np.broadcast_to(x, (*rows, x.shape[-1])) for x in (z, e)]
        found = self.evaluate(np.concatenate(both, axis=-1))
        if self.unused is None:
            return found
        return put(found, np.arange(self.dim), found[..., : self.dim] + self.unused * z)

    def rotated(self, rotation: Rotation) -> "Parts":
        """In the coordinates y′ and e′. No Gaussian prior that is kept exact reads them."""

        def evaluate(points: np.ndarray) -> np.ndarray:
            z, e = np.split(points, [self.dim], axis=-1)
            found = self._at(rotation.of_coordinates(z), rotation.of_effects(e))
            ends = np.cumsum([self.dim, self.dim, self.num_effects])
            fixed, prior, likelihood, effects = np.split(found, ends, axis=-1)
            fixed = rotation.of_coordinates(fixed, inverse=True)
            effects = rotation.of_effects(effects, inverse=True)
            return np.concatenate([fixed, prior, rotation.pull_back(likelihood), effects], axis=-1)

        return Parts(evaluate=evaluate, dim=self.dim, num_effects=self.num_effects)

    def scales(self, a: np.ndarray, coordinates: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """A's entries, for a level whose groups are single coordinates."""
        return self.effects(put(a, coordinates, 1))[effects]

    def fixed_gradient(self, z: np.ndarray) -> np.ndarray:
        return self._at(z, np.zeros(self.num_effects))[..., : self.dim]

    def prior_gradient(self, z: np.ndarray) -> np.ndarray:
        return self._at(z, np.zeros(self.num_effects))[..., self.dim : 2 * self.dim]

    def likelihood_gradient(self, z: np.ndarray, e: np.ndarray) -> np.ndarray:
        """Of z, only the hyperparameters count."""
        return self._at(z, e)[..., 2 * self.dim : 2 * self.dim + self.num_effects]

    def effects(self, z: np.ndarray) -> np.ndarray:
        return self._at(z, np.zeros(self.num_effects))[..., 2 * self.dim + self.num_effects :]


@dataclass(frozen=True)
class _Part:
    """c or F, as a function of what its pattern covers."""

    gradient: Callable[[np.ndarray], np.ndarray]
    pattern: Pattern
    dtype: np.dtype

    def __call__(self, x: np.ndarray) -> Point:
        return Point(x, None, self.gradient(x))

    def offsets(self, x: np.ndarray, rng: Generator) -> np.ndarray:
        sds = np.minimum(curvature.conditional_sds(self, x, rng), 10 * (1 + np.abs(x)))
        return _REACH * sds * curvature.signs(rng, x.size)

    def hessian(self, x: np.ndarray, offsets: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The ``chosen`` entries of the pattern, and zeros at the others."""
        rows, columns = self.pattern.rows[chosen], self.pattern.columns[chosen]
        found = np.zeros(chosen.size)
        if rows.size:
            colours = self.pattern.colours
            found[chosen] = curvature.entries(self, x, offsets, colours, rows, columns, self.dtype)
        return found


def _with_positive_blocks(entries: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Each group's own block, made symmetric and with its eigenvalues taken by their size."""
    entries = entries.copy()
    parts = np.split(entries, np.cumsum([math.prod(shape) for shape in shapes]))
    for part, shape in zip(parts, shapes, strict=False):
        own = part.reshape(shape)[:, : shape[0]].transpose(2, 0, 1)
        roots = np.sqrt(np.abs(np.diagonal(own, axis1=1, axis2=2)))
        units = roots[:, :, None] * roots[:, None]
        scaled = np.divide(own + own.mT, 2 * units, out=np.zeros(own.shape), where=units > 0)
        values, vectors = np.linalg.eigh(scaled)
        own[...] = units * ((vectors * np.abs(values)[:, None]) @ vectors.mT)
    return entries


def _times(pattern: Pattern, entries: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The product with the symmetric matrix that the entries stand for."""
    chosen = pattern.is_kept & (pattern.columns != SLOPE)
    rows, columns, values = pattern.rows[chosen], pattern.columns[chosen], entries[chosen]
    mirrored = values * ~pattern.is_own[chosen]
    below = np.bincount(columns, mirrored * x[rows], x.size)
    return np.bincount(rows, values * x[columns], x.size) + below


def _fronts(
    part: _Part,
    shapes: Sequence[tuple[int, ...]],
    x: np.ndarray,
    origin: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """The part's quadratic about x, with the slope that this quadratic has at ``origin``."""
    pattern = part.pattern
    is_slope = pattern.is_kept & (pattern.columns == SLOPE)
    is_diagonal = pattern.is_kept & (pattern.rows == pattern.columns)
    stiffness = (_REACH / offsets[pattern.rows]) ** 2
    entries = part.hessian(x, offsets, pattern.is_kept & ~is_slope)
    entries = np.where(np.isfinite(entries), entries, is_diagonal * stiffness)
    entries = _with_positive_blocks(entries, shapes) + _FLATTEST * is_diagonal * stiffness
    slope = part.gradient(x) + _times(pattern, entries, origin - x)
    return np.where(is_slope, slope[pattern.rows], entries)


def _as_rate(ratio: np.ndarray) -> np.ndarray:
    """The powers of sds, variances and precisions are known better than they can be read."""
    rate = np.clip(np.nan_to_num(np.log(ratio), posinf=0, neginf=0), -_MAX_RATE, _MAX_RATE)
    nearest = np.round(2 * rate) / 2
    return np.where(np.abs(rate - nearest) < 0.02, nearest, rate)


def _rates(below: _Part, above: _Part, origin: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Those of D, from G's diagonal on both sides, and then that of w, from the slopes."""
    pattern = below.pattern
    is_diagonal = pattern.is_kept & (pattern.rows == pattern.columns)
    diagonals = np.zeros((2, origin.size))
    for diagonal, part in zip(diagonals, (below, above), strict=True):
        entries = part.hessian(origin, offsets, is_diagonal)
        diagonal[pattern.rows[is_diagonal]] = entries[is_diagonal]
    rates = _as_rate((diagonals[1] / diagonals[0]) ** (1 / (4 * SHIFT)))
    expected = offsets * below.gradient(origin) * np.exp(2 * SHIFT * rates)
    ratio = (offsets * above.gradient(origin)) @ expected / (expected @ expected)
    return np.append(rates, _as_rate(ratio ** (1 / (2 * SHIFT))))


def _read(
    plan: Plan, parts: Parts, z: np.ndarray, centre: np.ndarray, dtype: np.dtype, rng: Generator
) -> Surrogate:
    structure, inner = plan.blank.structure, plan.inner
    fixed = _Part(lambda y: parts.fixed_gradient(np.where(inner, y, z)), plan.of_coordinates, dtype)
    found = plan.blank._replace(
        centre=centre,
        fixed=_fronts(fixed, structure.front_shapes, z, centre, fixed.offsets(z, rng)),
        prior_weight=np.ones(()),
    )

    def likelihood(at: np.ndarray) -> _Part:
        return _Part(lambda e: parts.likelihood_gradient(at, e), plan.of_effects, dtype)

    if structure.effect_colours:
        e, origin = parts.effects(np.stack([z, centre]))
        offsets = likelihood(z).offsets(e, rng)
        shifts = SHIFT * (np.arange(z.size) == found.indices.nuisance[:, None])
        rates = [_rates(likelihood(z - s), likelihood(z + s), origin, offsets) for s in shifts]
        found = found._replace(
            likelihood=_fronts(likelihood(z), structure.effect_front_shapes, e, origin, offsets),
            rates=np.reshape(rates, found.rates.shape),
        )
    return found


def _rotation(
    plan: Plan, level: int, parts: Parts, target: Density, z: np.ndarray, rng: Generator
) -> Rotation:
    (coordinates,), effects = plan.tree.levels[level].indices, plan.effects[level]
    return Rotation(
        coordinates=coordinates,
        effects=effects,
        basis=eigenvectors(target, z, coordinates, rng),
        scales=parts.scales(z, coordinates, effects),
    )


def read_surrogate(
    plan: Plan, parts: Parts, target: Density, z: np.ndarray, rng: Generator
) -> Surrogate | None:
    """The surrogate that fits at z. None if the gradients there are not finite."""
    centre = np.where(plan.scaled, 0, z).astype(target.dtype).astype(float)
    level = plan.blank.structure.rotated
    if level is None:
        found = _read(plan, parts, z, centre, target.dtype, rng)
    else:
        rotation = _rotation(plan, level, parts, target, z, rng)
        turned = rotation.of_coordinates(np.stack([z, centre]), inverse=True)
        found = _read(plan, parts.rotated(rotation), turned[0], turned[1], target.dtype, rng)
        found = found._replace(centre=centre, basis=rotation.basis)
    if np.isfinite(found.fixed).all() and np.isfinite(found.likelihood).all():
        return found
    return None
