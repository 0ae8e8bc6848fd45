"""The chain's state. ``storage`` decides how it is pickled, so its private parts may change."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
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
    """Which kind of step the chain takes.

    It is a static part of the state, so that only that kind is compiled. All chains of a fit must
    share it.
    """

    #: None if ``AdaptState.adjusted`` decides as the chain runs.
    adjusted: bool | None = None

    def narrow(self, options: Options) -> Options:
        """Return the options with this kind filled in, unless the user fixed one."""
        if options.adjusted == "auto" and self.adjusted is not None:
            return options._replace(adjusted=self.adjusted)
        return options


class Fitted(NamedTuple):
    """The results of set-up that a chain needs. :class:`~numpyro_ila.fitting.task.Fit` explains
    them.
    """

    kind: StepKind
    width: AnyArray
    moves_per_draw: AnyArray
    preconditioner: Preconditioner
    curvature: AnyArray
    #: Each coordinate's sd under the fitted Gaussian.
    scale: AnyArray
    extremes: AnyArray
    transforms: Transforms
    modes: Modes | None
    #: The Taylor expansion of a subsampled plate's likelihood, or None.
    expansion: Expansion | None
    num_warmup: AnyArray
    num_tuning: AnyArray
    tuning: Tuning
    #: The draws before which the fit is made anew, or None. See ``initialization.traced``.
    refit_at: AnyArray

    @property
    def unused(self) -> np.ndarray:
        """Which coordinates nothing in the model reads."""
        found = self.transforms.unused
        return np.zeros(self.scale.shape, bool) if found is None else found

    @property
    def energy_offset(self) -> Array | float:
        """The constant that the sampler's energies leave out of the model's potential."""
        return 0.0 if self.expansion is None else self.expansion.energy


class Cursor(NamedTuple):
    """The chain's position, and what else one draw passes to the next."""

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
    """What set-up and warm-up have adapted, like the field of that name in NumPyro's HMC state."""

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
