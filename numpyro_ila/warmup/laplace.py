"""The Laplace approximation at one mode, with the coordinates that suit it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.coordinates import Coordinates, PseudoData
from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.control_flow import select, when
from numpyro_ila.target import Point, Target
from numpyro_ila.warmup.descent import descend, mode_tolerance
from numpyro_ila.warmup.pseudo_data import fit_locally, probing_cost

MAX_ROUNDS = 10
#: The least budget of a round's descent, in gradients.
_MIN_BUDGET = 100
#: A round that changed no log curvature by more than this found a usable Hessian, or a final one.
_USABLE_CHANGE, _FINAL_CHANGE = 5, 1.5
#: A search is at its mode within this RMS distance in sds, and stalled below this fall in energy.
_NEAR, _STALLED = 0.1, 1e-3
#: New pseudo-data that let the energy fall by less than this have left the mode where it was.
_RECENTRED = 0.3
#: A search that falls by less than this, yet finds no minimum's Hessian, is creeping along
#: kinks. It takes two such rounds in a row to be sure.
_CREEPING = 10
#: Two searches agree if no coordinate differs by this many sds, and the energy by less than 1.
_SAME = 0.5
#: The round from which pseudo-data follow the anchors. Far from the mode that would mislead.
_COUPLED = 2
_KINK_PROBES = 4
#: A coordinate is on a kink if this share of its curvature is left one sd away. It is widened
#: until the second share is left.
_KINKED, _UNKINKED = 0.15, 0.7


class Laplace(NamedTuple):
    mode: Point
    preconditioner: Preconditioner
    pseudo: PseudoData | None
    converged: Array
    positive: Array


def _refit_pseudo_data(
    coordinates: Coordinates, z: Array, old: Laplace, number: Array, key: Array, pseudo: PseudoData
) -> PseudoData:
    scale = jnp.sqrt(old.preconditioner.variances(jnp.ones_like(z)))
    x = coordinates.from_model(pseudo, z)
    new = fit_locally(coordinates, pseudo, x, jnp.minimum(scale, 1), key)
    return new._replace(coupling=jnp.where(number >= _COUPLED, new.coupling, 0))


class Found(NamedTuple):
    laplace: Laplace
    #: Whether the search ended at the mode that was known.
    known: Array
    num_grads: Array
    #: Where the steep part of the descent ended, in the model's coordinates.
    landing: Array


def fit_laplace(
    coordinates: Coordinates,
    z: Array,
    first: Laplace,
    informed: Array,
    max_rounds: Array | int,
    key: Array,
) -> Found:
    """From the model's position z, alternate L-BFGS with whitening until neither changes much.

    Each round searches and takes differences in the coordinates that the last one whitened.
    So a round opens with a Newton step, and float32 never meets the raw condition number.
    ``first`` gives the coordinates to begin in. If ``informed``, it is an earlier search's result,
    and a descent that arrives at its mode takes no Hessian. With no rounds, one descent is made.
    """
    # A search shorter than a Hessian would spend most gradients on curvature far from the mode.
    budget = jnp.where(max_rounds > 0, max(_MIN_BUDGET, first.preconditioner.whitening_cost), 100)
    scale = jnp.sqrt(first.preconditioner.variances(jnp.ones_like(z)))

    class Round(NamedTuple):
        found: Found
        z: Array
        settled: Array
        number: Array
        #: Whether differences reach a whole sd, because short ones seem to cross kinks.
        wide: Array
        creeping: Array

    def one_round(last: Round) -> Round:
        old, num_grads = last.found.laplace, last.found.num_grads
        pseudo, guided = old.pseudo, informed & (last.number == 0)
        if pseudo is not None:
            refit = partial(_refit_pseudo_data, coordinates, last.z, old, last.number, key)
            pseudo = when(~guided, refit, pseudo)
            num_grads += jnp.where(guided, 0, probing_cost(pseudo))
        target, x = coordinates.target(pseudo), coordinates.from_model(pseudo, last.z)
        mode, fall, descent_grads, landing = descend(target, x, old.preconditioner, budget)
        same = jnp.max(jnp.abs(mode.x - old.mode.x) / scale) < _SAME
        known = guided & same & (jnp.abs(mode.energy - old.mode.energy) < 1)
        laplace = old._replace(mode=mode, pseudo=pseudo)
        # Later rounds descend under pseudo-data that a failing search has already spoilt.
        refitted = (last.number > 0) & (pseudo is not None)
        landing = jnp.where(jnp.isnan(landing) | refitted, last.found.landing, landing)
        found = Found(laplace, known, num_grads + descent_grads, landing)

        def whiten(state: Round) -> Round:
            width = jnp.where(last.wide, 1, curvature.least_width(x)).astype(x.dtype)
            fit = old.preconditioner.whiten(
                target, mode.x, width, jax.random.fold_in(key, last.number)
            )
            assert fit.change is not None and fit.positive is not None  # noqa: PT018
            distance = jnp.sqrt(jnp.mean(fit.preconditioner.pull(mode.grad) ** 2))
            converged = fit.positive & (fit.change < _USABLE_CHANGE) & (distance < _NEAR)
            # Rounding or a kink can hold the search a little short of its tolerance for good.
            arrived = (distance < 10 * mode_tolerance(x)) | (converged & (fall < _STALLED))
            if pseudo is not None:
                arrived = converged & (last.number >= _COUPLED) & (fall < _RECENTRED)
            # Differences across kinks are not symmetric, and may come out indefinite at a minimum.
            at_rest = last.wide & (fall + jnp.abs(mode.energy - old.mode.energy) < 1)
            positive = fit.positive | at_rest
            if pseudo is not None:
                # A mode that runs from each new set of pseudo-data is an artefact of them, and so
                # is one at which such a run only stalled.
                positive &= (fall < 1) & ~last.wide
            creeping = jnp.where(fit.positive, (fall < 1) & (distance > _NEAR), fall < _CREEPING)
            return state._replace(
                found=Found(
                    Laplace(mode, fit.preconditioner, pseudo, converged, positive),
                    known,
                    found.num_grads + fit.num_grads,
                    landing,
                ),
                settled=((fit.change < _FINAL_CHANGE) & arrived)
                | (at_rest & (fit.change < _USABLE_CHANGE / 2)),
                wide=last.wide | (creeping & last.creeping),
                creeping=creeping,
            )

        done = Round(
            found, mode.in_model.x, jnp.ones((), bool), last.number + 1, last.wide, last.creeping
        )
        return when(~known & (max_rounds > 0) & jnp.isfinite(mode.energy), whiten, done)

    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    found = jax.lax.while_loop(
        lambda last: ~last.settled & (last.number < jnp.maximum(max_rounds, 1)),
        one_round,
        Round(Found(first._replace(converged=no, positive=no), no, zero, z), z, no, zero, no, no),
    ).found
    return found._replace(laplace=select(found.known, first, found.laplace))


def widen_kinks(
    target: Target, x: Array, preconditioner: Preconditioner, key: Array
) -> tuple[Preconditioner, Array]:
    """Lengthen the coordinates whose curvature at x is not there one sd away. Also count gradients.

    Short differences across a kink find a curvature that is as large as they are short.
    """

    def widen(carry: tuple[Preconditioner, Array, Array]) -> tuple[Preconditioner, Array, Array]:
        old, kinked, rounds = carry
        product = curvature.hessian_product(target, x, old.push, old.pull, width=1)
        norms = curvature.row_norms(product, x, key, _KINK_PROBES)
        kinked = (norms < jnp.where(kinked, _UNKINKED, _KINKED)) & (norms > 0)
        return old.widened(jnp.where(kinked, norms, 1) ** -0.5), kinked, rounds + 1

    widened, _, rounds = jax.lax.while_loop(
        lambda carry: (carry[2] == 0) | (jnp.any(carry[1]) & (carry[2] < MAX_ROUNDS)),
        widen,
        (preconditioner, jnp.zeros(x.shape, bool), jnp.zeros((), jnp.int32)),
    )
    return widened, rounds * curvature.GRADS_PER_PRODUCT * _KINK_PROBES
