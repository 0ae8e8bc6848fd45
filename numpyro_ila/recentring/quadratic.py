"""Estimate the quadratics that stand in for c and F, from differences of their gradients.

Curvature and slope are averaged over some draws of y, as in Gaussian variational inference. At a
single point, the curvature of Student's t or of a mixture may be far off, or negative. In NumPy.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import Density
from numpyro_ila.jax_tools.arrays import put
from numpyro_ila.recentring.coupling import ABSENT
from numpyro_ila.recentring.layout import SLOPE, Pattern, Plan
from numpyro_ila.recentring.map import ConditionalMap
from numpyro_ila.recentring.parts import Parts
from numpyro_ila.recentring.rotation import Rotation, eigenvectors
from numpyro_ila.target import Point

#: Differences reach this many conditional sds. A nuisance is moved by the second number.
_REACH, SHIFT = 0.25, 0.5
#: No noise or scale enters by a higher power than this.
_MAX_RATE = 3
#: The powers by which an sd, a variance, a precision and a rate scale the effects.
_POWERS = (-1.0, -0.5, 0.5, 1.0)
#: Where nothing curves, the map still needs a finite scale. This is in conditional sds.
_FLATTEST = 1e-8
#: An average takes only as many of its draws as so many differences allow, but at least a pair.
_MAX_DIFFERENCES = 256


class _Part(NamedTuple):
    """c or F, as a function of the vector that its pattern covers."""

    #: Takes some points, and a reference point about which piecewise linear terms are expanded.
    gradient: Callable[[np.ndarray, np.ndarray], np.ndarray]
    pattern: Pattern
    dtype: np.dtype

    def in_basis(self, forward: curvature.LinearMap, transposed: curvature.LinearMap) -> "_Part":
        """Return the same part as a function of v, where its old argument is ``forward(v)``."""
        return self._replace(
            gradient=lambda v, reference: transposed(self.gradient(forward(v), forward(reference)))
        )

    def near(self, reference: np.ndarray) -> Callable[[np.ndarray], Point]:
        return lambda x: Point(x, None, self.gradient(x, reference))

    def offsets(self, draws: np.ndarray, rng: Generator) -> np.ndarray:
        """Choose the size and sign of each coordinate's differences."""
        x = draws.mean(0)
        sds = np.minimum(curvature.conditional_sds(self.near(x), x, rng), 10 * (1 + np.abs(x)))
        if len(draws) > 1:
            sds = np.clip(draws.std(0), sds / 10, sds)
        return _REACH * sds * curvature.signs(rng, x.size)

    def slope(self, draws: np.ndarray) -> np.ndarray:
        return self.gradient(draws, draws).mean(0)

    def hessian(self, draws: np.ndarray, offsets: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Average the ``chosen`` entries of the pattern over the draws. The others are zero."""
        rows, columns = self.pattern.rows[chosen], self.pattern.columns[chosen]
        colours = self.pattern.colours
        found = np.zeros(chosen.size)
        if rows.size:
            draws = draws[: 2 * max(_MAX_DIFFERENCES // (2 * colours.max() + 2), 1)]
            for x in draws:
                each = curvature.entries(
                    self.near(x), x, offsets, colours, rows, columns, self.dtype
                )
                found[chosen] += each / len(draws)
        return found


def _with_positive_blocks(
    entries: np.ndarray, sds: np.ndarray, shapes: Sequence[tuple[int, ...]]
) -> np.ndarray:
    """Symmetrise each group's diagonal block, and take the absolute values of its eigenvalues.

    The blocks are scaled by ``sds``, the conditional sd of each entry's row. Their own diagonals
    would not do: one that is nearly zero, as for a group without data, would inflate all others.
    """
    entries = entries.copy()
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    for part, part_sds, shape in zip(
        np.split(entries, ends), np.split(sds, ends), shapes, strict=False
    ):
        own = part.reshape(shape)[:, : shape[0]].transpose(2, 0, 1)
        own_sds = part_sds.reshape(shape)[:, 0].T
        scaling = own_sds[:, :, None] * own_sds[:, None]
        values, vectors = np.linalg.eigh(scaling * (own + own.mT) / 2)
        own[...] = ((vectors * np.abs(values)[:, None]) @ vectors.mT) / scaling
    return entries


def _times(pattern: Pattern, entries: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Multiply x by the symmetric matrix that the entries stand for."""
    chosen = pattern.is_kept & (pattern.columns != SLOPE)
    rows, columns, values = pattern.rows[chosen], pattern.columns[chosen], entries[chosen]
    transposed = values * ~pattern.is_own[chosen]
    below = np.bincount(columns, transposed * x[rows], x.size)
    return np.bincount(rows, values * x[columns], x.size) + below


def _fronts(
    part: _Part,
    shapes: Sequence[tuple[int, ...]],
    draws: np.ndarray,
    origin: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Fit a quadratic to the part at the draws.

    Its fronts hold the slope that it has at ``origin``.
    """
    pattern = part.pattern
    is_slope = pattern.is_kept & (pattern.columns == SLOPE)
    is_diagonal = pattern.is_kept & (pattern.rows == pattern.columns)
    sds = np.abs(offsets[pattern.rows]) / _REACH
    entries = part.hessian(draws, offsets, pattern.is_kept & ~is_slope)
    entries = np.where(np.isfinite(entries), entries, is_diagonal / sds**2)
    entries = _with_positive_blocks(entries, sds, shapes) + _FLATTEST * is_diagonal / sds**2
    slope = part.slope(draws) + _times(pattern, entries, origin - draws.mean(0))
    return np.where(is_slope, slope[pattern.rows], entries)


def _as_rate(ratio: np.ndarray) -> np.ndarray:
    """Return the clipped log of a ratio, rounded to a multiple of ½ if it is close to one.

    Sds and variances give exactly such multiples.
    """
    rate = np.clip(np.nan_to_num(np.log(ratio), posinf=0, neginf=0), -_MAX_RATE, _MAX_RATE)
    nearest = np.round(2 * rate) / 2
    return np.where(np.abs(rate - nearest) < 0.02, nearest, rate)


def _rates_of_a_scale(
    ends: Sequence[_Part], points: np.ndarray, origin: np.ndarray
) -> np.ndarray | None:
    """Return the rates of D if the nuisance only rescales some effects, as a prior's scale does.

    F is then a function of D e alone, so its gradient in D e is the same at both ends.

    :param points: values of e to test that at. The origin itself would show nothing.
    """

    def agree(rates: np.ndarray) -> np.ndarray:
        slopes = []
        for part, scale in zip(ends, np.exp(np.outer([-SHIFT, SHIFT], rates)), strict=True):
            scaled = origin + (points - origin) / scale
            slopes.append(part.gradient(scaled, scaled) / scale)
        return np.abs(slopes[1] - slopes[0]).max(0) <= 1e-3 * np.abs(slopes[0]).max(0)

    is_scaled = ~agree(np.zeros(origin.size))
    return next((k * is_scaled for k in _POWERS if agree(k * is_scaled).all()), None)


def _rates(
    plan: Plan, ends: Sequence[_Part], draws: np.ndarray, origin: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Estimate how the likelihood's weights depend on one nuisance, from F at two of its values.

    ``ConditionalMap.rates`` defines the weights D and w, whose logs are linear in the nuisance.
    """
    # The effects shrink with such a scale. Rates measured at fixed effects would miss that, and
    # move the map's mean by ever more sds in the neck.
    if (rates := _rates_of_a_scale(ends, draws + offsets, origin)) is not None:
        return np.append(rates, 0)
    pattern = ends[0].pattern
    is_diagonal = pattern.is_kept & (pattern.rows == pattern.columns)
    diagonals, slopes = np.zeros((2, 2, origin.size))
    for diagonal, slope, part in zip(diagonals, slopes, ends, strict=True):
        entries = part.hessian(draws, offsets, pattern.is_kept & (pattern.columns != SLOPE))
        diagonal[pattern.rows[is_diagonal]] = entries[is_diagonal]
        slope += part.slope(draws) + _times(pattern, entries, origin - draws.mean(0))
    if not plan.is_likelihood_quadratic:
        # A single group's ratio is then mostly noise, so the groups of a level share one.
        for row in (row[row != ABSENT] for block in plan.effects.positions for row in block):
            diagonals[:, row] = (diagonals[:, row] @ offsets[row] ** 2)[:, None]
    rates = _as_rate((diagonals[1] / diagonals[0]) ** (1 / (4 * SHIFT)))
    expected = offsets * slopes[0] * np.exp(2 * SHIFT * rates)
    ratio = (offsets * slopes[1]) @ expected / (expected @ expected)
    return np.append(rates, _as_rate(ratio ** (1 / (2 * SHIFT))))


def _rotation(plan: Plan, parts: Parts, target: Density, z: np.ndarray, rng: Generator) -> Rotation:
    level = plan.blank.structure.rotated
    assert level is not None
    (coordinates,), positions = plan.tree.levels[level].indices, plan.effects.positions[level]
    scales = plan.effects.kept(parts.effects, plan.tree, plan.inner, put(z, coordinates, 1))
    positions = positions[np.all(positions != ABSENT, axis=1)]
    return Rotation(
        coordinates=coordinates,
        effects=positions,
        basis=eigenvectors(target, z, coordinates, rng),
        scales=scales[positions],
    )


def estimate_map(
    plan: Plan, parts: Parts, target: Density, draws: np.ndarray, rng: Generator
) -> ConditionalMap | None:
    """Estimate C and G, and return the map. None if the gradients are not finite.

    :param draws: points in the model's coordinates that share their hyperparameters. There is
        either one, or they come in antithetic pairs.
    """
    structure, inner, effects = plan.blank.structure, plan.inner, plan.effects
    z = draws.mean(0)
    centre = np.where(plan.scaled, 0, z).astype(target.dtype).astype(float)
    rotation = Rotation.none()
    if structure.rotated is not None:
        rotation = _rotation(plan, parts, target, z, rng)

    def fixed_gradient(y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return parts.fixed_gradient(np.where(inner, y, z), reference)

    def likelihood(at: np.ndarray) -> _Part:
        part = _Part(partial(parts.likelihood_gradient, at), plan.of_effects, target.dtype)
        part = part.in_basis(
            partial(_applied, effects.expansion), partial(_applied, effects.expansion.T)
        )
        return part.in_basis(rotation.of_effects, rotation.pull_back)

    unrotate = partial(rotation.of_coordinates, inverse=True)
    fixed = _Part(fixed_gradient, plan.of_coordinates, target.dtype)
    fixed = fixed.in_basis(rotation.of_coordinates, unrotate)
    ys = unrotate(z[None] if plan.is_fixed_quadratic else draws)
    fronts = _fronts(fixed, structure.front_shapes, ys, unrotate(centre), fixed.offsets(ys, rng))
    found = plan.blank._replace(
        centre=centre,
        # Padding stays the identity.
        fixed=np.where(plan.of_coordinates.rows == ABSENT, plan.blank.fixed, fronts),
        prior_weight=np.ones(()),
        basis=None if structure.rotated is None else rotation.basis,
    )

    if found.likelihood.size:
        points = np.vstack([centre, z if plan.is_likelihood_quadratic else draws])
        es = rotation.of_effects(
            effects.kept(parts.effects, plan.tree, inner, points), inverse=True
        )
        origin, es = es[0], es[1:]
        offsets = likelihood(z).offsets(es, rng)
        shifts = SHIFT * (np.arange(z.size) == found.indices.nuisance[:, None])
        rates = [
            _rates(plan, [likelihood(z - shift), likelihood(z + shift)], es[:4], origin, offsets)
            for shift in shifts
        ]
        found = found._replace(
            likelihood=_fronts(likelihood(z), structure.effect_front_shapes, es, origin, offsets),
            rates=np.reshape(rates, found.rates.shape),
        )
    if np.isfinite(found.fixed).all() and np.isfinite(found.likelihood).all():
        return found
    return None


def _applied(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply vectors with any leading axes by a sparse matrix."""
    rows = vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])
    return (matrix @ rows.T).T.reshape(*vectors.shape[:-1], matrix.shape[0])
