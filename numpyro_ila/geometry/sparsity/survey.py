"""Read a target's sparsity before a fit. The result sets array shapes, so it cannot be traced."""

import numpy as np

from numpyro_ila.geometry.interface import Density
from numpyro_ila.geometry.sparsity.factor import Layout, plan
from numpyro_ila.geometry.sparsity.pattern import NotSparse, find_pattern
from numpyro_ila.geometry.sparsity.probing import responses

#: The pattern is read at a random point of the first of these sizes with a finite gradient.
_RADII = (0.5, 0.02, 1e-4)


def generic_points(target: Density, dim: int) -> np.ndarray | None:
    """Return two random points near the origin, at which no entry is zero by coincidence."""
    rng = np.random.default_rng(0)
    for radius in _RADII:
        points = rng.uniform(-radius, radius, (2, dim))
        if np.all(np.isfinite(target(points).grad)):
            return points
    return None


def read_layout(target: Density, dim: int, limit: int) -> tuple[Layout, bool]:
    """Lay out a factor of at most ``limit`` entries. Also say if there are low-rank terms."""
    points = generic_points(target, dim)
    if points is None:
        raise NotSparse("its gradient is not finite near the origin, where the pattern is read")
    origin, moved = points[0], points[1]
    part = target.decoupled(origin)
    pattern = find_pattern(responses(lambda x: part(x).grad, origin, moved), dim)
    whole, partial = (f(moved).grad[~pattern.dense] for f in (target, part))
    # The two may be compiled differently, and so differ in their last digits.
    tolerance = 100 * np.finfo(target.dtype).eps * np.abs(whole).max(initial=0)
    return plan(pattern, limit), bool(np.any(np.abs(whole - partial) > tolerance))
