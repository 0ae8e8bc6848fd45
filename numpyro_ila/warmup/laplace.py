"""The Laplace approximation, and whether it is a better start than the first guess."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.target import Point, Target, is_finite, unevaluated
from numpyro_ila.warmup.descent import descend, mode_tolerance

_MAX_GUESSES = 100
_MAX_ROUNDS = 10
_MAX_SHRINKS = 8
_KINK_PROBES = 4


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


class Laplace(NamedTuple):
    mode: Point
    preconditioner: Preconditioner
    converged: Array
    positive: Array
    num_grads: Array


class Trial(NamedTuple):
    """A draw from a Gaussian guess at the posterior, with its estimate of the log evidence."""

    draw: Point
    log_evidence: Array
    num_grads: Array


def first_finite(
    target: Target, guess: Callable[[Array], Array], like: Array
) -> tuple[Point, Array]:
    """Evaluate ``guess(0)``, ``guess(1)``, ... until one is finite. Return it and the count."""
    return jax.lax.while_loop(
        lambda carry: ~is_finite(carry[0]) & (carry[1] < _MAX_GUESSES),
        lambda carry: (target(guess(carry[1])), carry[1] + 1),
        (unevaluated(like), jnp.zeros((), jnp.int32)),
    )


def fit_laplace(target: Target, start: Point, unit: Preconditioner, key: Array) -> Laplace:
    """Alternate L-BFGS with whitening by the Hessian, until neither changes much.

    Each round searches and takes differences in the coordinates that the last one whitened.
    So a round opens with a Newton step, and float32 never meets the raw condition number.
    """
    dim = start.x.size
    # A search shorter than a Hessian would spend most gradients on curvature far from the mode.
    budget = max(100, unit.whitening_cost)

    class Round(NamedTuple):
        laplace: Laplace
        settled: Array
        number: Array

    def one_round(last: Round) -> Round:
        old = last.laplace
        mode, num_grads = descend(target, old.mode, old.preconditioner, budget)
        whitening = old.preconditioner.whiten(target, mode.x, jax.random.fold_in(key, last.number))
        distance = jnp.sqrt(jnp.sum(whitening.preconditioner.pull(mode.grad) ** 2) / dim)
        # Rounding or a kink can hold the search a little short of its tolerance for good.
        stalled = old.mode.energy - mode.energy < 1e-3
        converged = whitening.positive & (whitening.change < 5) & (distance < 0.1)
        settled = (whitening.change < 1.5) & (
            (distance < 10 * mode_tolerance(mode.x)) | (converged & stalled)
        )
        num_grads += old.num_grads + unit.whitening_cost
        return Round(
            Laplace(mode, whitening.preconditioner, converged, whitening.positive, num_grads),
            settled,
            last.number + 1,
        )

    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    first = Round(Laplace(start, unit, no, no, zero), ~is_finite(start), zero)
    return jax.lax.while_loop(
        lambda last: ~last.settled & (last.number < _MAX_ROUNDS), one_round, first
    ).laplace


def widen_kinks(target: Target, laplace: Laplace, key: Array) -> Laplace:
    """Lengthen the coordinates whose curvature at the mode is not there one sd away.

    Short differences across a kink find a curvature that is as large as they are short.
    """

    def widen(carry: tuple[Laplace, Array, Array]) -> tuple[Laplace, Array, Array]:
        old, kinked, rounds = carry
        x, geometry = old.mode.x, old.preconditioner
        product = curvature.hessian_product(target, x, geometry.push, geometry.pull, width=1)
        norms = curvature.row_norms(product, x, key, _KINK_PROBES)
        kinked = (norms < jnp.where(kinked, 0.7, 0.15)) & (norms > 0)
        geometry = geometry.rescaled(jnp.where(kinked, norms, 1) ** -0.5)
        num_grads = old.num_grads + curvature.GRADS_PER_PRODUCT * _KINK_PROBES
        return old._replace(preconditioner=geometry, num_grads=num_grads), kinked, rounds + 1

    return jax.lax.while_loop(
        lambda carry: (carry[2] == 0) | (jnp.any(carry[1]) & (carry[2] < _MAX_ROUNDS)),
        widen,
        (laplace, jnp.zeros(laplace.mode.x.shape, bool), jnp.zeros((), jnp.int32)),
    )[0]


def try_gaussian(target: Target, centre: Point, offset: Array, shrink: Array) -> Trial:
    """Draw ``centre + s offset``, quartering s from 1 while that raises the evidence bound.

    The bound is d log s - f(draw), averaged over ±offset. The caller adds log det L. Shrinking
    rescues a Hessian that is far too flat, and is tried only if ``shrink`` is true.
    """

    def attempt(carry: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
        best, size, _ = carry
        pair = jax.lax.map(target, centre.x + size * jnp.stack([offset, -offset]))
        bound = offset.size * jnp.log(size) - jnp.mean(pair.energy)
        better = is_finite(jax.tree.map(jnp.sum, pair)) & (bound > best.log_evidence)
        draw = jax.tree.map(lambda leaf: leaf[0], pair)
        # A modest excess is ordinary skew, and the draw should stay a draw.
        plausible = jnp.mean(pair.energy) - centre.energy < 2 * offset.size + 10
        done = ~shrink | plausible | (~better & jnp.isfinite(best.log_evidence))
        draw, bound = select(better, (draw, bound), (best.draw, best.log_evidence))
        return Trial(draw, bound, best.num_grads + 2), size / 4, done

    nothing = Trial(centre, jnp.full((), -jnp.inf, offset.dtype), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[0].num_grads < 2 * _MAX_SHRINKS),
        attempt,
        (nothing, jnp.ones((), offset.dtype), jnp.zeros((), bool)),
    )[0]


def choose_start(
    target: Target, guess: Point, laplace: Laplace, noise: Array
) -> tuple[Point, Array, Array]:
    """Return a Laplace draw or else the first guess, the :class:`Outcome` and a gradient count.

    A search that ran down a funnel ends with a low energy but next to no volume, often with an
    indefinite Hessian. So that is refused, and the two candidates are compared by a lower bound
    on the mass around them, not by their energies.
    """
    centres = jax.tree.map(lambda a, b: jnp.stack([a, b]), laplace.mode, guess)
    offsets = jnp.stack([laplace.preconditioner.push(noise), noise])
    shrink = jnp.stack([laplace.converged, jnp.ones((), bool)])
    trials = jax.lax.map(lambda args: try_gaussian(target, *args), (centres, offsets, shrink))
    advantage = trials.log_evidence[0] + laplace.preconditioner.log_det() - trials.log_evidence[1]
    # The bounds come from one pair of draws each, so the mode gets the benefit of the doubt.
    margin = jnp.where(laplace.converged, 10 + 2 * noise.size**0.5, 0)
    draw = jax.tree.map(lambda leaf: leaf[0], trials.draw)
    # Down a funnel, the search stalls where the last digit of a coordinate moves the energy.
    steepest = jnp.maximum(jnp.abs(draw.grad), jnp.abs(laplace.mode.grad))
    resolved = jnp.max(steepest * jnp.abs(draw.x)) * jnp.finfo(noise.dtype).eps < 0.1
    usable = laplace.positive & resolved & (advantage > -margin)
    outcome = jnp.select(
        [~is_finite(guess), usable & laplace.converged, usable, laplace.converged],
        [int(Outcome.INVALID), int(Outcome.FOUND), int(Outcome.UNFINISHED), int(Outcome.UNTYPICAL)],
        int(Outcome.NO_MODE),
    )
    num_grads = jnp.sum(trials.num_grads, dtype=jnp.int32)
    return select(usable, draw, guess), outcome.astype(jnp.int32), num_grads
