"""The interface of a stage: one change of coordinates on the way from the chain to the model.

A stage is a frozen dataclass of arrays. It is a bijection for any values that its methods give it,
so a poor fit can slow a chain but never change its posterior. There are two families. A
``LearntStage`` is fitted to the draws of a pilot run, and a ``ModelStage`` is derived from the
model's code.
"""

import enum
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.model.posterior import BoundPosterior

if TYPE_CHECKING:
    from numpyro_ila.transforms.reading import Reading, Survey
    from numpyro_ila.transforms.target import HostTarget


#: A pilot has draws enough to model so many coordinates. The second number are room enough for
#: the hyperparameters alone.
_MANY, FEW = 1000, 16


def max_modelled(dim: int, has_gaussian_effects: bool) -> int:
    """Return the most coordinates that ``PilotDraws.modelled`` may list."""
    return min(dim, FEW if has_gaussian_effects else _MANY)


class Stage:
    """What the chains, storage and the diagnosis know of any change of coordinates."""

    #: Its name in pickles, and the names of any records that its fields hold.
    tag: ClassVar[str]
    records: ClassVar[dict[str, type]] = {}

    def forward(self, x: AnyArray, functions: Any = None) -> tuple[AnyArray, AnyArray]:
        """Map x one stage towards the model, and return y with log |det dy/dx|.

        :param functions: what :meth:`ModelStage.functions` returned, for such a stage.
        """
        raise NotImplementedError

    def inverse(self, y: AnyArray, functions: Any = None) -> AnyArray:
        """Return the x that :meth:`forward` maps to y."""
        raise NotImplementedError

    def blank(self) -> Self:
        """Return the identity, with arrays of the same shapes."""
        raise NotImplementedError

    def padded(self, like: Self) -> Self:
        """Return the same map with the shapes of ``like``, so that states can be stacked."""
        return self

    def describe(self, model: "Reading") -> str:
        """Return a sentence for the diagnosis in the user's names, or an empty string."""
        return ""

    @property
    def stretched_tails(self) -> np.ndarray:
        """The indices of the coordinates whose tails are much heavier in y than in x."""
        return np.zeros(0, int)


class PilotDraws(NamedTuple):
    """What a learnt stage is fitted to. The draws are its outputs y, with a row each."""

    positions: np.ndarray
    gradients: np.ndarray
    #: The coordinates that may depend on others. Effects come last, and small sites first.
    modelled: np.ndarray
    #: The first of them, which are few enough to be regressed on each other.
    joint: np.ndarray
    #: Those of them that may govern the others: the scalars, and then the least Gaussian.
    suspects: Sequence[int]
    #: Those of them that are logs or logits.
    log_scales: Sequence[int]
    is_periodic: np.ndarray
    #: The Fisher divergence to a Gaussian on held-out draws, under a stage or under None.
    divergence: Callable[["LearntStage | None"], float]


class LearntStage(Stage):
    """A stage that is fitted to a pilot's draws.

    Its methods take JAX vectors, and NumPy arrays with any leading axes, so that the pilot can
    compare many fits without compiling any.
    """

    #: Whether most pilots keep it. Other kinds are tried only on a posterior far from Gaussian.
    is_usual: ClassVar[bool] = False

    @classmethod
    def room(cls, dim: int, has_gaussian_effects: bool) -> Self | None:
        """Return the identity with the largest shapes that a fit may have, or None to opt out.

        :param has_gaussian_effects: whether a later stage standardises effects that are exactly
            Gaussian, which leaves only their hyperparameters to model.
        """
        raise NotImplementedError

    @classmethod
    def fit(cls, draws: PilotDraws) -> Self | None:
        """Fit the stage, or return None. The pilot keeps it only if it pays for its cost."""
        raise NotImplementedError

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """Turn the gradient of f in y into that of f(y) - log |det dy/dx| in x. NumPy only."""
        raise NotImplementedError

    @property
    def cost(self) -> float:
        """What it adds to a gradient, in the units of ``jax_tools.cost``."""
        raise NotImplementedError


class Turn(enum.Enum):
    """When a stage is tried, beside the model as it is written."""

    #: The model has a funnel that the stage removes.
    FIRST = enum.auto()
    #: Before the model as written, unless that is nearly Gaussian.
    IF_NOT_GAUSSIAN = enum.auto()
    #: Only if the others turn out slow.
    LAST = enum.auto()


class Proposal(NamedTuple):
    """A model stage before it is fitted. It fixes all shapes, and holds none of the data."""

    #: The identity, with those shapes.
    blank: "ModelStage"
    #: Fits it, given the model's own target and some points that differ only in the effects.
    #: There is one, or they come in antithetic pairs. It returns None if it fails.
    fit: Callable[["HostTarget", np.ndarray, Generator], "ModelStage | None"]
    #: What ``fit`` passes to ``target.evaluator.query("parts", ...)``, if it needs a compiled
    #: function of its own: a pytree whose method ``program(bound)`` stages that function.
    parts: Any = None
    #: Whether the effects' Hessian becomes the identity, and whether it stays as coupled as it is.
    whitens: bool = False
    leaves_coupling: bool = True
    #: Whether the model's density is piecewise linear in some effects.
    has_kinks: bool = False
    #: Whether the model as written has a funnel, which a pilot could miss.
    is_centred: bool = False
    #: Whether it only approximates a prior, so that an exact stage should be tried before it.
    is_approximate: bool = False


class ModelStage(Stage):
    """A stage that is derived from the model's code, and compiled with the model's gradient."""

    #: Whether JAX can differentiate it in forward mode.
    has_forward_derivative: ClassVar[bool] = True

    @classmethod
    def turn(cls, model: "Reading") -> Turn | None:
        """Say when to try this kind on a model, or return None if it does not apply.

        :raises NotRecentred: as in :meth:`propose`.
        """
        raise NotImplementedError

    @classmethod
    def propose(cls, model: "Reading", survey: "Survey | None") -> Proposal | None:
        """Plan a stage for the model, or return None if the probes show nothing for it to do.

        :param survey: probes of the model's gradient. None if its data are traced.
        :raises NotRecentred: with the reason, if the model needs such a stage and can have none.
        """
        raise NotImplementedError

    def functions(self, bound: BoundPosterior) -> Any:
        """Return the staged functions of the model that :meth:`forward` needs, as a pytree."""
        return None

    @property
    def effects(self) -> np.ndarray | None:
        """A mask of the coordinates that it makes standard normal given the others, if any."""
        return None

    @property
    def is_gaussian(self) -> bool:
        """Whether those effects are exactly Gaussian given the others."""
        return False

    def unstandardised(self, is_bounded_scalar: np.ndarray) -> np.ndarray:
        """Return the coordinates that a stage with effects leaves to the pilot.

        These are the hyperparameters, and effects such as a probability of occupancy. One of those
        meets all rows through a curved link, so that no quadratic says how it follows the others.
        """
        assert self.effects is not None
        return ~self.effects | is_bounded_scalar

    @property
    def can_be_batched(self) -> bool:
        """Whether ``vmap`` is safe and quick. If not, vectorized chains take turns."""
        return True
