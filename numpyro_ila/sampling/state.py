"""The chain's state. ``storage`` decides how it is pickled, so its private parts may change."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from numpyro_ila.fitting.task import Search
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.jax_tools.packing import Packed, pack
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.options import Options
from numpyro_ila.sampling.monitor import Monitor
from numpyro_ila.step.jumps import Modes
from numpyro_ila.step.tuning import Tuning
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
        if options.adjusted == "auto" and self.adjusted is not None:
            return options._replace(adjusted=self.adjusted)
        return options


class Fitted(NamedTuple):
    """What the fit chose. ``fitting.task.Fit`` says more."""

    kind: StepKind
    width: AnyArray
    moves_per_draw: AnyArray
    preconditioner: Preconditioner
    curvature: AnyArray
    #: The sd of each coordinate under the Gaussian that these two describe.
    scale: AnyArray
    extremes: AnyArray
    transforms: Transforms
    modes: Modes | None
    #: Of the rows of a subsampled plate, or None.
    expansion: Expansion | None
    num_warmup: AnyArray
    num_tuning: AnyArray
    tuning: Tuning
    #: The draws before which the fit is made anew, or None. See ``initialization.traced``.
    refit_at: AnyArray

    @property
    def energy_offset(self) -> Array | float:
        """What the sampler's energies leave out of the model's potential."""
        return 0.0 if self.expansion is None else self.expansion.energy


class Cursor(NamedTuple):
    """What one draw leaves for the next."""

    #: Where the next draw sets out from, in the chain's coordinates.
    point: Point
    #: Whether it must be evaluated anew.
    stale: AnyArray
    #: A word of ``rng_key``. ``MCMC`` replaces the key when it resumes, and this shows it.
    key_mark: AnyArray
    draws_in_place: AnyArray
    #: What the next θ-step must add to make up for the last one's inexact solve.
    carry: AnyArray
    #: The part of the energy error that is linear in the move. See :mod:`numpyro_ila.step.bias`.
    error_slope: AnyArray


class History(NamedTuple):
    search: Search
    monitor: Monitor
    cursor: Cursor


class AdaptState(NamedTuple):
    step_size: AnyArray
    #: Whether moves are exact trajectories.
    adjusted: AnyArray
    private: Packed[Fitted]

    @property
    def fitted(self) -> Fitted:
        return self.private.unpacked()

    def with_fitted(self, fitted: Fitted) -> "AdaptState":
        return self._replace(private=pack(fitted, self.step_size.dtype, self.step_size.shape))


class ILAState(NamedTuple):
    """The state of :class:`~numpyro_ila.ILA`. ``docs/api.md`` lists the public fields."""

    i: AnyArray
    z: Any
    z_grad: Any
    potential_energy: AnyArray
    diverging: AnyArray
    num_grad_evals: AnyArray
    solver_residual: AnyArray
    energy_error: AnyArray
    accept_prob: AnyArray
    adapt_state: AdaptState
    rng_key: AnyArray
    energy: AnyArray
    mean_accept_prob: AnyArray
    num_steps: AnyArray
    private: Packed[History]

    @property
    def n_steps(self) -> AnyArray:
        """``num_steps`` under ArviZ's name. From the other, ArviZ derives a NUTS tree depth."""
        return self.num_steps

    @property
    def fitted(self) -> Fitted:
        return self.adapt_state.fitted

    @property
    def history(self) -> History:
        return self.private.unpacked()

    @property
    def search(self) -> Search:
        return self.history.search

    @property
    def monitor(self) -> Monitor:
        return self.history.monitor

    @property
    def cursor(self) -> Cursor:
        return self.history.cursor

    def with_fitted(self, fitted: Fitted) -> "ILAState":
        return self._replace(adapt_state=self.adapt_state.with_fitted(fitted))

    def with_history(self, history: History) -> "ILAState":
        return self._replace(private=pack(history, self.energy.dtype, self.energy.shape))


def key_mark(key: Array) -> Array:
    return jax.random.key_data(key)[-1]
