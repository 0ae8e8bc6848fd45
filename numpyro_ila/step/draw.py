"""One draw: moves of the kind that warm-up chose, until their steps add up to a draw."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.control_flow import select, when
from numpyro_ila.options import Options
from numpyro_ila.step import proximal, theta, trajectory
from numpyro_ila.step.frame import Frame, Iterate, Move
from numpyro_ila.step.jumps import Modes

#: Each trajectory's h and length vary by these fractions, so that no direction resonates.
_STEP_JITTER, _LENGTH_JITTER = 0.3, 0.3
#: How many normal numbers a move takes beside its momentum.
_NUM_UNIFORMS = 4
#: An unadjusted draw ends early once its solves have taken this many gradients.
_MAX_SOLVER_GRADS = 512


class Pace(NamedTuple):
    step_size: Array
    #: Whether moves are exact trajectories, and not θ-steps.
    exact: Array
    #: The mean number of steps in a trajectory, and of moves in a draw. Neither need be whole.
    steps_per_move: Array
    moves_per_draw: Array


class Draw(NamedTuple):
    #: The last move, with totals over all moves for ``diverging`` and ``num_grads``, and means
    #: for ``accept_prob`` and ``strain``.
    move: Move
    #: Where the last move began, and the gradient where the first one did.
    start: Iterate
    first_grad: Array
    num_moves: Array
    num_steps: Array
    #: Whether the point must be evaluated before it moves.
    stale: Array
    finished: Array
    key: Array


def _theta_move(
    options: Options, frame: Frame, h: Array, noise: Array, carry: Array, idle: Array
) -> Move:
    problem = theta.implicit_equation(frame, h, options.theta, noise)
    shift = problem.shift + carry if options.tol is None and options.theta else problem.shift
    problem = problem._replace(weight=~idle * problem.weight, shift=jnp.where(idle, 0, shift))
    if options.theta == 0:
        return theta.theta_step(problem, noise, theta.solve_explicit)
    solve = proximal.solve
    if options.make_solver is not None:
        solve = partial(proximal.solve_with, options.make_solver)
    return theta.theta_step(
        problem, noise, partial(solve, tol=options.tol, max_iter=options.max_iter)
    )


def take_draw(
    options: Options, frame: Frame, stale: Array, pace: Pace, carry: Array, key: Array,
    modes: Modes | None = None,
) -> Draw:  # fmt: skip
    """No count of exact moves or steps depends on the position, so each keeps the posterior.

    A ``stale`` point is first evaluated by an idle move, of length zero. That way the model is
    compiled only once, and compiling is most of a small fit.
    """
    dim, dtype = frame.origin.delta.size, frame.origin.delta.dtype

    def one_move(draw: Draw) -> Draw:
        (key, move_key), last, idle = jax.random.split(draw.key), draw.move, draw.stale
        # One call for all random numbers, because each compiles a generator of its own.
        normals = jax.random.normal(move_key, (dim + _NUM_UNIFORMS,), dtype)
        noise = normals[1 : dim + 1]
        test, for_step, for_length, for_count = (
            0.5 + jax.lax.erf(jnp.concatenate([normals[:1], normals[dim + 1 :]]) / 2**0.5) / 2
        )
        here = frame._replace(origin=last.end._replace(delta=frame.origin.delta))
        if modes is not None:
            here, jump_grads = modes.jump(here, ~idle, jax.random.fold_in(move_key, 1))
        step_size, length = pace.step_size, pace.steps_per_move
        if options.adapt_step_size:
            step_size *= 1 + _STEP_JITTER * (2 * for_step - 1)
            length *= 1 + _LENGTH_JITTER * (2 * for_length - 1)
        length = jnp.where(pace.exact & ~idle, jnp.fmax(jnp.round(length), 1), 1).astype(jnp.int32)
        if options.steps_per_draw is not None:
            length = jnp.minimum(length, options.steps_per_draw - draw.num_steps)

        def unadjusted(_: Move) -> Move:
            return _theta_move(options, here, step_size, noise, last.carry, idle)

        def exact(_: Move) -> Move:
            retries = trajectory.MAX_RETRIES if options.steps_per_draw is None else 0
            h, uniform = ~idle * step_size, jnp.where(idle, -1, test)
            return trajectory.exact_move(here, h, options.theta, length, noise, uniform, retries)

        move = Move.staying(here.origin)
        if options.adjusted == "auto":
            move = when(pace.exact, exact, when(~pace.exact, unadjusted, move))
        else:
            move = (exact if options.adjusted else unadjusted)(move)
        if modes is not None:
            move = modes.confined(here, move)._replace(num_grads=move.num_grads + jump_grads)

        num_moves, num_steps = draw.num_moves + ~idle, draw.num_steps + ~idle * length
        if options.steps_per_draw is None:
            spent = ~pace.exact & (last.num_grads + move.num_grads >= _MAX_SOLVER_GRADS)
            # Written so that a pace of NaN ends the loop.
            finished = spent | ~(num_moves + for_count < pace.moves_per_draw)
        else:
            finished = num_steps >= options.steps_per_draw
        weight = jnp.where(idle, 0, 1 / num_moves).astype(dtype)
        move = move._replace(
            diverging=last.diverging | move.diverging,
            num_grads=last.num_grads + move.num_grads,
            accept_prob=last.accept_prob + (move.accept_prob - last.accept_prob) * weight,
            strain=last.strain + (move.strain - last.strain) * weight,
            carry=jnp.where(idle, last.carry, move.carry),
        )
        first_grad, key = select(idle, (move.end.point.grad, draw.key), (draw.first_grad, key))
        no = jnp.zeros((), bool)
        return Draw(move, here.origin, first_grad, num_moves, num_steps, no, finished & ~idle, key)

    # What a stale point held may not even be finite.
    origin = frame.origin._replace(pulled=jnp.where(stale, 0, frame.origin.pulled))
    still = Move.staying(origin)._replace(carry=carry)
    zero = still.num_grads
    first = Draw(still, origin, origin.point.grad, zero, zero, stale, still.diverging, key)
    return jax.lax.while_loop(lambda draw: ~draw.finished, one_move, first)
