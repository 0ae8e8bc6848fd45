"""Find a potential's scale parameters from its gradient alone."""

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import Density
from numpyro_ila.transforms.conditional import SHIFT
from numpyro_ila.transforms.rescaling import Rescaling

#: The most scales to recentre by, and the most coordinates to examine as scales.
MAX_SCALES, _MAX_EXAMINED = 24, 48
_PROBES = 8
#: How much a measured slope or rate may differ from the one that it should equal.
_TOLERANCE = 0.02
#: A hidden scale is taken out in full, so its log scales never level off.
_HIDDEN_LIMIT = 1e8


def _axis(dim: int, index: int) -> np.ndarray:
    return 1.0 * (np.arange(dim) == index)


def _candidates(target: Density, y: np.ndarray, sds: np.ndarray, rng: Generator) -> np.ndarray:
    """The coordinates along which log det H changes most. A second difference of the gradient
    along v is the gradient of vᵀ H v, so each probe sees them all."""
    offsets = sds * rng.standard_normal((_PROBES, y.size)) / 4
    bends = target(np.stack([y + offsets, y - offsets])).grad.sum(0) - 2 * target(y).grad
    change = np.nan_to_num(np.abs(bends.mean(0)), posinf=0)
    chosen = np.argsort(-change)[:_MAX_EXAMINED]
    chosen = chosen[change[chosen] > 0]
    # The more coordinates one governs, the less its change varies between probes.
    return chosen[np.argsort(bends.std(0)[chosen] / change[chosen], kind="stable")]


def _is_scale(target: Density, y: np.ndarray, k: int, sds: np.ndarray, rng: Generator) -> bool:
    """Whether moving k adds a parabola to another coordinate. ``sds`` are zero at k, and at the
    scales that are known. A GLM's intercept changes curvatures too, but not by a parabola."""
    probes, both = curvature.signs(rng, 2, y.size), np.stack([y, y + SHIFT * _axis(y.size, k)])
    grads = target(both[:, None, None] + np.stack([probes * sds, -probes * sds]) / 2).grad
    products = (grads[:, 0] - grads[:, 1]) * sds
    response = np.nan_to_num(np.abs(np.mean(probes * (products[1] - products[0]), 0)), posinf=0)
    for j in np.argsort(-response)[:2]:
        if response[j] < 1e-3:
            break
        reach = min(10 * sds[j], max(1, sds[j]))
        line = reach * np.c_[-1:3] * _axis(y.size, j)
        slopes = np.diff(np.subtract(*target(both[:, None] + line).grad[..., j]))
        if np.ptp(slopes) < _TOLERANCE * abs(slopes.mean()) > 1e-5 * reach / sds[j] ** 2:
            return True
    return False


def find_scales(
    target: Density, y: np.ndarray, sds: np.ndarray, known: list[int], rng: Generator,
    suspects: list[int],
) -> list[int]:  # fmt: skip
    """``known``, and then the other coordinates given which the rest are nearly Gaussian.
    ``suspects`` are examined first."""
    scales, sds = list(known), sds * ~np.isin(np.arange(y.size), known)
    for k in dict.fromkeys([*suspects, *map(int, _candidates(target, y, sds, rng))]):
        others = sds * (1 - _axis(y.size, k))
        if k not in scales and len(scales) < MAX_SCALES and _is_scale(target, y, k, others, rng):
            scales, sds = [*scales, k], others
    return scales


def find_hidden(
    target: Density, y: np.ndarray, sds: np.ndarray, rng: Generator
) -> dict[int, np.ndarray]:
    """The scales of a hierarchy that is non-centred, each with its power in every coordinate.

    Where the effects are zero such a scale changes nothing but their slopes, all by one factor,
    and their curvature by its square.
    """
    # Gradients can be wrong at exactly zero, as that of Bernoulli(logits=0) is.
    origin, found = 1e-8 * rng.standard_normal(y.size), {}
    middle = target(origin).grad
    for k in map(int, _candidates(target, y, sds, rng)):
        line = origin + SHIFT * np.c_[-1:2] * _axis(y.size, k)
        below, above = target(line[::2]).grad
        changed = np.abs(above - middle) > 1e-3 * np.abs(middle) + 1e-6 * np.median(np.abs(middle))
        changed[k] = False
        powers = np.log([above / middle, middle / below]) / SHIFT
        power = np.median(powers[0, changed]) if changed.any() else 0
        own = changed & np.all(np.abs(powers - power) < _TOLERANCE, axis=0)
        if not (power > 0.2 and own.sum() > 0.9 * changed.sum()):
            continue
        probe = 0.1 * own * np.minimum(sds, 1) * curvature.signs(rng, y.size)
        products = own * np.subtract(*target(np.stack([line + probe, line - probe])).grad)
        down, up = np.linalg.norm(np.diff(products, axis=0), axis=1)
        if np.log(up / down) / SHIFT > 1.5 * power:
            found[k] = own * np.round(power, 2)
    return found


def centring(hidden: dict[int, np.ndarray]) -> Rescaling | None:
    """The map from the centred form of those hierarchies to the form that they were written in."""
    if not hidden:
        return None
    anchors, rates = np.array(list(hidden)), -np.array(list(hidden.values()))
    rates[:, anchors] = 0
    return Rescaling(anchors, np.zeros(rates.shape[1]), rates, np.array(_HIDDEN_LIMIT))
