"""The paper's θ-step, in preconditioned coordinates."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.step.frame import Edge, Frame, Iterate, Move, finite_or_zero, trapezoid_work
from numpyro_ila.step.proximal import Equation, Solution
from numpyro_ila.target import is_finite


def implicit_equation(
    frame: Frame, step_size: Array, theta: Array | float, noise: Array
) -> Equation:
    """Set up the update δ = -h/2 [θ g(δ) + (1 - θ) g(0)] + √h z, where g = Lᵀ∇f(x + L δ)."""
    explicit = -step_size * (1 - theta) / 2 * frame.origin.pulled + jnp.sqrt(step_size) * noise
    return Equation(frame, step_size, step_size * theta / 2, explicit)


def _carry(equation: Equation, found: Iterate) -> Array:
    """Return how the next step's explicit part would differ after one more Newton iteration.

    A loose solve errs to the same side at every step. Passing the error on stops it accumulating.
    """
    stiffness = equation.step_size / 2 * equation.frame.curvature
    damping = 1 + equation.weight * equation.frame.curvature
    return (stiffness / damping - 1) * equation.residual(found)


def solve_explicit(equation: Equation) -> Solution:
    """Return the explicit step of θ = 0, which leaves nothing to solve."""
    end = equation.frame.evaluate(equation.shift)
    return Solution(end, is_finite(end.point), jnp.ones((), jnp.int32))


def theta_step(equation: Equation, noise: Array, solve: Callable[[Equation], Solution]) -> Move:
    """Take one step of the paper's Algorithm 2. A failed solve leaves the chain where it was."""
    start = equation.frame.origin
    found, solved, num_grads = solve(equation)
    end = select(solved, found, start)
    # At θ = ½ the step is the trapezoid rule for Hamilton's equations, from the momentum z.
    kick = jnp.sqrt(equation.step_size) / 2 * (start.pulled + end.pulled)
    momentum = jnp.where(solved, noise - kick, noise)
    rise = found.point.energy - start.point.energy
    return Move(
        end=end,
        diverging=~solved,
        num_grads=num_grads,
        residual=jnp.nan_to_num(equation.gradient_norm(found), nan=jnp.inf),
        energy_error=finite_or_zero(rise - trapezoid_work(start, found)),
        accept_prob=solved.astype(noise.dtype),
        hamiltonian=end.point.energy + momentum @ momentum / 2,
        step_rejection=jnp.zeros_like(rise),
        carry=jnp.where(solved, _carry(equation, found), 0),
        edge=Edge.none(noise),
    )
