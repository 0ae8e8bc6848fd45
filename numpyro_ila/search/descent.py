"""Minimises the potential by preconditioned L-BFGS.

SciPy's minimiser is not used because it cannot recover from an overflow or bound a step. That of
jaxopt must be compiled, which takes 0.3 to 1.3 s for a regression with five parameters.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.search.rounding import last_digits
from numpyro_ila.target import Point

#: Each shortens the step fivefold. After this many, rounding or a kink has stopped the search.
_MAX_BACKTRACKS = 15
#: No step moves a coordinate by more than this multiple of 1 + its size. A quasi-Newton step from
#: a flat stretch can make a rate e³⁰, at which a differential equation's solver never returns.
_STRIDE = 2
_MEMORY = 10


class Descent(NamedTuple):
    lowest: Point
    #: How much the potential decreased.
    fall: float


def tolerance(target: Density) -> float:
    """Return the distance from the mode, in posterior sds per coordinate, that counts as zero."""
    return 1e-5 if target.dtype == np.float64 else 1e-3


def is_finite(point: Point) -> np.ndarray:
    return np.isfinite(point.energy) & np.isfinite(point.grad).all(-1)


def _newton(grad: np.ndarray, history: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Multiply a gradient by the inverse Hessian estimate, with the two-loop recursion."""
    weights = []
    for step, change in reversed(history):
        weights.append(step @ grad / (step @ change))
        grad = grad - weights[-1] * change
    step, change = history[-1]
    grad = grad * (step @ change) / (change @ change)
    for step, change in history:
        grad = grad + (weights.pop() - change @ grad / (step @ change)) * step
    return grad


def descend(
    target: Density,
    x: np.ndarray,
    preconditioner: Preconditioner,
    max_grads: int,
    enough: Callable[[Point, Point], bool] = lambda *_: False,
    allowed: Callable[[np.ndarray], bool] = lambda _: True,
) -> Descent:
    """Descend from ``x`` with at most ``max_grads`` gradients, and return the lowest point.

    :param enough: given the two ends of a step, says whether to stop.
    :param allowed: says whether the target may be evaluated at a point.
    """
    point = first = target(x)
    if not is_finite(point):
        return Descent(lowest=point, fall=0.0)
    grad = preconditioner.pull(point.grad)
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    first_scale = 1 / max(1, np.abs(grad).max())
    length = 1.0
    backtracks = 0
    for _ in range(max_grads):
        if np.sqrt(np.mean(grad**2)) < tolerance(target) or backtracks == _MAX_BACKTRACKS:
            break
        direction = -(_newton(grad, history) if history else first_scale * grad)
        move = preconditioner.push(direction)
        length = min(length, 1 / np.max(np.abs(move) / (_STRIDE * (1 + np.abs(point.x)))))
        if not (np.all(np.isfinite(move)) and length > 0):
            break
        step = length * direction
        slope = step @ grad
        is_better = False
        if allowed(point.x + length * move):
            new = target(point.x + length * move)
            new_grad = preconditioner.pull(new.grad)
            rise = new.energy - point.energy
            is_flatter = (
                rise <= last_digits(target, point.energy) and new_grad @ new_grad < grad @ grad
            )
            is_better = bool(is_finite(new) and (rise < 1e-4 * slope or is_flatter))
        if not is_better:
            length /= 5
            backtracks += 1
            continue
        if step @ new_grad > slope + 1e-3 * abs(slope):
            history.append((step, new_grad - grad))
            length = 1.0
        else:
            # A pair without positive curvature would turn later steps uphill, so it is forgotten.
            length *= 4
        last = point
        point = new
        grad = new_grad
        backtracks = 0
        if enough(last, point):
            break
    return Descent(lowest=point, fall=float(first.energy - point.energy))
