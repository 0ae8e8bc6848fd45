"""One draw: moves of the kind that warm-up chose, until their steps add up to a draw."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.control_flow import when
from numpyro_ila.options import Options
from numpyro_ila.step import proximal, theta, trajectory
from numpyro_ila.step.frame import Frame, Iterate, Move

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
    #: How far a trajectory may move a preconditioned coordinate. Infinite after burn-in.
    reach: Array | float = math.inf


class Draw(NamedTuple):
    #: The last move, with totals over all moves for ``diverging`` and ``num_grads``, and means
    #: for ``accept_prob`` and ``strain``.
    move: Move
    #: Where the last move began.
    start: Iterate
    #: The whole displacement, in preconditioned coordinates.
    delta: Array
    num_moves: Array
    num_steps: Array
    finished: Array
    key: Array


def _theta_move(options: Options, frame: Frame, pace: Pace, noise: Array, carry: Array) -> Move:
    problem = theta.implicit_equation(frame, pace.step_size, options.theta, noise)
    if options.theta == 0:
        return theta.theta_step(problem, noise, theta.solve_explicit)
    if options.tol is None:
        problem = problem._replace(shift=problem.shift + carry)
    solve = proximal.solve
    if options.make_solver is not None:
        solve = partial(proximal.solve_with, options.make_solver)
    return theta.theta_step(
        problem, noise, partial(solve, tol=options.tol, max_iter=options.max_iter)
    )


def take_draw(options: Options, frame: Frame, pace: Pace, carry: Array, key: Array) -> Draw:
    """No count of exact moves or steps depends on the position, so each keeps the posterior."""
    dim, dtype = frame.origin.delta.size, frame.origin.delta.dtype

    def one_move(draw: Draw) -> Draw:
        key, move_key = jax.random.split(draw.key)
        # One call for all random numbers, because each compiles a generator of its own.
        normals = jax.random.normal(move_key, (dim + _NUM_UNIFORMS,), dtype)
        noise = normals[1 : dim + 1]
        test, for_step, for_length, for_count = (
            0.5 + jax.lax.erf(jnp.concatenate([normals[:1], normals[dim + 1 :]]) / 2**0.5) / 2
        )
        here = frame._replace(origin=draw.move.end._replace(delta=frame.origin.delta))
        step_size, length = pace.step_size, pace.steps_per_move
        if options.adapt_step_size:
            step_size *= 1 + _STEP_JITTER * (2 * for_step - 1)
            length *= 1 + _LENGTH_JITTER * (2 * for_length - 1)
        length = jnp.where(pace.exact, jnp.fmax(jnp.round(length), 1), 1).astype(jnp.int32)
        if options.steps_per_draw is not None:
            length = jnp.minimum(length, options.steps_per_draw - draw.num_steps)

        def unadjusted(_: Move) -> Move:
            return _theta_move(options, here, pace, noise, draw.move.carry)

        def exact(_: Move) -> Move:
            retries = trajectory.MAX_RETRIES if options.steps_per_draw is None else 0
            return trajectory.exact_move(
                here, step_size, options.theta, length, noise, test, retries, pace.reach
            )

        move = Move.staying(here.origin)
        if options.adjusted == "auto":
            move = when(pace.exact, exact, when(~pace.exact, unadjusted, move))
        else:
            move = (exact if options.adjusted else unadjusted)(move)

        last, num_moves, num_steps = draw.move, draw.num_moves + 1, draw.num_steps + length
        if options.steps_per_draw is None:
            spent = ~pace.exact & (last.num_grads + move.num_grads >= _MAX_SOLVER_GRADS)
            # Written so that a pace of NaN ends the loop.
            finished = spent | ~(num_moves + for_count < pace.moves_per_draw)
        else:
            finished = num_steps >= options.steps_per_draw
        move = move._replace(
            diverging=last.diverging | move.diverging,
            num_grads=last.num_grads + move.num_grads,
            accept_prob=last.accept_prob + (move.accept_prob - last.accept_prob) / num_moves,
            strain=last.strain + (move.strain - last.strain) / num_moves,
        )
        delta = draw.delta + move.end.delta
        return Draw(move, here.origin, delta, num_moves, num_steps, finished, key)

    still = Move.staying(frame.origin)._replace(carry=carry)
    zero = still.num_grads
    first = Draw(still, frame.origin, frame.origin.delta, zero, zero, still.diverging, key)
    if options.steps_per_draw == 1:
        return one_move(first)
    return jax.lax.while_loop(lambda draw: ~draw.finished, one_move, first)
