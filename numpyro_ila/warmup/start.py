"""Whether the Laplace approximation is a better place to begin than the first guess."""

import enum
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.coordinates import Coordinates, PseudoData
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.target import Point, Target, is_finite, unevaluated
from numpyro_ila.warmup.laplace import Laplace

_MAX_SHRINKS = 8
#: Burn-in comes down from this much energy a coordinate in a few dozen draws.
_LONG_FALL = 50
#: A guess is also tried at this share of its size. A chain that falls from a wild guess can come
#: to rest in a corner, where it spends its warm-up.
_NEARER = 0.25
#: Rounding has stalled a search where the last digit of a coordinate moves the energy this much.
_UNRESOLVED = 0.1


class Outcome(enum.IntEnum):
    """How the search for the mode ended. States store the number."""

    FOUND = 0
    #: The search did not converge, but ended somewhere better than it began.
    UNFINISHED = 1
    #: There is a mode, but too little mass lies around it.
    UNTYPICAL = 2
    NO_MODE = 3
    #: No start has a finite potential and gradient.
    INVALID = 4


class _Trial(NamedTuple):
    """A draw from a Gaussian guess at the posterior, with its estimate of the log evidence."""

    centre: Point
    draw: Point
    log_evidence: Array
    num_grads: Array


def _try_gaussian(target: Target, centre: Array, offset: Array, shrink: Array) -> _Trial:
    """Draw ``centre + s offset``, quartering s from 1 while that raises the evidence bound.

    The bound is d log s - f(draw), averaged over ±offset. The caller adds log det L. Shrinking
    rescues a Hessian that is far too flat, and is tried only if ``shrink`` is true.
    """

    def attempt(carry: tuple[_Trial, Array, Array]) -> tuple[_Trial, Array, Array]:
        best, size, _ = carry
        three = jax.lax.map(target, centre + size * jnp.stack([offset, -offset, 0 * offset]))
        draw, middle = (jax.tree.map(lambda leaf, k=k: leaf[k], three) for k in (0, 2))
        energy = jnp.mean(three.energy[:2])
        bound = offset.size * jnp.log(size) - energy
        better = is_finite(jax.tree.map(jnp.sum, three)) & (bound > best.log_evidence)
        # A modest excess is ordinary skew, and the draw should stay a draw.
        plausible = energy - middle.energy < 2 * offset.size + 10
        done = ~shrink | plausible | (~better & jnp.isfinite(best.log_evidence))
        fallback = select(jnp.isfinite(best.log_evidence), best.draw, middle)
        draw, bound = select(better, (draw, bound), (fallback, best.log_evidence))
        return _Trial(middle, draw, bound, best.num_grads + 3), size / 4, done

    blank = unevaluated(target, centre)
    nothing = _Trial(blank, blank, -blank.energy, jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[0].num_grads < 3 * _MAX_SHRINKS),
        attempt,
        (nothing, jnp.ones((), offset.dtype), jnp.zeros((), bool)),
    )[0]


class Start(NamedTuple):
    #: A Laplace draw, or else the guess.
    point: Point
    pseudo: PseudoData | None
    #: The position that the user gave, or else the guess, in the model's coordinates.
    given: Point
    outcome: Array
    num_grads: Array


def choose_start(
    coordinates: Coordinates,
    guesses: tuple[Array, Array],
    given: Array | None,
    laplace: Laplace,
    blank: PseudoData | None,
    noise: Array,
) -> Start:
    """``guesses`` are the first guess and where its descent landed. They and ``given`` are in
    the model's coordinates.

    A search that ran down a funnel ends with a low energy but next to no volume, often with an
    indefinite Hessian. So that is refused, and the mode and the guess are compared by a lower
    bound on the mass around them, not by their energies. What a failed search fitted is of no
    use either, so the guess is taken in the non-centred coordinates of ``blank``.
    """

    def trial(row: tuple[PseudoData | None, Array, Array, Array]) -> _Trial:
        pseudo, z, offset, shrink = row
        x = coordinates.from_model(pseudo, z)
        return _try_gaussian(coordinates.target(pseudo), x, offset, shrink)

    yes, offset = jnp.ones((), bool), laplace.preconditioner.push(noise)
    rows = [
        (laplace.pseudo, laplace.mode.in_model.x, offset, laplace.positive),
        *((blank, guess, noise, yes) for guess in (*guesses, _NEARER * guesses[0])),
    ]
    if given is not None:
        rows.append((blank, given, 0 * noise, ~yes))
    trials = jax.lax.map(trial, jax.tree.map(lambda *x: jnp.stack(x), *rows))
    at_mode, first, landed, nearer, last = (
        jax.tree.map(itemgetter(k), trials) for k in (0, 1, 2, 3, -1)
    )
    at_guess = select(nearer.log_evidence - first.log_evidence > noise.size + 10, nearer, first)
    # A descent may land on a ridge too narrow to leave, so it must save a long fall.
    saving = landed.log_evidence - at_guess.log_evidence
    at_guess = select(saving > _LONG_FALL * (noise.size + 10), landed, at_guess)
    advantage = at_mode.log_evidence + laplace.preconditioner.log_det() - at_guess.log_evidence
    # The bounds come from one pair of draws each, so the mode gets the benefit of the doubt.
    margin = jnp.where(laplace.converged, 10 + 2 * noise.size**0.5, 0)
    draw = at_mode.draw
    steepest = jnp.maximum(jnp.abs(draw.grad), jnp.abs(laplace.mode.grad))
    resolved = jnp.max(steepest * jnp.abs(draw.x)) * jnp.finfo(noise.dtype).eps < _UNRESOLVED
    usable = laplace.positive & resolved & (advantage > -margin)
    outcome = jnp.select(
        [usable & laplace.converged, usable, ~is_finite(at_guess.centre), laplace.converged],
        [int(Outcome.FOUND), int(Outcome.UNFINISHED), int(Outcome.INVALID), int(Outcome.UNTYPICAL)],
        int(Outcome.NO_MODE),
    )
    own = select(is_finite(last.centre), last.centre, first.centre)
    return Start(
        select(usable, draw, at_guess.centre),
        select(usable, laplace.pseudo, blank),
        own.in_model,
        outcome.astype(jnp.int32),
        jnp.sum(trials.num_grads, dtype=jnp.int32),
    )
