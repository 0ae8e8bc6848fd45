"""The exact step: Hamiltonian trajectories of the θ-step, with a Metropolis test.

Only the Gaussian part of the step is implicit. With ε = √h, momentum p and curvature λ,

    δ = ε (p - ε g / 2) / (1 + h θ λ / 2)        p′ = p - ε (g + g′) / 2

This takes one gradient, is reversible and preserves volume. At θ = ½ it conserves the energy of
a Gaussian with curvature λ exactly, at any step.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.step.frame import Edge, Frame, Iterate, Move, finite_or_zero, trapezoid_work

T = TypeVar("T")

#: A trajectory whose energy error spans more than this is run again with a shorter step.
_STABLE_SPAN = 3.0
#: At the shortest step, this span ends it as a divergence. The limit is NUTS's.
DIVERGENT = 1000.0
#: How much shorter each retry's step is.
_REFINEMENT = 4


def integrator_step(
    evaluate: Callable[[AnyArray], tuple[T, AnyArray]],
    momentum: AnyArray,
    grad: AnyArray,
    epsilon: AnyArray,
    theta: AnyArray,
    curvature: AnyArray,
) -> tuple[T, AnyArray]:
    """Take one step by the formula above, in JAX or in NumPy.

    The chains, the pilot and the annealing of the marginal likelihood all use it.

    :param evaluate: takes the move δ, and returns the new position and its gradient g′.
    :return: that position, and the new momentum.
    """
    half = momentum - epsilon / 2 * grad
    end, new_grad = evaluate(epsilon / (1 + epsilon**2 * theta / 2 * curvature) * half)
    return end, half - epsilon / 2 * new_grad


def step_rejection(accept_prob: AnyArray, error_by_work: AnyArray) -> AnyArray:
    """Return the chance of a rejection that a shorter step would have avoided.

    No step is short enough for a discontinuity. ``error_by_work``, the energy error computed from
    the gradients alone, does not include one.
    """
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
    #: Whether the last energy and gradient were finite. If not, the bounds are from the step
    #: before.
    finite: Array

    @property
    def span(self) -> Array:
        """Return the range of the energy error along the path, as a measure of instability.

        Instability shows in both errors, and a discontinuity only in the first. The error by work
        also holds terms that cancel, so it is allowed twice as much.
        """
        return jnp.minimum(2 * (self.high[0] - self.low[0]), self.high[1] - self.low[1])

    def is_within(self, limit: Array) -> Array:
        return self.finite & (self.span <= limit)

    @classmethod
    def starting(cls, start: Iterate, momentum: Array) -> "_Path":
        return cls(
            end=start,
            momentum=momentum,
            work=jnp.zeros((), momentum.dtype),
            low=jnp.zeros(2, momentum.dtype),
            high=jnp.zeros(2, momentum.dtype),
            num_grads=jnp.zeros((), jnp.int32),
            finite=jnp.ones((), bool),
        )


def _integrate(
    frame: Frame, first: _Path, epsilon: Array, theta: Array | float, num_steps: Array, limit: Array
) -> _Path:
    def step(path: _Path) -> _Path:
        def evaluate(move: Array) -> tuple[Iterate, Array]:
            end = frame.evaluate(path.end.delta + move)
            return end, end.pulled

        end, final = integrator_step(
            evaluate, path.momentum, path.end.pulled, epsilon, theta, frame.curvature
        )
        work = path.work + trapezoid_work(path.end, end)
        kinetic = (final - first.momentum) @ (final + first.momentum) / 2
        errors = jnp.stack([end.point.energy - first.end.point.energy, work]) + kinetic
        return _Path(
            end=end,
            momentum=final,
            work=work,
            low=jnp.fmin(path.low, errors),
            high=jnp.fmax(path.high, errors),
            num_grads=path.num_grads + 1,
            finite=jnp.isfinite(errors).all(),
        )

    def is_going(path: _Path) -> Array:
        return (path.num_grads < num_steps) & path.is_within(limit)

    return jax.lax.while_loop(is_going, step, first)


class _Attempts(NamedTuple):
    proposal: _Path
    #: How often the proposal's step was shortened, and the same for the next attempt.
    level: Array
    next_level: Array
    #: Whether the proposal is stable, so that attempts now run backwards from it.
    is_found: Array
    is_reversible: Array
    is_done: Array
    num_grads: Array
    edge: Edge


def _propose(
    frame: Frame,
    momentum: Array,
    epsilon: Array,
    theta: Array | float,
    num_steps: Array,
    retries: Array,
    max_span: Array | float,
) -> _Attempts:
    """Integrate a trajectory, shortening the step until it is stable.

    Detailed balance needs the reverse move to choose the same step, so every longer step must also
    be unstable from the proposal.
    """
    outset = _Path.starting(frame.origin, momentum)

    def attempt(state: _Attempts) -> _Attempts:
        level = state.next_level
        is_back = state.is_found
        way_back = _Path.starting(state.proposal.end, -state.proposal.momentum)
        limit = jnp.where(level == retries, max_span, _STABLE_SPAN)
        first = select(is_back, way_back, outset)
        path = _integrate(frame, first, epsilon / _REFINEMENT**level, theta, num_steps, limit)
        is_stable = path.is_within(limit)
        is_done_back = is_stable | (level + 1 == state.level)
        is_done_forth = jnp.where(is_stable, level == 0, level == retries)
        is_met = ~is_back & ~path.finite
        last = path.end.point
        edge = Edge(is_met=is_met, is_nan=is_met & (last.energy != jnp.inf), x=last.x)
        return _Attempts(
            proposal=select(is_back, state.proposal, path),
            level=jnp.where(is_back, state.level, level),
            next_level=jnp.where(is_stable, 0, level + 1),
            is_found=is_back | is_stable,
            is_reversible=~(is_back & is_stable),
            is_done=jnp.where(is_back, is_done_back, is_done_forth),
            num_grads=state.num_grads + path.num_grads,
            edge=state.edge.updated(edge),
        )

    zero = jnp.zeros((), jnp.int32)
    no = jnp.zeros((), bool)
    none = _Attempts(
        proposal=outset,
        level=zero,
        next_level=zero,
        is_found=no,
        is_reversible=no,
        is_done=no,
        num_grads=zero,
        edge=Edge.none(momentum),
    )
    return jax.lax.while_loop(lambda state: ~state.is_done, attempt, none)


def exact_move(
    frame: Frame,
    step_size: Array,
    theta: Array | float,
    num_steps: Array,
    momentum: Array,
    uniform: Array,
    retries: Array,
    max_span: Array | float = DIVERGENT,
) -> Move:
    """Integrate ``num_steps`` steps, and accept or reject the end by a Metropolis test.

    The range of the energy error is the same in reverse, so stopping early on it keeps detailed
    balance. A move takes at most 1 + 2 ``retries`` gradients for each step.

    :param max_span: the range at which the trajectory with the shortest step counts as divergent.
    """
    start = frame.origin
    tried = _propose(frame, momentum, jnp.sqrt(step_size), theta, num_steps, retries, max_span)
    path = tried.proposal
    rise = path.end.point.energy - start.point.energy
    error = rise + (path.momentum - momentum) @ (path.momentum + momentum) / 2
    is_valid = tried.is_found & tried.is_reversible & jnp.isfinite(error)
    accept_prob = jnp.where(is_valid, jnp.exp(-error.clip(0)), 0)
    accepted = uniform < accept_prob

    # A stable path that ends abruptly has left the support. A shorter step would not help.
    shortest = step_size / _REFINEMENT ** (2 * retries)
    first_kick = shortest * (start.pulled @ start.pulled) / 8 / start.pulled.size
    is_walled = ~path.finite & (jnp.maximum(path.span, first_kick) <= _STABLE_SPAN)
    was_unstable = ((tried.level > 0) | ~tried.is_found) & ~is_walled
    return Move.staying(start)._replace(
        end=select(accepted, path.end, start),
        diverging=~tried.is_found & ~is_walled,
        num_grads=tried.num_grads,
        edge=tried.edge,
        energy_error=finite_or_zero(rise - path.work),
        accept_prob=accept_prob,
        hamiltonian=start.point.energy + momentum @ momentum / 2 + jnp.where(accepted, error, 0),
        step_rejection=jnp.where(
            was_unstable, 1, step_rejection(accept_prob, (path.high - path.low)[1])
        ),
    )
