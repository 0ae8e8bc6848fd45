"""The search for the mode, by jaxopt's L-BFGS. No other module imports jaxopt."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.target import Point, Target, is_finite, rounding_error, unevaluated

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt

#: Each shortens the step fivefold. After this many, rounding or a kink has stopped the search.
_MAX_BACKTRACKS = 15
#: A step that lowers the energy by this much a coordinate is still far above the posterior's bulk.
#: A funnel's neck is entered more gently.
_STEEP = 5
#: No step moves a coordinate by more than this multiple of 1 + its size. A quasi-Newton step from
#: a flat stretch can make a rate e³⁰, at which a differential equation's solver never returns.
_STRIDE = 2


class _Search(NamedTuple):
    u: Array
    state: Any
    length: Array
    backtracks: Array
    num_grads: Array
    #: The energy at the start.
    height: Array
    landing: Array


class Descent(NamedTuple):
    lowest: Point
    fall: Array
    num_grads: Array
    #: Where the last steep step ended, in the model's coordinates. NaN if there was none.
    landing: Array


def mode_tolerance(x: Array) -> float:
    """The distance from the mode, in posterior sds a coordinate, at which a search may end."""
    return 1e-5 if jnp.finfo(x.dtype).bits == 64 else 1e-3


def descend(
    target: Target, x: Array, preconditioner: Preconditioner, budget: Array | int
) -> Descent:
    """Go downhill from x.

    jaxopt makes the steps and keeps the history. Step lengths are judged here, because its
    line searches take up to four times as long to compile, and an overflow must be undone.
    """

    def objective(last: Array, u: Array) -> tuple[tuple[Array, tuple[Point, Array]], Array]:
        y = x + preconditioner.push(u)
        excess = jnp.max(jnp.abs(y - last) / (_STRIDE * (1 + jnp.abs(last))))
        point = target(jnp.where(excess <= 1, y, last))
        return (point.energy, (point, excess)), preconditioner.pull(point.grad)

    def lbfgs(fun: Any, length: Array) -> Any:
        return jaxopt.LBFGS(
            fun, value_and_grad=True, has_aux=True, stepsize=lambda _: length, jit=False
        )

    def unfinished(search: _Search) -> Array:
        far = search.state.error > mode_tolerance(x) * x.size**0.5
        going = far & (search.num_grads <= budget) & (search.backtracks < _MAX_BACKTRACKS)
        return (search.num_grads == 0) | (going & jnp.isfinite(search.height))

    def advance(search: _Search) -> _Search:
        # The first pass has no gradient to follow. It evaluates x, so the model compiles once.
        old, opening = search.state, search.num_grads == 0
        u, new = lbfgs(partial(objective, old.aux.x), search.length).update(search.u, old)
        new, excess = new._replace(aux=new.aux[0]), new.aux[1]
        slope, end_slope = (u - search.u) @ old.grad, (u - search.u) @ new.grad
        lower = new.value < old.value + 1e-4 * slope
        level = (new.value <= old.value + rounding_error(old.value)) & (new.error < old.error)
        accept = is_finite(new.aux) & (opening | (jnp.isfinite(new.error) & (lower | level)))
        accept &= opening | (excess <= 1)
        # A pair without positive curvature would turn later steps uphill: forget it and speed up.
        curved = end_slope > slope + 1e-3 * jnp.abs(slope)
        # The first step is scaled through gamma: a huge gradient would overflow a norm.
        gamma = jnp.where(opening, 1 / jnp.maximum(1, jnp.max(jnp.abs(new.grad))), old.gamma)
        moved = old._replace(
            value=new.value, grad=new.grad, error=new.error, aux=new.aux, gamma=gamma
        )
        u, state = select(accept, (u, select(curved, new, moved)), (search.u, old))
        faster = jnp.where(curved | opening, 1, 4 * search.length)
        drop = old.aux.in_model.energy - new.aux.in_model.energy
        steep = accept & ~opening & (drop > _STEEP * (x.size + 10))
        return _Search(
            u,
            state,
            jnp.where(accept, faster, search.length / jnp.where(excess > 1, 1.1 * excess, 5)),
            jnp.where(accept, 0, search.backtracks + 1),
            search.num_grads + 1,
            jnp.where(opening, state.value, search.height),
            jnp.where(steep, new.aux.in_model.x, search.landing),
        )

    blank, zero, one = unevaluated(target, x), jnp.zeros((), jnp.int32), jnp.ones((), x.dtype)
    state = lbfgs(lambda _: ((blank.energy, blank), blank.grad), one).init_state(blank.grad)
    first = _Search(blank.grad, state, one, zero, zero, blank.energy, jnp.full_like(x, jnp.nan))
    search = jax.lax.while_loop(unfinished, advance, first)
    end = search.state
    return Descent(end.aux, search.height - end.value, search.num_grads, search.landing)
