"""What a pickle holds. It names two things in this package, ``ILA`` and ``_restore``.

A state is stored as nested dicts of arrays, each tagged with the part that it is. So classes may
move or be renamed. When a part gains or loses a field, raise the version and migrate the dicts.
"""

import copyreg
from typing import Any

from numpyro_ila.geometry.choice import KINDS
from numpyro_ila.geometry.sparsity.factor import Layout
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.model.posterior import Posterior
from numpyro_ila.options import Options
from numpyro_ila.sampling.monitor import Monitor
from numpyro_ila.sampling.state import AdaptState, Cursor, ILAState, Search, StepKind
from numpyro_ila.sampling.tuning import Tuning
from numpyro_ila.step.bias import Roughness
from numpyro_ila.step.jumps import Modes
from numpyro_ila.storage import format_1, format_2
from numpyro_ila.target import Point
from numpyro_ila.transforms import Conditional, Rescaling, Shear, Transforms, Warp

FORMAT_VERSION = 3

_PARTS: dict[str, Any] = {
    "state": ILAState, "adaptation": AdaptState, "tuning": Tuning, "roughness": Roughness,
    "search": Search, "monitor": Monitor, "cursor": Cursor, "point": Point, "kind": StepKind,
    "expansion": Expansion, "layout": Layout, "transforms": Transforms, "warp": Warp,
    "rescaling": Rescaling, "conditional": Conditional, "shear": Shear, "modes": Modes,
    "options": Options, "posterior": Posterior, **KINDS,
}  # fmt: skip
_TAGS = {cls: tag for tag, cls in _PARTS.items()}
_PART = "ila_part"


def _pack(value: Any) -> Any:
    if type(value) not in _TAGS:
        return value
    fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
    return {_PART: _TAGS[type(value)], **{k: _pack(v) for k, v in fields.items()}}


def _unpack(value: Any, builders: dict[str, Any]) -> Any:
    if not (isinstance(value, dict) and _PART in value):
        return value
    fields = {name: _unpack(part, builders) for name, part in value.items() if name != _PART}
    return builders[value[_PART]](**fields)


def _restore(version: int, packed: Any) -> Any:
    if version > FORMAT_VERSION:
        raise ValueError("This was stored by a later numpyro-ila. Upgrade to open it.")
    return _unpack(packed, _PARTS | format_2.BUILDERS if version == 2 else _PARTS)


def pack_kernel(attributes: dict[str, Any]) -> dict[str, Any]:
    kept = {k: _pack(v) for k, v in attributes.items() if k not in ("_shared", "_progress")}
    return {"_format_version": FORMAT_VERSION, **kept}


def unpack_kernel(stored: dict[str, Any]) -> dict[str, Any]:
    attributes = dict(stored)
    version = attributes.pop("_format_version")
    if version == 1:
        return format_1.kernel_attributes(attributes)
    return {name: _restore(version, value) for name, value in attributes.items()}


_restore.__module__ = "numpyro_ila"
for _part in _TAGS:
    copyreg.pickle(_part, lambda value: (_restore, (FORMAT_VERSION, _pack(value))))
