"""Open pickles of format 5, which had a field for each kind of stage.

Their chains go on in the same coordinates, except for a series that a ``scan`` built. Its map no
longer exists, so such a chain is fitted anew, from where it stands, at its next draw. Arrays may
have leading axes of chains or draws.
"""

from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.arrays import with_precision
from numpyro_ila.recentring.cholesky import Block
from numpyro_ila.recentring.map import ConditionalMap
from numpyro_ila.recentring.split import SplitSpec
from numpyro_ila.sampling.state import Fitted, ILAState, StepKind
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.kinds import room_to_learn
from numpyro_ila.transforms.kinds.block_map import BlockMap
from numpyro_ila.transforms.kinds.non_centred import NonCentred
from numpyro_ila.transforms.kinds.shear import Shear

#: In ``refit_at``, until the state that holds it says which draw is next.
_NEXT_DRAW = -2


class Gone:
    """Stands for transforms that no longer exist. A refit cannot add the mask of ``unused``."""

    def __init__(self, unused: Any) -> None:
        self.unused = unused


class _SpecOfScan(SplitSpec):
    """Marks a map that eliminated a ``scan``."""


def _spec(series: int | None = None, **kept: Any) -> SplitSpec:
    return SplitSpec(**kept) if series is None else _SpecOfScan(**kept)


def _shear(anchors: Any, standard: Any, weights: Any) -> Shear:
    """Build a shear that covered all coordinates, and scaled none."""
    zeros = np.zeros_like(np.asarray(weights)[..., 0, :])
    row = zeros[..., 0, :]
    return Shear(
        anchors=anchors,
        standard=standard,
        indices=np.broadcast_to(np.arange(row.shape[-1], dtype=np.int32), row.shape),
        weights=np.insert(weights, 1, 0, axis=-2),
        intercept=row,
        slopes=zeros,
        rates=zeros,
    )


def transforms(
    warp: Any = None,
    shear: Any = None,
    rescaling: Any = None,
    conditional_map: ConditionalMap | None = None,
    non_centred: Any = None,
    unused: Any = None,
) -> Transforms | Gone:
    stages = [warp, shear, rescaling]
    if conditional_map is not None:
        if isinstance(conditional_map.structure.spec, _SpecOfScan):
            return Gone(unused)
        stages.append(BlockMap(conditional_map))
    if non_centred is not None:
        stages.append(NonCentred(non_centred))
    return Transforms(stages=tuple(each for each in stages if each is not None), unused=unused)


def fitted(**fields: Any) -> Fitted:
    """Build a chain's fit. If its transforms are gone, leave room for new ones."""
    found = Fitted(**fields)
    if not isinstance(fields["transforms"], Gone):
        return found
    *batch, dim = found.scale.shape
    mask = np.zeros(dim, bool)
    room = Transforms(
        stages=(*room_to_learn(dim), NonCentred(mask)),
        unused=None if fields["transforms"].unused is None else mask,
    )
    room = with_precision(room, found.scale.dtype)
    return found._replace(
        transforms=jax.tree.map(lambda leaf: np.broadcast_to(leaf, (*batch, *leaf.shape)), room),
        kind=StepKind(),
        modes=None,
        refit_at=np.full((*batch, 1), _NEXT_DRAW, np.int32),
    )


def state(**fields: Any) -> ILAState:
    """Build a state, and schedule any refit that it needs for its next draw."""
    found = ILAState(**fields)
    refit_at = found.fitted.refit_at
    if refit_at is None or not np.all(refit_at == _NEXT_DRAW):
        return found
    found = found.with_fitted(found.fitted._replace(refit_at=np.asarray(found.i)[..., None]))
    return found.with_history(found.history._replace(monitor=found.monitor._replace(visits=None)))


#: What builds each part that has changed.
BUILDERS: dict[str, Any] = {
    "state": state,
    "fitted": fitted,
    "transforms": transforms,
    "shear": _shear,
    "spec": _spec,
    "block": lambda width, num_states=0, **kept: Block(group_size=width, **kept),
}
