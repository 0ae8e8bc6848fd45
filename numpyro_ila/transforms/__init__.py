"""Changes of coordinates, from the chain's x to the model's z."""

from typing import NamedTuple

import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.recentring.map import ConditionalMap
from numpyro_ila.transforms.interface import Transform
from numpyro_ila.transforms.rescaling import MAX_ANCHORS, Rescaling
from numpyro_ila.transforms.shear import MAX_SHEARING, Shear
from numpyro_ila.transforms.warp import MAX_WARPED, Warp

#: Up to this dimension, a pilot has draws enough for regressions on all coordinates.
SMALL_DIM = 150
#: The parts that the pilot learns from its draws. The others come from the model's own code.
LEARNT = ("warp", "shear", "rescaling")


class Transforms(NamedTuple):
    """The maps from the chain's coordinates to the model's, in order. Unused ones are None."""

    warp: Warp | None = None
    shear: Shear | None = None
    rescaling: Rescaling | None = None
    conditional_map: ConditionalMap | None = None
    #: A mask of the coordinates that are standardised by their priors. See ``model.non_centring``.
    non_centred: AnyArray = None
    #: Masked-out coordinates that nothing read at set-up. They get a standard normal, since a
    #: chain would wander off along them.
    unused: AnyArray = None

    @classmethod
    def room_to_learn(cls, dim: int, has_map: bool = False) -> "Transforms":
        """Return the identity, in learnt parts as large as a pilot may make them.

        A conditional map leaves only the marginals' shapes to learn.
        """
        if has_map:
            return cls(warp=Warp.identity(min(MAX_WARPED, dim)))
        num_anchors = min(MAX_ANCHORS, dim // 4)
        return cls(
            warp=Warp.identity(min(MAX_WARPED, dim)),
            shear=Shear.identity(MAX_SHEARING, dim) if 1 < dim <= SMALL_DIM else None,
            rescaling=Rescaling.identity(num_anchors, dim) if num_anchors else None,
        )

    @property
    def learnt(self) -> list[Transform]:
        parts = (getattr(self, name) for name in LEARNT)
        return [part for part in parts if part is not None]

    @property
    def without_learnt(self) -> "Transforms":
        return self._replace(warp=None, shear=None, rescaling=None)

    @property
    def is_empty(self) -> bool:
        return all(part is None for part in self)

    @property
    def recentres(self) -> bool:
        return self.conditional_map is not None or self.non_centred is not None

    @property
    def changes_coordinates(self) -> bool:
        return self.recentres or bool(self.learnt)

    def forward(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Apply the learnt transforms to x. Also return their log Jacobian."""
        total = 0 * x[..., 0]
        for part in self.learnt:
            x, log_det = part.forward(x)
            total += log_det
        return x, total

    def inverse(self, y: AnyArray) -> AnyArray:
        for part in reversed(self.learnt):
            y = part.inverse(y)
        return y

    @property
    def learnt_cost(self) -> float:
        return sum(part.cost for part in self.learnt)

    def blank(self) -> "Transforms":
        """Return the identity, with the same shapes."""

        def blank_part(part: AnyArray) -> AnyArray:
            return np.zeros_like(part) if isinstance(part, np.ndarray) else part.blank()

        return Transforms._make(None if part is None else blank_part(part) for part in self)

    def padded(self, template: "Transforms") -> "Transforms":
        """Return the same map with the parts and shapes of ``template``, which must be blank."""
        parts = {}
        for name, own in self._asdict().items():
            room = getattr(template, name)
            if own is not None and room is not None:
                parts[name] = own.padded(room) if name in LEARNT else own
        return template._replace(**parts)
