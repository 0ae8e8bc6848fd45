"""The kinds of stage. A new kind needs a file here, and a place in ``KINDS``."""

from numpyro_ila.transforms.interface import LearntStage, ModelStage, Stage
from numpyro_ila.transforms.kinds.block_map import BlockMap
from numpyro_ila.transforms.kinds.non_centred import NonCentred
from numpyro_ila.transforms.kinds.partition import Partition
from numpyro_ila.transforms.kinds.shear import Shear
from numpyro_ila.transforms.kinds.sparse_map import SparseMap
from numpyro_ila.transforms.kinds.warp import Warp

#: Learnt stages are applied in this order, and model stages of one turn are tried in it.
KINDS: list[type[Stage]] = [Warp, Shear, Partition, SparseMap, BlockMap, NonCentred]


def learnt_kinds() -> list[type[LearntStage]]:
    return [kind for kind in KINDS if issubclass(kind, LearntStage)]


def model_kinds() -> list[type[ModelStage]]:
    return [kind for kind in KINDS if issubclass(kind, ModelStage)]


def room_to_learn(dim: int, has_gaussian_effects: bool = False) -> tuple[LearntStage, ...]:
    """Return the identity, in learnt stages as large as a pilot may make them."""
    rooms = (kind.room(dim, has_gaussian_effects) for kind in learnt_kinds())
    return tuple(room for room in rooms if room is not None)
