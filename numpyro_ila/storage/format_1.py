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
from numpyro_ila.storage import format_2, format_4


def _rows(vector: Array, count: int) -> Array:
    return jnp.repeat(vector[..., None, :], count, axis=-2)


def _monitor(*fields: Any) -> Monitor:
    *counts, centre = fields[:6]
    sums = (jnp.concatenate([old, _rows(0 * centre, 1)], axis=-2) for old in fields[6:])
    old = (*counts, centre, *sums, _rows(centre, NUM_KEPT), None, None)
    return format_4.monitor(**dict(zip(Monitor._fields, old, strict=False)))


def _adaptation(*fields: Any) -> AdaptState:
    step_size, preconditioner, curvature, scale, extremes, num_warmup, *tuned, _ = fields
    zero = jnp.zeros_like(step_size)
    # Format 1 kept `adjusted` in the kernel, whose True or False overrides the state's.
    return format_2.adaptation(
        step_size=step_size,
        adjusted=zero > 0,
        verdict=StepKind(),
        width=zero + 1,
        moves_per_draw=zero + 1,
        preconditioner=preconditioner,
        curvature=curvature,
        scale=scale,
        extremes=extremes,
        pseudo=None,
        reshaping=None,
        expansion=None,
        num_warmup=num_warmup,
        tuning=format_4.tuning(*tuned[:3]),
    )


def _state(*fields: Any) -> ILAState:
    *first, search, monitor, key_mark, steps_in_place, _, carry, error_slope = fields
    public = dict(zip(ILAState._fields, first, strict=False))
    cursor = Cursor(
        point=None,  # type: ignore[arg-type]
        stale=public["i"] < 0,
        key_mark=key_mark,
        draws_in_place=steps_in_place,
        carry=carry,
        error_slope=error_slope,
    )
    return format_2.state(
        **public,
        energy=public["potential_energy"],
        mean_accept_prob=public["accept_prob"],
        num_steps=jnp.ones_like(public["i"]),
        search=search,
        monitor=monitor,
        cursor=cursor,
    )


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
    "settings": SimpleNamespace(
        Settings=_stand_in(lambda *old: Options._make((*old, False, 1, None)))
    ),
    "source": SimpleNamespace(Source=_stand_in(lambda *old: Posterior._make((*old, {}, False)))),
    "state": SimpleNamespace(ILAState=_stand_in(_state), Search=_stand_in(format_2.search)),
}
for _name, _classes in _OLD_MODULES.items():
    _module = sys.modules[f"numpyro_ila.{_name}"] = ModuleType(f"numpyro_ila.{_name}")
    vars(_module).update(vars(_classes))
