"""The way downhill, by L-BFGS.

SciPy's and jaxopt's minimisers are not used here. The first cannot undo an overflow or bound a
stride, and the second must be compiled: 0.3 to 1.3 s for a five-parameter regression.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.target import Point

#: Each shortens the step fivefold. After this many, rounding or a kink has stopped the search.
_MAX_BACKTRACKS = 15
#: No step moves a coordinate by more than this multiple of 1 + its size. A quasi-Newton step from
#: a flat stretch can make a rate e³⁰, at which a differential equation's solver never returns.
_STRIDE = 2
_MEMORY = 10


class Descent(NamedTuple):
    lowest: Point
    fall: float


def tolerance(target: Density) -> float:
    """The distance from the mode, in posterior sds a coordinate, at which a search may end."""
    return 1e-5 if target.dtype == np.float64 else 1e-3


def rounding(target: Density, energy: np.ndarray) -> np.ndarray:
    """How far rounding alone may move a difference of two energies of this size."""
    return 4 * np.finfo(target.dtype).eps * np.abs(energy)


def is_finite(point: Point) -> np.ndarray:
    return np.isfinite(point.energy) & np.isfinite(point.grad).all(-1)


def _newton(grad: np.ndarray, history: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The two-loop recursion."""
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
    target: Density, x: np.ndarray, preconditioner: Preconditioner, budget: int,
    enough: Callable[[Point, Point], bool] = lambda *_: False,
    allowed: Callable[[np.ndarray], bool] = lambda _: True,
) -> Descent:  # fmt: skip
    """At most ``budget`` gradients. ``enough`` may end it, given the two ends of a step.
    The target is evaluated only where that is ``allowed``."""
    point = first = target(x)
    if not is_finite(point):
        return Descent(point, 0.0)
    grad, length, backtracks = preconditioner.pull(point.grad), 1.0, 0
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    gamma = 1 / max(1, np.abs(grad).max())
    for _ in range(budget):
        if np.sqrt(np.mean(grad**2)) < tolerance(target) or backtracks == _MAX_BACKTRACKS:
            break
        step = -length * (_newton(grad, history) if history else gamma * grad)
        move = preconditioner.push(step)
        excess = max(np.max(np.abs(move) / (_STRIDE * (1 + np.abs(point.x)))), 1)
        if not np.isfinite(excess):
            break
        if not allowed(point.x + move / excess):
            length, backtracks = length / excess / 5, backtracks + 1
            continue
        step, length, new = step / excess, length / excess, target(point.x + move / excess)
        new_grad = preconditioner.pull(new.grad)
        slope, rise = step @ grad, new.energy - point.energy
        level = rise <= rounding(target, point.energy) and new_grad @ new_grad < grad @ grad
        if not (is_finite(new) and (rise < 1e-4 * slope or level)):
            length, backtracks = length / 5, backtracks + 1
            continue
        # A pair without positive curvature would turn later steps uphill: forget it and speed up.
        curved = step @ new_grad > slope + 1e-3 * abs(slope)
        if curved:
            history.append((step, new_grad - grad))
        last, point, grad, length, backtracks = point, new, new_grad, 1 if curved else 4 * length, 0
        if enough(last, point):
            break
    return Descent(point, float(first.energy - point.energy))
