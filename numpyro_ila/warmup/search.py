"""Search for the mode from several guesses, and keep the one with the most mass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.coordinates import Coordinates
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.control_flow import select, strongly_typed
from numpyro_ila.target import is_finite, unevaluated
from numpyro_ila.warmup.laplace import Laplace, fit_laplace

#: After every guess has overflowed, it is halved up to this many times.
_MAX_HALVINGS = 50
#: From an energy this high, L-BFGS would creep down an exponential for hundreds of steps.
_OVERFLOWING = 1e12
#: A later search's mode replaces the best if its log mass is greater by this much.
_BETTER = 0.5
#: No search begins once those after the first have taken this many gradients. Searches that
#: wander about one poorly marked mode never agree, and each then takes all its rounds.
_BUDGET = 4000


class Effort(NamedTuple):
    """Arrays, not constants, so that one compiled search serves all its callers."""

    #: How many searches to make if they all agree, and if some do not.
    least: Array
    most: Array
    max_rounds: Array
    #: How much less log mass a new mode may hold and still be preferred.
    leniency: Array
    #: Whether a guess may be drawn towards the origin.
    may_shrink: Array


class Survey(NamedTuple):
    best: Laplace
    #: The Laplace estimate of its log mass, or -inf if it has none.
    log_mass: Array
    #: The guess that it was found from, in the model's coordinates, and whether that is finite.
    guess: Array
    valid: Array
    num_grads: Array
    #: The start to fall back on if the mode is of no use: the guess, brought down from any height.
    landing: Array


def probing_key(seed: Array) -> Array:
    """A key from two words, so that the search compiles once for every kind of key."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def no_survey(coordinates: Coordinates, unit: Preconditioner, z: Array) -> Survey:
    pseudo = coordinates.recentring and coordinates.recentring.blank(z)
    no, point = jnp.zeros((), bool), unevaluated(coordinates.target(pseudo), z)
    laplace = Laplace(point, unit, pseudo, no, no)
    return strongly_typed(Survey(laplace, -point.energy, z, no, jnp.zeros((), jnp.int32), z))


class _Guess(NamedTuple):
    z: Array
    energy: Array
    attempts: Array
    done: Array


def _first_finite(
    coordinates: Coordinates, blank: Survey, guesses: Array, row: Array, may_shrink: Array
) -> _Guess:
    """Try the guesses from ``row`` on, then halve one for as long as that lowers the energy."""
    pseudo, num_rows = blank.best.pseudo, len(guesses)

    def attempt(last: _Guess) -> _Guess:
        halvings = jnp.maximum(last.attempts + 1 - num_rows, 0)
        z = guesses[(row + jnp.minimum(last.attempts, num_rows)) % num_rows]
        z *= 0.5 ** halvings.astype(z.dtype)
        point = coordinates.evaluate(pseudo, coordinates.from_model(pseudo, z))
        energy = jnp.where(is_finite(point), point.in_model.energy, jnp.inf)
        lower = energy < last.energy
        good = energy < jnp.where(may_shrink, _OVERFLOWING, jnp.inf)
        done = jnp.where(halvings > 0, ~lower & (last.energy < _OVERFLOWING), good)
        z, energy = select(lower, (z, energy), (last.z, last.energy))
        return _Guess(z, energy, last.attempts + 1, done)

    first = _Guess(guesses[row % num_rows], blank.best.mode.energy, 0 * row, blank.valid)
    limit = num_rows + jnp.where(may_shrink, _MAX_HALVINGS, 0)
    return jax.lax.while_loop(lambda g: ~g.done & (g.attempts < limit), attempt, first)


class _Progress(NamedTuple):
    survey: Survey
    #: Where the latest search ended.
    latest: Survey
    row: Array
    number: Array
    disagreed: Array
    #: The gradients of all searches but the first.
    spent: Array


def search(
    coordinates: Coordinates,
    guesses: Array,
    blank: Survey,
    known: Survey,
    effort: Effort,
    seed: Array,
) -> tuple[Survey, Survey]:
    """Improve on ``known``, which may be ``blank``. Also return where the last search ended."""

    def one_search(last: _Progress) -> _Progress:
        old = last.survey
        guess = _first_finite(coordinates, blank, guesses, last.row, effort.may_shrink)
        valid, informed = jnp.isfinite(guess.energy), jnp.isfinite(old.log_mass)
        first = select(informed, old.best, blank.best)
        laplace, same, num_grads, landing = fit_laplace(
            coordinates, guess.z, first, informed, effort.max_rounds, probing_key(seed)
        )
        log_mass = laplace.preconditioner.log_det() - laplace.mode.energy
        log_mass = jnp.where(laplace.positive & jnp.isfinite(log_mass), log_mass, -jnp.inf)
        better = log_mass > old.log_mass + _BETTER - effort.leniency
        new = Survey(
            laplace, log_mass, guess.z, valid, old.num_grads + guess.attempts + num_grads, landing
        )
        survey = select(jnp.where(informed, better | same, valid | ~old.valid), new, old)
        return _Progress(
            survey._replace(num_grads=new.num_grads),
            new,
            last.row + jnp.where(guess.attempts < len(guesses), guess.attempts, 1),
            # Two searches that find no mode are enough, for each takes all its rounds.
            jnp.where(
                jnp.isfinite(survey.log_mass) | (last.number == 0), last.number + 1, effort.most
            ),
            last.disagreed | (informed & ~same),
            last.spent + jnp.where(last.number > 0, num_grads, 0),
        )

    zero = jnp.zeros((), jnp.int32)
    end = jax.lax.while_loop(
        lambda p: (
            (p.number < jnp.where(p.disagreed, effort.most, effort.least)) & (p.spent < _BUDGET)
        ),
        one_search,
        _Progress(known, known, zero, zero, zero > 0, zero),
    )
    return end.survey, end.latest
