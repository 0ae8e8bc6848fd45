"""The θ-step and its Metropolis-adjusted form, in preconditioned coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.step.proximal import Iterate, Problem, Solution
from numpyro_ila.target import Point, Target, is_finite


class Transition(NamedTuple):
    start: Iterate
    #: Equal to ``start`` after a failed solve or a rejection.
    end: Iterate
    diverging: Array
    num_grads: Array
    residual: Array
    energy_error: Array
    accept_prob: Array
    carry: Array


def implicit_equation(
    target: Target,
    preconditioner: Preconditioner,
    curvature: Array,
    point: Point,
    step_size: Array,
    theta: Array | float,
    noise: Array,
) -> Problem:
    """The paper's update δ = -h/2 [θ g(δ) + (1 - θ) g(0)] + √h z, where g = Lᵀ∇f(x + L δ)."""
    origin = Iterate(jnp.zeros_like(point.x), point, preconditioner.pull(point.grad))
    explicit_part = -step_size * (1 - theta) / 2 * origin.pulled + jnp.sqrt(step_size) * noise
    weight = step_size * theta / 2
    return Problem(target, preconditioner, curvature, origin, step_size, weight, explicit_part)


def energy_error(start: Iterate, end: Iterate) -> Array:
    """The trapezoid rule's error in f along the step. It is zero for a Gaussian."""
    return end.point.energy - start.point.energy - (start.pulled + end.pulled) @ end.delta / 2


def _finite_or_zero(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def _carry(problem: Problem, found: Iterate) -> Array:
    """How the next explicit part would differ had this solve made one more Newton step.

    A loose solve errs to the same side at each step. Passing the error on stops it from adding up.
    """
    stiffness = problem.step_size / 2 * problem.curvature
    damping = 1 + problem.weight * problem.curvature
    return (stiffness / damping - 1) * problem.residual(found)


def solve_explicit(problem: Problem) -> Solution:
    """θ = 0 leaves nothing to solve."""
    end = problem.evaluate(problem.shift)
    return Solution(end, is_finite(end.point), jnp.ones((), jnp.int32))


def theta_step(problem: Problem, solve: Callable[[Problem], Solution]) -> Transition:
    """One step of the paper's Algorithm 2. A failed solve leaves the chain where it was."""
    start = problem.origin
    found, solved, num_grads = solve(problem)
    return Transition(
        start,
        select(solved, found, start),
        ~solved,
        num_grads,
        jnp.nan_to_num(problem.gradient_norm(found), nan=jnp.inf),
        _finite_or_zero(energy_error(start, found)),
        solved.astype(start.delta.dtype),
        jnp.where(solved, _carry(problem, found), 0),
    )


def adjusted_step(problem: Problem, uniform: Array, greedy: Array) -> Transition:
    """A Metropolis step whose proposal is the θ-step with only the Gaussian part implicit.

    The proposal δ = (1 + c λ)⁻¹ (-h/2 g + √h z) is Gaussian with a fixed covariance, so the
    ratio of densities needs no determinant. ``greedy`` also takes every downhill move: it is
    for early warm-up, where a start far in a tail would otherwise stick.
    """
    start, h = problem.origin, problem.step_size
    damping = 1 + problem.weight * problem.curvature
    proposal = problem.evaluate(-problem.residual(start) / damping)
    forward = damping * proposal.delta + h / 2 * start.pulled
    backward = -damping * proposal.delta + h / 2 * proposal.pulled
    fall = start.point.energy - proposal.point.energy
    log_ratio = fall + (forward - backward) @ (forward + backward) / (2 * h)
    finite = is_finite(proposal.point) & ~jnp.isnan(log_ratio)
    log_ratio = jnp.where(greedy, jnp.maximum(log_ratio, fall), log_ratio)
    accept_prob = jnp.where(finite, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    return Transition(
        start,
        select(uniform < accept_prob, proposal, start),
        ~finite,
        jnp.ones((), jnp.int32),
        jnp.zeros_like(h),
        _finite_or_zero(energy_error(start, proposal)),
        accept_prob,
        jnp.zeros_like(start.delta),
    )
