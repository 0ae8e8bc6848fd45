"""Makes one draw, as a sequence of moves. A move is one θ-step, or one trajectory and its test."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.control_flow import when
from numpyro_ila.options import Options
from numpyro_ila.step import proximal, theta
from numpyro_ila.step.frame import Frame, Iterate, Move
from numpyro_ila.step.jumps import Modes
from numpyro_ila.step.lengths import MAX_GRADS_PER_DRAW, jittered
from numpyro_ila.step.trajectory import exact_move

#: How many uniform numbers a move takes, and how many more if it jumps between modes.
_NUM_UNIFORMS, _NUM_FOR_JUMPS = 4, 4
#: An unadjusted draw ends early once its solves have taken this many gradients.
_MAX_SOLVER_GRADS = 512


class DrawSettings(NamedTuple):
    """What the fit and warm-up have chosen for the next draw."""

    step_size: Array
    #: Whether moves are exact trajectories, and not θ-steps.
    exact: Array
    #: The mean number of steps in a trajectory, and of moves in a draw. Neither need be whole.
    #: With no moves the chain rests, and otherwise it makes at least one.
    steps_per_move: Array
    moves_per_draw: Array
    retries: Array


class Draw(NamedTuple):
    """The state of the loop over a draw's moves, and its result."""

    #: The last move, with totals over all moves for ``diverging`` and ``num_grads``, and means
    #: for ``accept_prob`` and ``step_rejection``.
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


def theta_move(
    options: Options, frame: Frame, h: Array, noise: Array, carry: Array, idle: Array
) -> Move:
    """Take one θ-step with the solver that the options ask for. An ``idle`` one only evaluates."""
    equation = theta.implicit_equation(frame, h, options.theta, noise)
    shift = equation.shift + carry if options.tol is None and options.theta else equation.shift
    equation = equation._replace(weight=~idle * equation.weight, shift=jnp.where(idle, 0, shift))
    if options.theta == 0:
        return theta.theta_step(equation, noise, theta.solve_explicit)
    solve = proximal.solve
    if options.make_solver is not None:
        solve = partial(proximal.solve_with, options.make_solver)
    return theta.theta_step(
        equation, noise, partial(solve, tol=options.tol, max_iter=options.max_iter)
    )


def _random_numbers(key: Array, like: Array, num_uniforms: int) -> tuple[Array, Array]:
    """Draw a momentum and uniform numbers in one call, since each call is compiled separately."""
    normals = jax.random.normal(key, (like.size + num_uniforms,), like.dtype)
    others = jnp.concatenate([normals[:1], normals[like.size + 1 :]])
    return normals[1 : like.size + 1], 0.5 + jax.lax.erf(others / 2**0.5) / 2


def _steps_left(options: Options, settings: DrawSettings, draw: Draw) -> Array:
    if options.steps_per_draw is not None:
        return options.steps_per_draw - draw.num_steps
    # The idle move takes a gradient, and each other may take one for a jump.
    for_steps = MAX_GRADS_PER_DRAW - 2 - draw.num_moves
    return for_steps // (1 + 2 * settings.retries) - draw.num_steps


def _is_finished(options: Options, settings: DrawSettings, draw: Draw, uniform: Array) -> Array:
    finished = _steps_left(options, settings, draw) <= 0
    if options.steps_per_draw is None:
        finished |= ~settings.exact & (draw.move.num_grads >= _MAX_SOLVER_GRADS)
        # Written so that a count of NaN ends the loop.
        finished |= ~(draw.num_moves + uniform < settings.moves_per_draw)
    return finished


def _totals(last: Move, move: Move, num_moves: Array, idle: Array) -> Move:
    weight = jnp.where(idle, 0, 1 / num_moves).astype(move.step_rejection.dtype)
    return move._replace(
        diverging=last.diverging | move.diverging,
        num_grads=last.num_grads + move.num_grads,
        accept_prob=last.accept_prob + (move.accept_prob - last.accept_prob) * weight,
        step_rejection=last.step_rejection + (move.step_rejection - last.step_rejection) * weight,
        carry=jnp.where(idle, last.carry, move.carry),
        edge=last.edge.updated(move.edge),
    )


def take_draw(
    options: Options,
    frame: Frame,
    stale: Array,
    settings: DrawSettings,
    carry: Array,
    key: Array,
    modes: Modes | None = None,
) -> Draw:
    """Make the moves of one draw.

    The numbers of exact moves and steps never depend on the position, so the posterior is
    preserved. A ``stale`` point is first re-evaluated by a move of length zero. The model's
    gradient then appears only once in the compiled program, and compiling is most of a small fit.
    """
    num_uniforms = _NUM_UNIFORMS if modes is None else _NUM_UNIFORMS + _NUM_FOR_JUMPS

    def one_move(draw: Draw) -> Draw:
        last = draw.move
        idle = draw.stale
        key, move_key = jax.random.split(draw.key)
        noise, uniforms = _random_numbers(move_key, frame.origin.delta, num_uniforms)
        test, for_step, for_length, for_count = uniforms[:_NUM_UNIFORMS]

        here = frame._replace(origin=last.end._replace(delta=frame.origin.delta))
        if modes is not None:
            jump = modes.jump(here, ~idle, uniforms[_NUM_UNIFORMS:-1])
            here = jump.frame
        # What a stale point held may not even be finite.
        pulled = jnp.where(idle, 0, here.origin.pulled)
        here = here._replace(origin=here.origin._replace(pulled=pulled))
        step_size = settings.step_size
        length = settings.steps_per_move
        if options.adapt_step_size:
            step_size = jittered(step_size, for_step)
            length = jittered(length, for_length)
        length = jnp.where(settings.exact & ~idle, jnp.fmax(jnp.round(length), 1), 1).astype(
            jnp.int32
        )
        length = jnp.minimum(length, _steps_left(options, settings, draw))

        def unadjusted(_: Move) -> Move:
            return theta_move(options, here, step_size, noise, last.carry, idle)

        def exact(_: Move) -> Move:
            uniform = jnp.where(idle, -1, test)
            return exact_move(
                here, ~idle * step_size, options.theta, length, noise, uniform, settings.retries
            )

        move = Move.staying(here.origin)
        if options.adjusted == "auto":
            move = when(settings.exact, exact, when(~settings.exact, unadjusted, move))
        elif options.adjusted:
            move = exact(move)
        else:
            move = unadjusted(move)
        if modes is not None:
            move = modes.confined(jump, move, uniforms[-1])

        num_moves = draw.num_moves + ~idle
        draw = Draw(
            move=_totals(last, move, num_moves, idle),
            start=here.origin,
            first_grad=jnp.where(idle, move.end.point.grad, draw.first_grad),
            num_moves=num_moves,
            num_steps=draw.num_steps + ~idle * length,
            stale=jnp.zeros((), bool),
            finished=draw.finished,
            key=jnp.where(idle, draw.key, key),
        )
        return draw._replace(finished=~idle & _is_finished(options, settings, draw, for_count))

    origin = frame.origin
    first = Draw(
        move=Move.staying(origin)._replace(carry=carry),
        start=origin,
        first_grad=origin.point.grad,
        num_moves=jnp.zeros((), jnp.int32),
        num_steps=jnp.zeros((), jnp.int32),
        stale=stale,
        finished=~stale & (settings.moves_per_draw == 0),
        key=key,
    )
    return jax.lax.while_loop(lambda draw: ~draw.finished, one_move, first)
