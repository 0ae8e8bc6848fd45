"""What a fit is told, and what it returns."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.options import Options
from numpyro_ila.step.jumps import Modes
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.conditional import Form
from numpyro_ila.transforms.target import HostTarget


class Outcome(enum.IntEnum):
    """How the search for the mode ended. States store the number."""

    FOUND = 0
    #: The search came to rest without converging, as it does on a kink.
    UNFINISHED = 1
    #: There is a mode, but too little mass lies around it.
    UNTYPICAL = 2
    NO_MODE = 3
    #: No start has a finite potential and gradient.
    INVALID = 4


class Task(NamedTuple):
    options: Options
    num_warmup: int
    #: L = I in the form to fit, and the square root of a preconditioner that the user fixed.
    unit: Preconditioner
    root: np.ndarray | None
    #: Of a step without transforms.
    price: float
    #: Of the sites, in the order of the flat coordinates.
    sizes: list[int]
    #: Which coordinates are under a mask, are logs or logits, and are angles.
    masked: np.ndarray
    is_log: np.ndarray
    periodic: np.ndarray
    #: Which the model can non-centre, or None. Finding out takes a trace, so it waits.
    movable: Callable[[], np.ndarray | None]
    #: How to factorise a conditional Gaussian, or None if no way is affordable. Likewise.
    form: Callable[[HostTarget], Form | None]
    max_scales: int
    #: Whether the target stays as it is. A Gibbs block's moves with the other blocks.
    settled: bool
    subsampled: bool
    #: If every fit must have the same parts and shapes, the identity with those. They must if they
    #: are made inside a trace, or one for each chain.
    template: Transforms | None = None

    @property
    def dim(self) -> int:
        return sum(self.sizes)

    def within(self, template: Transforms) -> "Task":
        conditional, movable = (
            template.conditional,
            template.non_centred is not None and self.movable(),
        )
        return self._replace(
            movable=lambda: None if movable is False else movable,
            form=lambda _: conditional and conditional.form,
            max_scales=conditional.scales.size if conditional else 0,
            masked=self.masked & (template.unused is not None),
            template=template,
        )

    def allows(self, part: str) -> bool:
        """Whether the pilot may fit this one of the transforms."""
        has_room = self.template is None or getattr(self.template, part) is not None
        return self.options.refits and self.settled and has_room


class Fit(NamedTuple):
    """All that the step needs. Positions are in the chain's coordinates, unless said otherwise."""

    transforms: Transforms
    preconditioner: Preconditioner
    #: A diagonal estimate of Lᵀ H L, and estimates of its extreme eigenvalues m and M.
    curvature: np.ndarray
    extremes: np.ndarray
    centre: np.ndarray
    #: ĥ, or the user's step. Then the step to begin with, which may be shorter.
    max_step: float
    step_size: float
    adjusted: bool
    outcome: Outcome
    #: In the model's coordinates: the first guess, where the search ended, and the heaviest other
    #: mode that it saw, or the same again.
    guess: np.ndarray
    mode: np.ndarray
    rival: np.ndarray
    #: The slowest direction's sd, in preconditioned coordinates. It sets a trajectory's length.
    width: float = 1.0
    moves_per_draw: float = 1.0
    #: Draws for chains to start at. Without any, they start at Laplace draws.
    draws: Any = None
    modes: Modes | None = None
