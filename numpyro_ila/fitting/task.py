"""The inputs of set-up, and the fit that it returns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from numpyro_ila.fitting.analysis import Analysis
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.options import Options
from numpyro_ila.search.basin import Basin, Outcome
from numpyro_ila.search.modes import Coordinates
from numpyro_ila.step.jumps import Modes
from numpyro_ila.step.tuning import LOW_REJECTION
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.interface import LearntStage
from numpyro_ila.transforms.kinds import room_to_learn
from numpyro_ila.transforms.moves import MoveSetting
from numpyro_ila.transforms.target import HostTarget

#: A shorter warm-up gets no pilot.
_LEAST_WARMUP = 10


class Task(NamedTuple):
    """All that set-up is told about a model, apart from its potential and starting points."""

    options: Options
    num_warmup: int
    coordinates: Coordinates
    analysis: Analysis
    #: The Cholesky factor of a preconditioner that the user fixed.
    fixed_factor: np.ndarray | None
    #: Whether this is one block of a Gibbs sampler, whose target changes with the other blocks.
    is_block: bool
    #: Identity transforms with the shapes that the result must have. Shapes are fixed in advance
    #: inside ``jit``, and when states will be stacked with those of another fit.
    template: Transforms | None = None

    @property
    def dim(self) -> int:
        return sum(self.coordinates.sizes)

    @property
    def has_pilot(self) -> bool:
        return self.options.adapts and self.num_warmup >= _LEAST_WARMUP

    @property
    def chooses_preconditioner(self) -> bool:
        """Whether set-up is free to choose the preconditioner's kind and shape."""
        return self.options.kind == "auto" and self.template is None

    def room_to_learn(self, has_gaussian_effects: bool) -> tuple[LearntStage, ...]:
        """Return a blank stage for each kind that the pilot may fit."""
        if not self.options.refits or self.is_block:
            return ()
        rooms = room_to_learn(self.dim, has_gaussian_effects)
        if self.template is None:
            return rooms
        return tuple(room for room in rooms if type(room) in map(type, self.template.stages))

    def shapes_for(self, transforms: Transforms) -> Transforms:
        """Return the identity in shapes that hold these transforms, and any that a pilot adds."""
        rooms = self.room_to_learn(transforms.has_gaussian_effects)
        return transforms.blank().with_learnt(rooms)

    def sharing_code(self, target: HostTarget, like: Preconditioner) -> HostTarget:
        """Have a target under a model stage evaluated by the program that its pilot will run."""
        if not (self.has_pilot and target.transforms.from_model):
            return target
        setting = MoveSetting(self.shapes_for(target.transforms), like, np.ones(self.dim))
        return replace(target, moves_like=setting)


class Search(NamedTuple):
    """What the search for the mode found. Positions are flat, in the model's coordinates."""

    #: A :class:`~numpyro_ila.search.basin.Outcome`.
    outcome: AnyArray
    #: Where it began and where it ended.
    guess: AnyArray
    mode: AnyArray
    #: The heaviest mode that the fit leaves out, or else the same as ``mode``.
    rival: AnyArray
    #: A :class:`~numpyro_ila.recentring.hierarchy.Reason`.
    not_recentred: AnyArray = 0
    #: The potential at ``mode``, which shows whether the data have changed since. NaN if unknown.
    energy: AnyArray = np.nan


class Fit(NamedTuple):
    """All that a chain needs. Positions are in the chain's coordinates."""

    transforms: Transforms
    preconditioner: Preconditioner
    #: A diagonal estimate of Lᵀ H L, and estimates of its extreme eigenvalues m and M.
    curvature: np.ndarray
    extremes: np.ndarray
    centre: np.ndarray
    #: The longest step that is worth taking, and the one to begin with. The first is ĥ until the
    #: kind of step is chosen.
    max_step: float
    step_size: float
    rejection_target: float = LOW_REJECTION
    adjusted: bool = False
    #: Whether the target is so nearly Gaussian that the paper's step would be right.
    is_nearly_gaussian: bool = False
    #: Whether the pilot ended with a tiny step, or with many unstable trajectories.
    has_collapsed: bool = False
    #: The slowest direction's sd, in preconditioned coordinates. It sets a trajectory's length.
    width: float = 1.0
    #: The moves that make a draw nearly independent of the last, and those that a draw will take.
    decorrelation_moves: float = 1.0
    moves_per_draw: float = 1.0
    #: The warm-up draws that tune the step size. The chain does not move in the others.
    num_tuning: int = 0
    #: Draws for chains to start at. Without any, they start at Laplace draws.
    draws: np.ndarray | None = None
    modes: Modes | None = None
    search: Search | None = None
    #: The modes found, the main one first, in coordinates without the learnt transforms.
    known_modes: Sequence[Basin] = ()
    #: The offsets of the objective whose minima they are. See ``search.smoothing``.
    search_offsets: np.ndarray | None = None

    @classmethod
    def invalid(cls, identity: Preconditioner, guess: np.ndarray) -> "Fit":
        """Return a placeholder fit for a target that has no valid starting point."""
        return cls(
            transforms=Transforms(),
            preconditioner=identity,
            curvature=np.ones(guess.size),
            extremes=np.ones(2),
            centre=guess,
            max_step=1.0,
            step_size=1.0,
            draws=guess[None],
            search=Search(outcome=Outcome.INVALID, guess=guess, mode=guess, rival=guess),
        )
