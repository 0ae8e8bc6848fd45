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

from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.step.frame import Frame, Iterate, Move, finite_or_zero, trapezoid_work

#: A trajectory whose energy error spans more than this is run again with a shorter step.
_UNSTABLE = 3.0
#: At the shortest step, this span ends it as a divergence. The limit is NUTS's.
_DIVERGENT = 1000.0
#: How much shorter each retry's step is, and how many retries a tuned chain makes.
_REFINEMENT, MAX_RETRIES = 4, 2
#: The strain of a trajectory that had to be retried, which costs several rejections' work.
_RETRY_STRAIN = 2.0


class _Path(NamedTuple):
    end: Iterate
    momentum: Array
    #: The change in potential that the gradients account for. It cannot see a jump.
    work: Array
    #: The least and greatest energy error on the way: as it is, and by ``work``.
    low: Array
    high: Array
    num_grads: Array
    #: Whether the last gradient was finite. If not, the bounds are from the step before.
    finite: Array

    @classmethod
    def starting(cls, start: Iterate, momentum: Array) -> "_Path":
        zero = jnp.zeros_like(start.point.energy)
        bounds = jnp.zeros(2, zero.dtype)
        return cls(start, momentum, zero, bounds, bounds, jnp.zeros((), jnp.int32), zero == 0)

    @property
    def span(self) -> Array:
        """An instability shows in both errors. A jump shows only in the first, and the second
        also holds terms that cancel, so it is allowed twice as much."""
        return jnp.minimum(2 * (self.high[0] - self.low[0]), self.high[1] - self.low[1])

    def within(self, limit: Array) -> Array:
        return self.finite & (self.span <= limit)


def _integrate(
    frame: Frame,
    first: _Path,
    epsilon: Array,
    theta: float,
    num_steps: Array,
    limit: Array,
) -> _Path:
    drift = epsilon / (1 + epsilon**2 * theta / 2 * frame.curvature)

    def step(path: _Path) -> _Path:
        half = path.momentum - epsilon / 2 * path.end.pulled
        end = frame.evaluate(path.end.delta + drift * half)
        momentum = half - epsilon / 2 * end.pulled
        work = path.work + trapezoid_work(path.end, end)
        kinetic = (momentum - first.momentum) @ (momentum + first.momentum) / 2
        errors = jnp.stack([end.point.energy - first.end.point.energy, work]) + kinetic
        low, high = jnp.fmin(path.low, errors), jnp.fmax(path.high, errors)
        return _Path(end, momentum, work, low, high, path.num_grads + 1, jnp.isfinite(errors[1]))

    def going(path: _Path) -> Array:
        return (path.num_grads < num_steps) & path.within(limit)

    return jax.lax.while_loop(going, step, first)


class _Attempts(NamedTuple):
    proposal: _Path
    #: How often the proposal's step was shortened, and the same for the next attempt.
    level: Array
    next_level: Array
    #: Whether the proposal is stable, so that attempts now run backwards from it.
    found: Array
    reversible: Array
    done: Array
    num_grads: Array


def exact_move(
    frame: Frame,
    step_size: Array,
    theta: float,
    num_steps: Array,
    momentum: Array,
    uniform: Array,
    retries: int,
) -> Move:
    """A trajectory of ``num_steps`` steps, shortened until it is stable, and a Metropolis test.

    Detailed balance needs the way back to choose the same step. So after a retry, every longer
    step must also fail from the proposal. No step is short enough for a jump, so that is left to
    the test at the end.
    """
    start = frame.origin
    outset = _Path.starting(start, momentum)

    def attempt(state: _Attempts) -> _Attempts:
        level, found = state.next_level, state.found
        way_back = _Path.starting(state.proposal.end, -state.proposal.momentum)
        last, shortening = level == retries, _REFINEMENT**level
        limit = jnp.where(last, _DIVERGENT, _UNSTABLE)
        path = _integrate(
            frame,
            select(found, way_back, outset),
            jnp.sqrt(step_size) / shortening,
            theta,
            num_steps * shortening,
            limit,
        )
        stable = path.within(limit)
        finished_back = stable | (level + 1 == state.level)
        return _Attempts(
            proposal=select(found, state.proposal, path),
            level=jnp.where(found, state.level, level),
            next_level=jnp.where(stable, 0, level + 1),
            found=found | stable,
            reversible=~(found & stable),
            done=jnp.where(found, finished_back, jnp.where(stable, level == 0, last)),
            num_grads=state.num_grads + path.num_grads,
        )

    zero, no = outset.num_grads, ~outset.finite
    tried = jax.lax.while_loop(
        lambda state: ~state.done, attempt, _Attempts(outset, zero, zero, no, no, no, zero)
    )
    path = tried.proposal
    rise = path.end.point.energy - start.point.energy
    error = rise + (path.momentum - momentum) @ (path.momentum + momentum) / 2
    valid = tried.found & tried.reversible & jnp.isfinite(error)
    accept_prob = jnp.where(valid, jnp.exp(-jnp.maximum(error, 0)), 0)
    accepted = uniform < accept_prob

    # A NaN that comes out of a calm path is the edge of the support, not an instability.
    kick = step_size / _REFINEMENT ** (2 * retries) * (start.pulled @ start.pulled) / 8
    walled = ~path.finite & (jnp.maximum(path.span, kick) <= _UNSTABLE)
    retried = ((tried.level > 0) | ~tried.found) & ~walled
    return Move.staying(start)._replace(
        end=select(accepted, path.end, start),
        diverging=~tried.found & ~walled,
        num_grads=tried.num_grads,
        energy_error=finite_or_zero(rise - path.work),
        accept_prob=accept_prob,
        hamiltonian=start.point.energy + momentum @ momentum / 2 + jnp.where(accepted, error, 0),
        strain=jnp.where(
            retried,
            _RETRY_STRAIN if retries else 1,
            jnp.minimum(1 - accept_prob, 2 * (path.high - path.low)[1]),
        ),
    )
