"""The search for the mode, by jaxopt's L-BFGS. No other module imports jaxopt."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.target import Point, Target, is_finite, rounding_error

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt

_MAX_BACKTRACKS = 15


class _Search(NamedTuple):
    u: Array
    state: Any
    length: Array
    backtracks: Array
    num_grads: Array


def mode_tolerance(x: Array) -> float:
    """The distance from the mode, in posterior sds a coordinate, at which a search may end."""
    return 1e-5 if jnp.finfo(x.dtype).bits == 64 else 1e-3


def descend(
    target: Target, start: Point, preconditioner: Preconditioner, budget: int
) -> tuple[Point, Array]:
    """Go downhill with at most ``budget`` gradients. Return the lowest point and the count.

    jaxopt makes the steps and keeps the history. Step lengths are judged here, because its
    line searches take up to four times as long to compile, and an overflow must be undone.
    """

    def objective(u: Array) -> tuple[tuple[Array, Point], Array]:
        point = target(start.x + preconditioner.push(u))
        return (point.energy, point), preconditioner.pull(point.grad)

    def lbfgs(fun: Any, length: Array) -> Any:
        return jaxopt.LBFGS(
            fun, value_and_grad=True, has_aux=True, stepsize=lambda _: length, jit=False
        )

    def unfinished(search: _Search) -> Array:
        far = search.state.error > mode_tolerance(start.x) * start.x.size**0.5
        return far & (search.num_grads < budget) & (search.backtracks < _MAX_BACKTRACKS)

    def advance(search: _Search) -> _Search:
        old = search.state
        u, new = lbfgs(objective, search.length).update(search.u, old)
        slope, end_slope = (u - search.u) @ old.grad, (u - search.u) @ new.grad
        lower = new.value < old.value + 1e-4 * slope
        level = (new.value <= old.value + rounding_error(old.value)) & (new.error < old.error)
        accept = is_finite(new.aux) & jnp.isfinite(new.error) & (lower | level)
        # A pair without positive curvature would turn later steps uphill: forget it and speed up.
        curved = end_slope > slope + 1e-3 * jnp.abs(slope)
        moved = old._replace(value=new.value, grad=new.grad, error=new.error, aux=new.aux)
        u, state = select(accept, (u, select(curved, new, moved)), (search.u, old))
        length = jnp.where(accept, jnp.where(curved, 1, 4 * search.length), search.length / 5)
        backtracks = jnp.where(accept, 0, search.backtracks + 1)
        return _Search(u, state, length, backtracks, search.num_grads + 1)

    origin, grad = jnp.zeros_like(start.x), preconditioner.pull(start.grad)
    length = 1 / jnp.maximum(1, jnp.max(jnp.abs(grad)))
    state = lbfgs(lambda _: ((start.energy, start), grad), length).init_state(origin)
    # The first step is scaled through gamma: a huge gradient would overflow a norm.
    state = state._replace(gamma=length)
    zero = jnp.zeros((), jnp.int32)
    first = _Search(origin, state, jnp.ones_like(length), zero, zero)
    search = jax.lax.while_loop(unfinished, advance, first)
    return search.state.aux, search.num_grads
