"""The chain's state. ``storage`` decides how it is pickled, so its private parts may change."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.options import Options
from numpyro_ila.sampling.monitor import Monitor
from numpyro_ila.sampling.tuning import Tuning
from numpyro_ila.step.jumps import Modes
from numpyro_ila.target import Point
from numpyro_ila.transforms import Transforms


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StepKind:
    """Part of a state's structure, so that the step compiles only what it runs. All chains of a
    fit must share it."""

    #: None if ``AdaptState.adjusted`` decides as the chain runs.
    adjusted: bool | None = None

    def narrow(self, options: Options) -> Options:
        """A kernel's own True or False overrides what a state from another kernel had chosen."""
        settled = options.adjusted == "auto" and self.adjusted is not None
        return options._replace(adjusted=bool(self.adjusted)) if settled else options


class AdaptState(NamedTuple):
    """What the fit chose. Warm-up changes only the step size. ``fitting.task.Fit`` says more."""

    step_size: Array
    #: Whether moves are exact trajectories.
    adjusted: Array
    kind: StepKind
    width: Array
    moves_per_draw: Array
    preconditioner: Preconditioner
    curvature: Array
    #: The sd of each coordinate under the Gaussian that these two describe.
    scale: Array
    extremes: Array
    transforms: Transforms
    modes: Modes | None
    #: Of the rows of a subsampled plate, or None.
    expansion: Expansion | None
    num_warmup: Array
    tuning: Tuning
    #: The draws before which the fit is made anew, or None. See ``initialization.refitted``.
    refit_at: Array | None

    @property
    def energy_offset(self) -> Array | float:
        """What the sampler's energies leave out of the model's potential."""
        return 0.0 if self.expansion is None else self.expansion.energy


class Search(NamedTuple):
    """What the search for the mode found. Positions are flat, in the model's coordinates."""

    #: A :class:`numpyro_ila.fitting.task.Outcome`.
    outcome: Array
    guess: Array
    mode: Array
    rival: Array


class Cursor(NamedTuple):
    """What one draw leaves for the next."""

    #: Where the next draw sets out from, in the chain's coordinates.
    point: Point
    #: Whether it must be evaluated anew.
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
