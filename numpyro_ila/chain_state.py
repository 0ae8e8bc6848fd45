"""The chain's state. ``storage`` decides how it is pickled, so its private parts may change."""

from typing import Any, NamedTuple

import jax
from jax import Array

from numpyro_ila.step.monitor import Monitor
from numpyro_ila.target import Point
from numpyro_ila.warmup.adapt_state import AdaptState


class Search(NamedTuple):
    """What the search for the mode found. Positions are flat, in the model's coordinates."""

    #: A :class:`numpyro_ila.warmup.start.Outcome`.
    outcome: Array
    guess: Array
    mode: Array
    #: Where warm-up sets out from: a Laplace draw if ``init_params`` lie far out in a tail.
    shortcut: Array


class Cursor(NamedTuple):
    """What one draw leaves for the next."""

    #: The point as the sampler sees it, or None if the model sees the same.
    point: Point | None
    #: Whether the position must be evaluated anew.
    stale: Array
    #: A word of ``rng_key``. ``MCMC`` replaces the key when it resumes, and this shows it.
    key_mark: Array
    draws_in_place: Array
    #: What the next θ-step must add to make up for the last one's inexact solve.
    carry: Array
    #: The part of the energy error that is linear in the move. See :mod:`numpyro_ila.step.bias`.
    error_slope: Array


class ILAState(NamedTuple):
    """The state of :class:`~numpyro_ila.ILA`. ``docs/api.md`` lists the public fields."""

    i: Array
    z: Any
    z_grad: Any
    potential_energy: Array
    diverging: Array
    num_grad_evals: Array
    solver_residual: Array
    energy_error: Array
    accept_prob: Array
    adapt_state: AdaptState
    rng_key: Array
    energy: Array
    mean_accept_prob: Array
    num_steps: Array
    search: Search
    monitor: Monitor
    cursor: Cursor


def key_mark(key: Array) -> Array:
    return jax.random.key_data(key)[-1]
