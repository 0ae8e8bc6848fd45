"""The target of set-up and of the diagnosis, in NumPy.

The learnt transforms are applied here and not in the compiled program, because a pilot tries some
dozens of them and each compilation would take seconds.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from numpyro_ila.jax_tools.evaluator import CostMeter, Evaluator, Query
from numpyro_ila.target import Point
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.interface import Stage
from numpyro_ila.transforms.mapped import Setting, as_point
from numpyro_ila.transforms.moves import Mover, MoveSetting, Request

#: A coordinate is unused only if the potential is the same this far to either side.
FAR = 1e3


@dataclass(frozen=True)
class HostTarget:
    """The target under some transforms, callable on NumPy arrays of one or many points.

    A point's ``original`` is its image under the learnt transforms, which stays valid when those
    are refitted.
    """

    evaluator: Evaluator
    transforms: Transforms = field(default_factory=Transforms)
    #: As in :class:`~numpyro_ila.transforms.mapped.Setting`.
    stride: int = 1
    held: np.ndarray | None = None
    #: If given, the program that moves chains evaluates the target too, in a setting of these
    #: shapes. A costly map is then compiled only once.
    moves_like: MoveSetting | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.evaluator.dtype

    @property
    def meter(self) -> CostMeter:
        return self.evaluator.meter

    @property
    def cost(self) -> float:
        """The estimated cost of one gradient."""
        return self._query.cost + self.transforms.learnt_cost

    def under(self, *stages: Stage) -> "HostTarget":
        """Return the model's target under these stages."""
        return replace(self, transforms=self.transforms._replace(stages=stages), moves_like=None)

    @property
    def _setting(self) -> Setting:
        return Setting(self.transforms.without_learnt, stride=self.stride, held=self.held)

    @cached_property
    def _query(self) -> Query:
        return self.evaluator.query("evaluate" if self.held is None else "decoupled", self._setting)

    @cached_property
    def _evaluate(self) -> Callable[[np.ndarray], np.ndarray]:
        if self.moves_like is None or self.held is not None:
            return self._query
        transforms = self.transforms.without_learnt.padded(self.moves_like.transforms)
        mover = Mover(self.evaluator, self.moves_like._replace(transforms=transforms), self.cost)
        return lambda y: mover(Request.evaluating(y)).end.point.original

    @cached_property
    def without_maps(self) -> "HostTarget":
        """The target in the model's own coordinates."""
        return self.under()

    def __call__(self, x: np.ndarray) -> Point:
        inputs = []
        y = x
        log_det = 0.0
        for part in self.transforms.learnt:
            inputs.append(y)
            y, share = part.forward(y)
            log_det += share
        original = as_point(y, self._evaluate(y))._replace(original=None)
        grad = original.grad
        for part in reversed(self.transforms.learnt):
            grad = part.pull_back(inputs.pop(), grad)
        return Point(x=x, energy=original.energy - log_det, grad=grad, original=original)

    def decoupled(self, origin: np.ndarray) -> "HostTarget":
        return replace(self, held=self.to_model(origin))

    def pulled_back(self, original: Point) -> Point:
        """Express stored points in these coordinates. This takes no gradient of the model."""
        y, energy, grad, _ = original
        for part in reversed(self.transforms.learnt):
            y = part.inverse(y)
            energy = energy - part.forward(y)[1]
            grad = part.pull_back(y, grad)
        return Point(x=y, energy=energy, grad=grad, original=original)

    def model_point(self, x: np.ndarray) -> Point:
        y = self.transforms.forward(x)[0]
        return as_point(y, self._evaluate(y)).in_model

    def to_model(self, x: np.ndarray) -> np.ndarray:
        if self.transforms.from_model:
            return self.model_point(x).x
        return self.transforms.forward(x)[0]

    def from_model(self, z: np.ndarray) -> np.ndarray:
        if self.transforms.from_model:
            z = self.evaluator.query("inverse", self._setting)(z)
        return self.transforms.inverse(z)

    def in_model(self, z: np.ndarray) -> Point:
        return self.without_maps.model_point(z)._replace(x=z)

    def find_unused(self, masked: np.ndarray, z: np.ndarray) -> np.ndarray | None:
        """Return those of the ``masked`` coordinates along which the potential is flat."""
        flat = masked
        for shift in (0, FAR, -FAR):
            flat = flat & (self.in_model(z + shift * flat).grad == 0)
        energies = self.in_model(z + np.c_[[0, FAR, -FAR]] * flat).energy
        return flat if flat.any() and np.ptp(energies) == 0 else None
