"""The implicit part of a step: find δ with r(δ) = δ + c Lᵀ∇f(x + L δ) - b = 0.

r is the gradient of Φ(δ) = c f(x + L δ) + ½ |δ - b|². With c = hθ/2, Φ is h/2 times the paper's
F in preconditioned coordinates, so ‖∇F‖ = 2 ‖r‖ / h.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.step.frame import Frame, Iterate
from numpyro_ila.target import is_finite, rounding_error

#: BFGS updates to keep. A solve that needs more starts again from the curvature.
_MEMORY = 12
#: Backtracks shorten a step to 0.3 of itself, so this many reach a thousandth.
_MAX_BACKTRACKS = 6
#: The default bounds on r / √h, which perturbs the step's standard normal noise.
_RMS_TOLERANCE = 0.04
_MAX_TOLERANCE = 0.1
_MAX_SLACK = 6


class Equation(NamedTuple):
    """The implicit equation r(δ) = 0 of one step."""

    frame: Frame
    step_size: Array
    weight: Array
    shift: Array

    def residual(self, iterate: Iterate) -> Array:
        return iterate.delta + self.weight * iterate.pulled - self.shift

    def objective(self, iterate: Iterate) -> Array:
        """Return Φ(δ) - Φ(0)."""
        rise = iterate.point.energy - self.frame.origin.point.energy
        return self.weight * rise + iterate.delta @ (iterate.delta / 2 - self.shift)

    def gradient_norm(self, iterate: Iterate) -> Array:
        """Return the paper's ‖∇F‖."""
        return 2 / self.step_size * jnp.linalg.norm(self.residual(iterate))

    def is_solved(self, iterate: Iterate, tol: float | None, num_grads: Array) -> Array:
        """Return whether the residual meets ``tol``, or the default rule if that is None."""
        if tol is not None:
            return self.gradient_norm(iterate) <= tol
        # A kink or rounding puts a floor under the residual, so a long solve settles for more.
        slack = jnp.minimum((1 + num_grads.astype(self.shift.dtype)) / 2, _MAX_SLACK)
        squares = self.residual(iterate) ** 2
        # The mean alone would let one coordinate among thousands go unsolved.
        excess = jnp.maximum(
            jnp.mean(squares) / _RMS_TOLERANCE**2, jnp.max(squares) / _MAX_TOLERANCE**2
        )
        return excess <= slack**2 * self.step_size


class Solution(NamedTuple):
    iterate: Iterate
    solved: Array
    num_grads: Array


class _Search(NamedTuple):
    solution: Solution
    newton: Array  # The inverse Hessian times the residual.
    backtracks: Array
    #: The inverse Hessian is diag(1 + c λ)⁻¹ + Sᵀ A + Aᵀ S, with one row for each BFGS update.
    steps: Array
    partners: Array
    num_rows: Array


def solve(equation: Equation, tol: float | None, max_iter: int) -> Solution:
    """Solve the equation by BFGS with backtracking from δ = 0, at one gradient per iteration.

    The first inverse Hessian comes from the curvature, so one iteration solves a Gaussian.
    """
    first_inverse = 1 / (1 + equation.weight * equation.frame.curvature)

    def iterate(search: _Search) -> _Search:
        old, num_grads = search.solution.iterate, search.solution.num_grads + 1
        step = -(0.3 ** search.backtracks.astype(old.delta.dtype)) * search.newton
        new = equation.frame.evaluate(old.delta + step)
        before, after = equation.residual(old), equation.residual(new)
        finite = is_finite(new.point)
        solved = finite & equation.is_solved(new, tol, num_grads)

        noise = equation.weight * rounding_error(old.point.energy)
        lower = equation.objective(new) <= equation.objective(old) + 1e-4 * (step @ before) + noise
        # Near the solution, differences of Φ are lost to rounding, but the residual is not.
        smaller = first_inverse @ (after**2 - 0.8 * before**2) < 0
        # Backtracking cannot end at a kink, or if the gradient at the origin is wrong.
        stuck = search.backtracks >= _MAX_BACKTRACKS
        accept = finite & (solved | lower | smaller | stuck)

        keep = ~stuck & (search.num_rows < _MEMORY)
        live = keep & (jnp.arange(_MEMORY) < search.num_rows)

        def inverse(v: Array) -> Array:
            along, across = (jnp.where(live, m @ v, 0) for m in (search.steps, search.partners))
            return first_inverse * v + along @ search.partners + across @ search.steps

        change = after - before
        newton, image = jax.vmap(inverse)(jnp.stack([after, change]))
        bend = step @ change
        learn = accept & ~stuck & (bend > 1e-3 * step @ step)
        partner = ((1 + change @ image / bend) / 2 * step - image) / bend
        partner = jnp.where(learn & jnp.isfinite(partner), partner, 0)
        newton += step * (partner @ after) + partner * (step @ after)

        row = jnp.where(keep, search.num_rows, 0)
        return _Search(
            solution=Solution(select(accept, new, old), solved=solved, num_grads=num_grads),
            newton=jnp.where(accept, newton, search.newton),
            backtracks=jnp.where(accept, 0, search.backtracks + 1),
            steps=search.steps.at[row].set(jnp.where(learn, step, 0)),
            partners=search.partners.at[row].set(partner),
            num_rows=row + learn,
        )

    def unfinished(search: _Search) -> Array:
        hopeless = search.backtracks > 3 * _MAX_BACKTRACKS
        return ~search.solution.solved & (search.solution.num_grads < max_iter) & ~hopeless

    zero = jnp.zeros((), jnp.int32)
    memory = jnp.zeros((_MEMORY, equation.shift.size), equation.shift.dtype)
    newton = first_inverse * equation.residual(equation.frame.origin)
    first = _Search(
        solution=Solution(equation.frame.origin, solved=jnp.zeros((), bool), num_grads=zero),
        newton=newton,
        backtracks=zero,
        steps=memory,
        partners=memory,
        num_rows=zero,
    )
    return jax.lax.while_loop(unfinished, iterate, first).solution


def solve_with(
    make_solver: Callable[..., Any], equation: Equation, tol: float | None, max_iter: int
) -> Solution:
    """Minimise Φ with a jaxopt solver, and judge its answer by the same rule as :func:`solve`."""

    def objective(delta: Array) -> tuple[Array, Array]:
        iterate = equation.frame.evaluate(delta)
        return equation.objective(iterate), equation.residual(iterate)

    h, dim = equation.step_size, equation.shift.size
    if tol is None:
        bound = min(_RMS_TOLERANCE * dim**0.5, _MAX_TOLERANCE) * jnp.sqrt(h)
    else:
        bound = tol * h / 2
    # Some solvers measure their error one iterate behind, hence the margin.
    solver = make_solver(
        fun=objective,
        value_and_grad=True,
        has_aux=False,
        tol=bound / 2,
        maxiter=max_iter,
        implicit_diff=False,
        jit=True,
        unroll=False,
    )
    delta, state = solver.run(equation.frame.origin.delta)
    iterate = equation.frame.evaluate(delta)
    count = getattr(state, "num_grad_eval", state.iter_num) + 1
    if getattr(solver, "linesearch", None) == "zoom":
        # Each zoom search counts one evaluation whose result is unused, so XLA never runs it.
        count -= state.iter_num
    num_grads = jnp.asarray(count, jnp.int32)
    solved = is_finite(iterate.point) & equation.is_solved(iterate, tol, num_grads)
    return Solution(iterate, solved, num_grads)
