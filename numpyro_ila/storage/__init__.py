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
from numpyro_ila.sampling.monitor import Monitor
from numpyro_ila.sampling.state import AdaptState, Cursor, Fitted, History, ILAState, StepKind
from numpyro_ila.step.bias import Roughness
from numpyro_ila.step.jumps import Modes
from numpyro_ila.step.tuning import Tuning
from numpyro_ila.storage import format_1, format_2, format_3, format_4, format_5
from numpyro_ila.storage.rescaling import Rescaling
from numpyro_ila.target import Point
from numpyro_ila.transforms import Transforms, kinds

FORMAT_VERSION = _LATEST = 6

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
    "modes": Modes,
    "packed": Packed,
    "options": Options,
    "posterior": Posterior,
    **KINDS,
}
_PART = "ila_part"
#: The modules that migrate each format. Each builds on those of the later formats.
_MIGRATIONS = {2: format_2, 3: format_3, 4: format_4, 5: format_5}


def _classes() -> dict[str, Any]:
    """Return each class by its tag, with those that the stages name."""
    found = dict(_CLASSES)
    stages: list[Any] = [*kinds.KINDS, Rescaling]
    for kind in stages:
        found |= {kind.tag: kind, **kind.records}
    return found


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, Packed):
        floats = value.floats
        tree = jax.device_get(value).unpacked()
        return {"tree": tree, "dtype": floats.dtype.name, "batch": floats.shape[:-1]}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict()


def _as_dicts(value: Any) -> Any:
    tags = {cls: tag for tag, cls in _classes().items()}

    def convert(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(convert, value))
        if type(value) not in tags:
            return value
        return {_PART: tags[type(value)], **{k: convert(v) for k, v in _fields(value).items()}}

    return convert(value)


def _built(value: Any, builders: dict[str, Any]) -> Any:
    if type(value) is tuple:
        return tuple(_built(part, builders) for part in value)
    if not (isinstance(value, dict) and _PART in value):
        return value
    if value[_PART] not in builders:
        raise ValueError(
            f"This holds a stage {value[_PART]!r} that is not known here. Open it with the "
            "numpyro-ila that stored it, whose transforms.kinds.KINDS lists that stage."
        )
    fields = {name: _built(part, builders) for name, part in value.items() if name != _PART}
    return builders[value[_PART]](**fields)


def _restore(version: int, stored: Any) -> Any:
    if version > _LATEST:
        raise ValueError("This was stored by a later numpyro-ila. Upgrade to open it.")
    builders = _classes() | {"packed": pack}
    for older in range(_LATEST - 1, version - 1, -1):
        builders |= _MIGRATIONS[older].BUILDERS
    return _built(stored, builders)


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
for _class in _classes().values():
    copyreg.pickle(_class, lambda value: (_restore, (FORMAT_VERSION, _as_dicts(value))))
