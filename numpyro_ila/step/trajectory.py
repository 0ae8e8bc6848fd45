"""The exact mode: Hamiltonian trajectories of the θ-step, with a Metropolis test.

Only the Gaussian part of the step is implicit. With ε = √h, momentum p and curvature λ,

    δ = ε (p - ε g / 2) / (1 + h θ λ / 2)        p′ = p - ε (g + g′) / 2

This takes one gradient, is reversible and preserves volume. At θ = ½ it conserves the energy of
a Gaussian with curvature λ exactly, at any step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.step.frame import Frame, Iterate, Move, finite_or_zero, trapezoid_work

#: A trajectory whose energy error spans more than this ends as a divergence. The limit is NUTS's.
_DIVERGENT = 1000.0
#: One whose error spans less than this is calm.
_CALM = 3.0


def drift(epsilon: AnyArray, theta: float, curvature: AnyArray) -> AnyArray:
    """How far a step moves for each unit of momentum."""
    return epsilon / (1 + epsilon**2 * theta / 2 * curvature)


def strain(accept_prob: AnyArray, error_by_work: AnyArray) -> AnyArray:
    """The chance of a rejection that a shorter step would have avoided. No step is short enough
    for a discontinuity, and the gradients' work does not see one."""
    return namespace(accept_prob).minimum(1 - accept_prob, 2 * error_by_work)


class _Path(NamedTuple):
    end: Iterate
    momentum: Array
    #: The change in potential that the gradients account for.
    work: Array
    #: The least and greatest energy error on the way: as it is, and by ``work``.
    low: Array
    high: Array
    num_grads: Array
    #: Whether the last gradient was finite. If not, the bounds are from the step before.
    finite: Array

    @property
    def span(self) -> Array:
        """An instability shows in both errors. A discontinuity shows only in the first, and the
        second also holds terms that cancel, so it is allowed twice as much."""
        return jnp.minimum(2 * (self.high[0] - self.low[0]), self.high[1] - self.low[1])

    @property
    def is_stable(self) -> Array:
        return self.finite & (self.span <= _DIVERGENT)


def _integrate(
    frame: Frame, momentum: Array, epsilon: Array, theta: float, num_steps: Array
) -> _Path:
    speed = drift(epsilon, theta, frame.curvature)

    def step(path: _Path) -> _Path:
        half = path.momentum - epsilon / 2 * path.end.pulled
        end = frame.evaluate(path.end.delta + speed * half)
        final = half - epsilon / 2 * end.pulled
        work = path.work + trapezoid_work(path.end, end)
        kinetic = (final - momentum) @ (final + momentum) / 2
        errors = jnp.stack([end.point.energy - frame.origin.point.energy, work]) + kinetic
        return _Path(
            end=end,
            momentum=final,
            work=work,
            low=jnp.fmin(path.low, errors),
            high=jnp.fmax(path.high, errors),
            num_grads=path.num_grads + 1,
            finite=jnp.isfinite(errors[1]),
        )

    first = _Path(
        end=frame.origin,
        momentum=momentum,
        work=jnp.zeros((), momentum.dtype),
        low=jnp.zeros(2, momentum.dtype),
        high=jnp.zeros(2, momentum.dtype),
        num_grads=jnp.zeros((), jnp.int32),
        finite=jnp.ones((), bool),
    )
    return jax.lax.while_loop(lambda p: (p.num_grads < num_steps) & p.is_stable, step, first)


def exact_move(
    frame: Frame, step_size: Array, theta: float, num_steps: Array, momentum: Array, uniform: Array
) -> Move:
    """A trajectory of ``num_steps`` steps and a Metropolis test. The span of its error is the same
    on the way back, so ending it early keeps detailed balance."""
    start = frame.origin
    path = _integrate(frame, momentum, jnp.sqrt(step_size), theta, num_steps)
    rise = path.end.point.energy - start.point.energy
    error = rise + (path.momentum - momentum) @ (path.momentum + momentum) / 2
    accept_prob = jnp.where(path.is_stable & jnp.isfinite(error), jnp.exp(-error.clip(0)), 0)
    accepted = uniform < accept_prob

    # A NaN that comes out of a calm path is the edge of the support, not an instability.
    first_kick = step_size * (start.pulled @ start.pulled) / 8 / start.pulled.size
    is_walled = ~path.finite & (jnp.maximum(path.span, first_kick) <= _CALM)
    diverging = ~path.is_stable & ~is_walled
    return Move.staying(start)._replace(
        end=select(accepted, path.end, start),
        diverging=diverging,
        num_grads=path.num_grads,
        energy_error=finite_or_zero(rise - path.work),
        accept_prob=accept_prob,
        hamiltonian=start.point.energy + momentum @ momentum / 2 + jnp.where(accepted, error, 0),
        strain=jnp.where(diverging, 1, strain(accept_prob, (path.high - path.low)[1])),
    )
