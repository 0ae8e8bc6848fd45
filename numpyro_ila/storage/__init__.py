"""What a pickle holds. It names two things in this package, ``ILA`` and ``_restore``.

A state is stored as nested dicts of arrays, each tagged with the part that it is. So classes may
move or be renamed. When a part gains or loses a field, raise the version and migrate the dicts.
"""

import copyreg
import dataclasses
from typing import Any

import jax

from numpyro_ila.fitting.task import Search
from numpyro_ila.geometry.choice import KINDS
from numpyro_ila.geometry.sparsity.factor import Layout
from numpyro_ila.jax_tools.packing import Packed, pack
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.model.posterior import Posterior
from numpyro_ila.options import Options
from numpyro_ila.recentring.cholesky import Block
from numpyro_ila.recentring.map import ConditionalMap, Indices, Selection, Structure
from numpyro_ila.recentring.split import SplitSpec
from numpyro_ila.sampling.monitor import Monitor
from numpyro_ila.sampling.state import AdaptState, Cursor, Fitted, History, ILAState, StepKind
from numpyro_ila.step.bias import Roughness
from numpyro_ila.step.jumps import Modes
from numpyro_ila.step.tuning import Tuning
from numpyro_ila.storage import format_1, format_2, format_3, format_4
from numpyro_ila.target import Point
from numpyro_ila.transforms import Rescaling, Shear, Transforms, Warp

FORMAT_VERSION = 5

_CLASSES: dict[str, Any] = {
    "state": ILAState,
    "adaptation": AdaptState,
    "fitted": Fitted,
    "history": History,
    "tuning": Tuning,
    "roughness": Roughness,
    "search": Search,
    "monitor": Monitor,
    "cursor": Cursor,
    "point": Point,
    "kind": StepKind,
    "expansion": Expansion,
    "layout": Layout,
    "transforms": Transforms,
    "warp": Warp,
    "rescaling": Rescaling,
    "shear": Shear,
    "modes": Modes,
    "conditional_map": ConditionalMap,
    "structure": Structure,
    "spec": SplitSpec,
    "block": Block,
    "indices": Indices,
    "selection": Selection,
    "packed": Packed,
    "options": Options,
    "posterior": Posterior,
    **KINDS,
}
_TAGS = {cls: tag for tag, cls in _CLASSES.items()}
_PART = "ila_part"

_BUILDERS = _CLASSES | {"packed": pack}
_BUILDERS_BY_VERSION = {
    2: _BUILDERS | format_4.BUILDERS | format_3.BUILDERS | format_2.BUILDERS,
    3: _BUILDERS | format_4.BUILDERS | format_3.BUILDERS,
    4: _BUILDERS | format_4.BUILDERS,
    5: _BUILDERS,
}


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, Packed):
        floats = value.floats
        tree = jax.device_get(value).unpacked()
        return {"tree": tree, "dtype": floats.dtype.name, "batch": floats.shape[:-1]}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict()


def _as_dicts(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_as_dicts, value))
    if type(value) not in _TAGS:
        return value
    return {_PART: _TAGS[type(value)], **{k: _as_dicts(v) for k, v in _fields(value).items()}}


def _built(value: Any, builders: dict[str, Any]) -> Any:
    if type(value) is tuple:
        return tuple(_built(part, builders) for part in value)
    if not (isinstance(value, dict) and _PART in value):
        return value
    fields = {name: _built(part, builders) for name, part in value.items() if name != _PART}
    return builders[value[_PART]](**fields)


def _restore(version: int, stored: Any) -> Any:
    if version not in _BUILDERS_BY_VERSION:
        raise ValueError("This was stored by a later numpyro-ila. Upgrade to open it.")
    return _built(stored, _BUILDERS_BY_VERSION[version])


def pack_kernel(attributes: dict[str, Any]) -> dict[str, Any]:
    kept = {k: _as_dicts(v) for k, v in attributes.items() if k not in ("_shared", "_progress")}
    return {"_format_version": FORMAT_VERSION, **kept}


def unpack_kernel(stored: dict[str, Any]) -> dict[str, Any]:
    attributes = dict(stored)
    version = attributes.pop("_format_version")
    if version == 1:
        return format_1.kernel_attributes(attributes)
    return {name: _restore(version, value) for name, value in attributes.items()}


_restore.__module__ = "numpyro_ila"
for _class in _TAGS:
    copyreg.pickle(_class, lambda value: (_restore, (FORMAT_VERSION, _as_dicts(value))))
