"""Opens pickles of format 1, which name the modules and classes of release 0.1.

The folder ``format_1_modules`` keeps those names importable. Each class there takes the old fields,
in their old order, and builds today's part by way of format 2. Arrays may have leading axes of
chains or draws.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from numpyro_ila.model.posterior import Posterior
from numpyro_ila.options import Options
from numpyro_ila.sampling.monitor import NUM_KEPT, Monitor
from numpyro_ila.sampling.state import AdaptState, Cursor, ILAState, StepKind
from numpyro_ila.storage import format_2, format_4


def _rows(vector: Array, count: int) -> Array:
    return jnp.repeat(vector[..., None, :], count, axis=-2)


def monitor(*fields: Any) -> Monitor:
    *counts, centre = fields[:6]
    sums = (jnp.concatenate([old, _rows(0 * centre, 1)], axis=-2) for old in fields[6:])
    old = (*counts, centre, *sums, _rows(centre, NUM_KEPT), None, None)
    return format_4.monitor(**dict(zip(Monitor._fields, old, strict=False)))


def adaptation(*fields: Any) -> AdaptState:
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


def state(*fields: Any) -> ILAState:
    *first, search, sums, key_mark, steps_in_place, _, carry, error_slope = fields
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
        monitor=sums,
        cursor=cursor,
    )


def kernel_attributes(old: dict[str, Any]) -> dict[str, Any]:
    """Migrate a kernel. It goes on as it ran: in the model's coordinates, at one step a draw."""
    attributes = {k: v for k, v in old.items() if k not in ("_settings", "_source")}
    return attributes | {"_options": old["_settings"], "_posterior": old["_source"]}


def settings(*fields: Any) -> Options:
    return Options._make((*fields, False, 1, None))


def source(*fields: Any) -> Posterior:
    return Posterior._make((*fields, {}, False))


def stand_in(build: Callable[..., Any]) -> type:
    """Make a class that unpickles as whatever ``build`` returns for the stored fields."""
    return type("Format1", (), {"__new__": lambda _, *fields: build(*fields)})
