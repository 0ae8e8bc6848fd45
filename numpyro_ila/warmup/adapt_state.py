"""What warm-up has set, and what it has gathered towards the next change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.coordinates import PseudoData
from numpyro_ila.expansion import Expansion
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.geometry.window import Window, empty_window
from numpyro_ila.options import Options
from numpyro_ila.reshaping import Reshaping
from numpyro_ila.target import Point
from numpyro_ila.warmup import knees, pacing, tuning
from numpyro_ila.warmup.pseudo_data import Regression
from numpyro_ila.warmup.rates import Pushes
from numpyro_ila.warmup.verdict import Verdict


class Evidence(NamedTuple):
    """What the open window has gathered."""

    geometry: Window
    series: pacing.Series
    likelihood: Regression | None
    pushes: Pushes | None
    #: The latest draws of the warped coordinates, with their gradients.
    scales: Array | None


class AdaptState(NamedTuple):
    step_size: Array
    #: Whether moves are exact trajectories.
    adjusted: Array
    verdict: Verdict
    #: The slowest direction's sd, in preconditioned coordinates. It sets a trajectory's length.
    width: Array
    moves_per_draw: Array
    preconditioner: Preconditioner
    #: A diagonal estimate of Lᵀ H L.
    curvature: Array
    #: The sd of each coordinate under the Gaussian that these two describe.
    scale: Array
    #: Estimates of m and M, the extreme eigenvalues of Lᵀ H L.
    extremes: Array
    pseudo: PseudoData | None
    reshaping: Reshaping | None
    #: Of the rows of a subsampled plate, or None.
    expansion: Expansion | None
    num_warmup: Array
    tuning: tuning.Tuning
    #: None if set-up has left warm-up only the step to watch.
    evidence: Evidence | None

    @property
    def has_own_coordinates(self) -> bool:
        return self.pseudo is not None or self.reshaping is not None

    @property
    def energy_offset(self) -> Array | float:
        """What the sampler's energies leave out of the model's potential."""
        return 0.0 if self.expansion is None else self.expansion.energy

    def kept(self, point: Point | None) -> Point | None:
        """The part of a point that the state's public fields cannot give back."""
        if point is None or not (self.has_own_coordinates or self.expansion):
            return None
        return point._replace(original=None)


def decided(options: Options, state: AdaptState) -> AdaptState:
    """A kernel's own True or False overrides what a state from another kernel had chosen."""
    if options.adjusted == "auto":
        return state
    return state._replace(adjusted=jnp.full_like(state.adjusted, options.adjusted))


def no_evidence(
    options: Options,
    preconditioner: Preconditioner,
    like: Array,
    pseudo: PseudoData | None,
    reshaping: Reshaping | None,
) -> Evidence:
    rescaling, warp = reshaping or (None, None)
    products = preconditioner.products if options.refits else None
    return Evidence(
        empty_window(products, like, options.refits * preconditioner.num_curvatures),
        pacing.first_series(like),
        Regression.empty(pseudo) if pseudo is not None and options.refits else None,
        rescaling and Pushes.empty(rescaling),
        warp and knees.no_draws(warp),
    )


def next_evidence(last: Evidence) -> Evidence:
    """The sums start again. What centres them is kept."""
    fresh = jax.tree.map(jnp.zeros_like, last)
    pushes = last.pushes and fresh.pushes._replace(recent=last.pushes.recent)
    return fresh._replace(series=pacing.next_series(last.series), pushes=pushes)
