"""The chain's state. Users pickle it, so a field here or in its parts is never moved or dropped."""

from typing import Any, NamedTuple

from jax import Array

from numpyro_ila.step.monitor import Monitor
from numpyro_ila.warmup.adaptation import AdaptState


class Search(NamedTuple):
    """What the search for the mode found."""

    #: A :class:`numpyro_ila.warmup.laplace.Outcome`.
    outcome: Array
    guess: Array
    mode: Array
    #: Where warm-up sets out from: a Laplace draw if ``init_params`` lie far out in a tail.
    shortcut: Array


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
    search: Search
    monitor: Monitor
    #: A word of ``rng_key``. ``MCMC`` replaces the key when it resumes, and this shows it.
    key_mark: Array
    steps_in_place: Array
    #: Whether the chain is still falling from a far start.
    descending: Array
    #: What the next step must add to make up for this one's inexact solve.
    carry: Array
    #: The part of the energy error that is linear in the move. See :mod:`numpyro_ila.step.bias`.
    error_slope: Array
