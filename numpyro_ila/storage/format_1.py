"""Open pickles of format 1, which name the modules and classes of release 0.1.

Stand-ins for those modules are registered here. Each class in them takes the old fields, in their
old order, and builds today's part by way of format 2. Arrays may have leading axes of chains or
draws.
"""

import sys
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.model.posterior import Posterior
from numpyro_ila.options import Options
from numpyro_ila.sampling.monitor import NUM_KEPT, Monitor
from numpyro_ila.sampling.state import AdaptState, Cursor, ILAState, StepKind
from numpyro_ila.step.bias import Roughness
from numpyro_ila.storage import format_2


def _rows(vector: Array, count: int) -> Array:
    return jnp.repeat(vector[..., None, :], count, axis=-2)


def _monitor(*fields: Any) -> Monitor:
    *counts, centre = fields[:6]
    sums = (jnp.concatenate([old, _rows(0 * centre, 1)], axis=-2) for old in fields[6:])
    return Monitor._make((*counts, centre, *sums, _rows(centre, NUM_KEPT), None, None))


def _adaptation(*fields: Any) -> AdaptState:
    step_size, preconditioner, curvature, scale, extremes, num_warmup, *tuned, _ = fields
    zero = jnp.zeros_like(step_size)
    # Format 1 kept `adjusted` in the kernel, whose True or False overrides the state's.
    return format_2.adaptation(
        step_size, zero > 0, StepKind(), zero + 1, zero + 1, preconditioner, curvature, scale,
        extremes, None, None, None, num_warmup, format_2.tuning(*tuned[:3]),
    )  # fmt: skip


def _state(*fields: Any) -> ILAState:
    *public, search, monitor, key_mark, steps_in_place, _, carry, error_slope = fields
    i, energy, accept_prob = public[0], public[3], public[8]
    cursor = Cursor(None, i < 0, key_mark, steps_in_place, carry, error_slope)  # type: ignore[arg-type]
    values = (*public, energy, accept_prob, jnp.ones_like(i), search, monitor, cursor)
    return format_2.state(**dict(zip(ILAState._fields, values, strict=True)))


def kernel_attributes(old: dict[str, Any]) -> dict[str, Any]:
    """The kernel goes on as it ran: in the model's coordinates, at one step a draw."""
    attributes = {k: v for k, v in old.items() if k not in ("_settings", "_source")}
    return attributes | {"_options": old["_settings"], "_posterior": old["_source"]}


def _stand_in(build: Callable[..., Any]) -> type:
    return type("Format1", (), {"__new__": lambda _, *fields: build(*fields)})


_OLD_MODULES = {
    "adaptation": SimpleNamespace(AdaptState=_stand_in(_adaptation)),
    "bias": SimpleNamespace(Roughness=Roughness),
    "monitor": SimpleNamespace(Monitor=_stand_in(_monitor)),
    "preconditioner": SimpleNamespace(Dense=Dense, LowRank=LowRank),
    "refit": SimpleNamespace(Window=_stand_in(lambda *_: None)),
    "settings": SimpleNamespace(Settings=_stand_in(lambda *old: Options._make((*old, False, 1)))),
    "source": SimpleNamespace(Source=_stand_in(lambda *old: Posterior._make((*old, {}, False)))),
    "state": SimpleNamespace(ILAState=_stand_in(_state), Search=_stand_in(format_2.search)),
}
for _name, _classes in _OLD_MODULES.items():
    _module = sys.modules[f"numpyro_ila.{_name}"] = ModuleType(f"numpyro_ila.{_name}")
    vars(_module).update(vars(_classes))
