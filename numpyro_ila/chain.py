"""Advance a chain by one step, and adapt or monitor it. Pure JAX."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.chain_state import ILAState
from numpyro_ila.jax_tools.control_flow import select, when
from numpyro_ila.model.potential import flatten, unflattener
from numpyro_ila.options import Settings
from numpyro_ila.step import bias, proximal
from numpyro_ila.step import theta as transition
from numpyro_ila.step.monitor import Monitor, observe, start_monitor
from numpyro_ila.target import Point, Target
from numpyro_ila.warmup.adaptation import adapt, adapts, is_burning_in
from numpyro_ila.warmup.first_state import key_mark

_RECHECK_EVERY = 25


def _move(
    settings: Settings, target: Target, state: ILAState, point: Point, key: Array
) -> transition.Transition:
    geometry = state.adapt_state
    noise = jax.random.normal(key, (point.x.size + 1,), point.x.dtype)
    # θ = ½ does not damp a far start, so an adapting chain comes down from one with θ = 1.
    damped = adapts(settings) & is_burning_in(geometry, state.i) & state.descending
    theta = jnp.where(damped & (settings.theta > 0), 1, settings.theta).astype(noise.dtype)
    problem = transition.implicit_equation(
        target,
        geometry.preconditioner,
        geometry.curvature,
        point,
        geometry.step_size,
        theta,
        noise[1:],
    )
    if settings.adjusted:
        return transition.adjusted_step(problem, jax.scipy.special.ndtr(noise[0]), damped)
    if settings.theta == 0:
        return transition.theta_step(problem, transition.solve_explicit)
    if settings.tol is None:
        problem = problem._replace(shift=problem.shift + state.carry)
    solve = proximal.solve
    if settings.make_solver is not None:
        solve = partial(proximal.solve_with, settings.make_solver)
    return transition.theta_step(
        problem, partial(solve, tol=settings.tol, max_iter=settings.max_iter)
    )


def with_point(state: ILAState, point: Point) -> ILAState:
    unflatten = unflattener(state.z)
    return state._replace(
        z=unflatten(point.x), z_grad=unflatten(point.grad), potential_energy=point.energy
    )


def advance(settings: Settings, target: Target, state: ILAState) -> ILAState:
    # A resumed run may bring new data, under which the stored energy and gradient are stale.
    # If it kept the key, a stale energy shows as a run of rejections.
    resumed = key_mark(state.rng_key) != state.key_mark
    stale = resumed | (state.steps_in_place % _RECHECK_EVERY == _RECHECK_EVERY - 1)
    point = Point(flatten(state.z), state.potential_energy, flatten(state.z_grad))
    warming_up = state.i < state.adapt_state.num_warmup
    jump = (
        adapts(settings) & warming_up & (state.i == 0) & jnp.any(state.search.shortcut != point.x)
    )
    stale |= jump
    point = when(stale, lambda old: target(jnp.where(jump, state.search.shortcut, old.x)), point)

    key, step_key = jax.random.split(state.rng_key)
    step = _move(settings, target, state, point, step_key)
    geometry = state.adapt_state
    roughness, error_slope = bias.measure(
        step, state.error_slope, geometry.preconditioner, geometry.curvature, geometry.scale
    )

    adapt_state, adapt_grads = when(
        warming_up,
        lambda carry: adapt(settings, carry[0], state.i, step, roughness, target, step_key),
        (state.adapt_state, jnp.zeros((), jnp.int32)),
    )
    # The sums restart with each run. Their origin follows the chain until sampling begins.
    monitor: Monitor = state.monitor
    centre = monitor.centre + jnp.where(warming_up, 0.05 * (point.x - monitor.centre), 0)
    restart = resumed | (state.i == state.adapt_state.num_warmup)
    monitor = select(restart, start_monitor(centre), monitor._replace(centre=centre))
    moved = jnp.any(step.end.delta != 0)
    # Damping must end with the descent: it shrinks the spread, which drags a scale into its funnel.
    steep = point.energy - step.end.point.energy > point.x.size + 10
    return with_point(state, step.end.point)._replace(
        i=state.i + 1,
        diverging=step.diverging,
        num_grad_evals=step.num_grads + adapt_grads + stale,
        solver_residual=step.residual,
        energy_error=step.energy_error,
        accept_prob=step.accept_prob,
        adapt_state=adapt_state,
        rng_key=key,
        monitor=observe(monitor, step, roughness, geometry),
        key_mark=key_mark(key),
        steps_in_place=jnp.where(moved, 0, state.steps_in_place + 1),
        descending=jnp.where(moved, steep, state.descending),
        carry=step.carry,
        error_slope=error_slope,
    )
