"""The numbers of steps in a move and in a draw. These work in NumPy and in JAX."""

import math

from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.tolerances import MAX_BIAS

#: The autocorrelation of successive draws in the slowest coordinate. It leaves two thirds of the
#: draws effective, for a fifth more gradients per effective draw than keeping every move.
CORRELATION = 0.2
#: No draw takes more gradients than NUTS at its greatest tree depth. The means stay below that.
MAX_GRADS_PER_DRAW = 1023
MAX_STEPS_PER_MOVE, MAX_STEPS_PER_DRAW = 256, 512
#: An unstable trajectory is run again up to this often.
MAX_RETRIES = 2
#: Each trajectory's h and length vary by this fraction, so that no direction resonates.
_JITTER = 0.3


def jittered(value: AnyArray, uniform: AnyArray) -> AnyArray:
    """Vary a step size or a number of steps at random, given a uniform number."""
    return value * (1 + _JITTER * (2 * uniform - 1))


def steps_per_move(
    step_size: AnyArray, theta: float, width: AnyArray, curvature: AnyArray
) -> AnyArray:
    """Return the steps in a quarter period of the slowest direction, whose relative sd is
    ``width``.
    """
    xp, h = namespace(curvature), step_size * curvature.min()
    angle = 2 * xp.arcsin(xp.minimum(xp.sqrt(h / (4 + 2 * h * theta)), 1))
    return xp.clip(math.pi / 2 * width / angle, 1, MAX_STEPS_PER_MOVE)


def affordable_retries(steps_per_draw: AnyArray) -> AnyArray:
    """Return how many retries every move could make without a draw exceeding its gradient limit."""
    room = MAX_STEPS_PER_DRAW / steps_per_draw
    return ((room - 1) // 2).clip(0, MAX_RETRIES).astype("int32")


def theta_steps_per_draw(step_size: AnyArray, theta: float, extremes: AnyArray) -> AnyArray:
    """Return the θ-steps that decorrelate a Gaussian whose extreme curvatures are m and M.

    A stiff direction flips its sign at each step, so there only the square of the rate counts.
    """
    xp, half = namespace(extremes), step_size * extremes / 2
    rates = (1 - (1 - theta) * half) / (1 + theta * half)
    slowest = xp.clip(xp.maximum(rates[0], rates[1] ** 2), 1e-3, 0.999)
    return math.log(CORRELATION) / xp.log(slowest)


def unbiased_step(theta: float, extremes: AnyArray) -> AnyArray:
    """Return the longest unadjusted step at which θ leaves a Gaussian's variances nearly right."""
    return math.inf if theta == 0.5 else 2 * MAX_BIAS / (abs(theta - 0.5) * extremes[1])
