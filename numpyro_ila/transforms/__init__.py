"""Changes of coordinates. Each has one file, with its own fit, and all share one interface."""

from typing import Any, NamedTuple

import numpy as np

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.transforms.conditional import Conditional, Form
from numpyro_ila.transforms.interface import Transform
from numpyro_ila.transforms.rescaling import MAX_ANCHORS, Rescaling
from numpyro_ila.transforms.shear import MAX_SHEARING, Shear
from numpyro_ila.transforms.warp import MAX_WARPED, Warp

#: Up to this dimension, a pilot has draws enough for regressions on all coordinates.
SMALL_DIM = 150
_MASKS = ("non_centred", "unused")


class Transforms(NamedTuple):
    """From the chain's x to the model's z, in this order. A part that is None is not compiled."""

    warp: Warp | None = None
    shear: Shear | None = None
    rescaling: Rescaling | None = None
    conditional: Conditional | None = None
    #: Centres what was non-centred, so that ``conditional`` sees one form however it was written.
    centring: Rescaling | None = None
    #: Which coordinates the model itself places by their priors. See ``model.non_centring``.
    non_centred: AnyArray = None
    #: Masked-out coordinates that nothing read at set-up. See :func:`~.target.tamed`.
    unused: AnyArray = None

    @classmethod
    def template(
        cls,
        dim: int,
        form: Form | None,
        num_scales: int,
        reshapes: bool,
        movable: bool,
        masked: bool,
    ) -> "Transforms":
        """The identity, with room for all that a fit may keep."""
        anchors, mask = min(MAX_ANCHORS, dim // 4) * reshapes, np.zeros(dim, bool)
        return cls(
            Warp.identity(min(MAX_WARPED, dim)) if reshapes else None,
            Shear.identity(MAX_SHEARING, dim) if reshapes and 1 < dim <= SMALL_DIM else None,
            Rescaling.identity(anchors, dim) if anchors else None,
            form and Conditional.identity(form, num_scales),
            form and Rescaling.identity(num_scales, dim),
            mask if movable else None,
            mask if masked else None,
        )

    @property
    def parts(self) -> list[Transform]:
        return [part for part in self[: -len(_MASKS)] if part is not None]

    def place(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        total = 0 * x[..., 0]
        for part in self.parts:
            x, log_det = part.place(x)
            total += log_det
        return x, total

    def locate(self, y: AnyArray) -> AnyArray:
        for part in reversed(self.parts):
            y = part.locate(y)
        return y

    @property
    def price(self) -> float:
        return sum(part.price for part in self.parts)

    def padded(self, like: "Transforms") -> "Transforms":
        """The same map with the parts and shapes of ``like``."""

        def part(own: Any, other: Any) -> Any:
            if other is None or isinstance(other, np.ndarray):
                return other if other is None else other & False if own is None else own
            return other.blank() if own is None else own.padded(other)

        return Transforms._make(map(part, self, like))
