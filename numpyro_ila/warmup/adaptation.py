"""Warm-up's schedule: what it learns from each draw, and what it changes when a window ends."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_ila.coordinates import Coordinates
from numpyro_ila.jax_tools.control_flow import when
from numpyro_ila.options import Options
from numpyro_ila.step import bias
from numpyro_ila.step.draw import Draw, Pace
from numpyro_ila.step.frame import Iterate
from numpyro_ila.target import Point
from numpyro_ila.warmup import pacing, refits, tuning
from numpyro_ila.warmup.adapt_state import AdaptState, next_evidence

# The schedule, in fractions of warm-up. The pace is set at the end of every window.
_WINDOW_ENDS = (0.02, 0.04, 0.08, 0.14, 0.22, 0.36, 0.65, 1.0)
#: Until here the step adapts quickly, and its errors are not yet evidence of bias.
_BURN_IN = 0.14
#: In burn-in, a trajectory stops once a preconditioned coordinate has moved this far. The speed
#: gained in a fall would otherwise fling a scale down to where rounding traps it.
_REACH = 5
#: Before this the preconditioner lags far behind the chain, and would mislead a reshaping.
_FIRST_RESHAPING = 0.07
#: After the last change of coordinates, the preconditioner needs a long window to follow.
_LAST_RECENTRING = 0.36
#: After the last refit, and the last chance to turn exact, the step needs time to settle.
_LAST_REFIT = 0.65
#: "auto" turns exact if the tolerable step is below these multiples of its ceiling: at the end
#: of a window, or at any time. The first leaves a margin for errors too rare for a window to show.
_TOO_SHORT, _FAR_TOO_SHORT = 1.2, 1 / 16
#: A preconditioner that averages Hessians takes one at every so many draws.
_CURVATURE_EVERY = 4


def pace(options: Options, state: AdaptState, i: Array) -> Pace:
    if not options.adapt_step_size:
        steps = jnp.full_like(state.step_size, options.steps_per_draw or 1)
        return Pace(state.step_size, state.adjusted, steps, state.moves_per_draw)
    steps = pacing.steps_per_move(state.step_size, options.theta, state.width, state.curvature)
    cap = pacing.max_steps((i + 1) / (_LAST_REFIT * state.num_warmup)).astype(steps.dtype)
    steps = jnp.minimum(steps, cap)
    highest = tuning.ceiling(options, state.tuning, state.extremes, state.adjusted)
    # Errors add up over coordinates, so many mild ones need a short step too, but have no tails.
    share = bias.worst_error(jnp.ones_like(steps), state.tuning.roughness)
    shortening = highest / state.step_size * jnp.sqrt(share)
    least = jnp.where(state.adjusted, pacing.least_moves(steps, shortening), 1)
    moves = jnp.clip(state.moves_per_draw, least, cap / jnp.where(state.adjusted, steps, 1))
    reach = jnp.where(i < _BURN_IN * state.num_warmup, _REACH, jnp.inf)
    return Pace(state.step_size, state.adjusted, steps, moves, reach)


class Adapted(NamedTuple):
    state: AdaptState
    num_grads: Array
    #: Whether the coordinates changed, so that the chain's point must be found anew.
    recentred: Array


def _end_window(
    options: Options, coordinates: Coordinates, last: Adapted, point: Point, done: Array, key: Array
) -> Adapted:
    (state, num_grads, recentred), evidence = last, last.state.evidence
    assert evidence is not None
    series = evidence.series
    if options.refits:
        early = done <= _LAST_RECENTRING * state.num_warmup
        reshape = early & (done > _FIRST_RESHAPING * state.num_warmup)
        moved, recentred = refits.refit_coordinates(coordinates, state, evidence, early, reshape)
        refit = partial(refits.refit_preconditioner, coordinates, evidence.geometry, point, key)
        state, cost = when(
            done <= _LAST_REFIT * state.num_warmup,
            lambda carry: refit(carry[0]),
            (state, 0 * num_grads),
        )
        state = state._replace(pseudo=moved.pseudo, reshaping=moved.reshaping)
        num_grads += cost
    if options.adapt_step_size:
        was, final = pace(options, last.state, done), done == state.num_warmup
        steps = jnp.where(was.exact, was.steps_per_move, 1)
        state = state._replace(
            width=jnp.fmax(pacing.widest(series, state.scale), 1),
            moves_per_draw=pacing.moves_per_draw(series, was.moves_per_draw, steps, final),
        )
    return Adapted(state._replace(evidence=next_evidence(evidence)), num_grads, recentred)


def _with_step(options: Options, state: AdaptState, may_turn: Array, judged: Array) -> AdaptState:
    """Take the tolerable step, or turn exact where bias would make it short."""
    highest = tuning.ceiling(options, state.tuning, state.extremes, state.adjusted)
    tuned, step_size = tuning.bounded(state.tuning, highest)
    state = state._replace(tuning=tuned, step_size=step_size)
    if options.adjusted != "auto":
        return state
    short = tuned.tolerable_step < highest * jnp.where(judged, _TOO_SHORT, _FAR_TOO_SHORT)
    turns = short & may_turn & ~state.adjusted
    return state._replace(
        adjusted=state.adjusted | turns, moves_per_draw=jnp.where(turns, 1, state.moves_per_draw)
    )


def adapt(
    options: Options,
    coordinates: Coordinates,
    state: AdaptState,
    i: Array,
    origin: Iterate,
    draw: Draw,
    roughness: bias.Roughness,
) -> Adapted:
    """Learn from warm-up draw ``i``, which set out from ``origin``."""
    done, burning_in = i + 1, i + 1 <= _BURN_IN * state.num_warmup
    if options.adapt_step_size:
        tuned = tuning.tune(
            options, state.tuning, state.step_size, state.adjusted, draw.move, roughness, i,
            burning_in,
        )  # fmt: skip
        state = state._replace(tuning=tuned)
    num_grads, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    if state.evidence is None or not options.has_windows:
        return Adapted(_with_step(options, state, no, no), num_grads, no)

    evidence = refits.gather(options, coordinates, state, origin, draw)
    if options.refits and evidence.geometry.curvatures.size:
        measure = partial(
            refits.with_curvatures, coordinates.target(state.pseudo), state.preconditioner
        )
        window, num_grads = when(
            (done % _CURVATURE_EVERY == 0) & (done <= _LAST_REFIT * state.num_warmup),
            lambda carry: measure(carry[0], draw.move.end.point.x),
            (evidence.geometry, num_grads),
        )
        evidence = evidence._replace(geometry=window)

    ends = (jnp.array(_WINDOW_ENDS) * state.num_warmup).astype(i.dtype)
    at_end = jnp.any(done == ends)
    adapted = when(
        at_end & (evidence.series.moments.size >= refits.MIN_WINDOW),
        lambda last: _end_window(options, coordinates, last, draw.move.end.point, done, draw.key),
        Adapted(state._replace(evidence=evidence), num_grads, no),
    )
    if not options.adapt_step_size:
        return adapted
    may_turn = done <= _LAST_REFIT * state.num_warmup
    return adapted._replace(
        state=_with_step(options, adapted.state, may_turn, at_end & ~burning_in)
    )
