"""The paper's results as functions.

They concern the unpreconditioned chain on a potential f whose Hessian lies between m and M, with
h in the paper's scaling (drift h/2, noise √h). Functions of constants take Python numbers and
work in double precision. Functions of a potential take a flat vector and can be traced by JAX.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.jax_tools.evaluator import Evaluator, direct_evaluator
from numpyro_ila.jax_tools.host import run_through_callbacks
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.search.laplace import fit_laplace
from numpyro_ila.step import size as _step_size
from numpyro_ila.step.size import check_theta
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.mapped import Setting
from numpyro_ila.transforms.target import HostTarget

__all__ = [
    "Contraction",
    "contraction",
    "gaussian_stationary_covariance",
    "glm_curvature_bounds",
    "is_geometrically_ergodic",
    "large_step_covariance",
    "large_step_map",
    "log_linear_spectrum",
    "subproblem_condition_number",
    "switching_step_size",
    "transition_log_density",
    "wasserstein_bound",
]

Potential = Callable[[Array], Array]


def _check_step(step_size: float) -> None:
    if not 0 < step_size < math.inf:
        raise ValueError(f"step_size must be positive and finite, but is {step_size}.")


def _check_curvature(m: float, M: float) -> None:
    if not 0 < m <= M < math.inf:
        raise ValueError(f"Need 0 < m <= M < inf, the Hessian's bounds, but m={m} and M={M}.")


def _check_constants(m: float, M: float, step_size: float, theta: float) -> None:
    check_theta(theta)
    _check_curvature(m, M)
    _check_step(step_size)


def _check_stable(M: float, step_size: float, theta: float) -> None:
    if step_size * M * (1 - 2 * theta) >= 4:
        raise ValueError(
            f"step_size={step_size:g} is unstable for theta={theta:g}. Keep it below "
            f"4 / (M (1 - 2 theta)) = {4 / (M * (1 - 2 * theta)):.4g}, or use theta >= 0.5."
        )


def _vector(x: ArrayLike) -> Array:
    return jnp.atleast_1d(jnp.asarray(x, jnp.result_type(jnp.asarray(x), float)))


def transition_log_density(
    potential_fn: Potential, y: ArrayLike, x: ArrayLike, step_size: float, theta: float = 0.5
) -> Array:
    """Compute log p(y | x) for a step from x to y. I + hθ∇²f/2 must be positive definite."""
    theta, h, x, y = check_theta(theta), step_size, _vector(x), _vector(y)
    if not isinstance(h, jax.core.Tracer):
        _check_step(h)
    grad = jax.grad(potential_fn)
    noise = y - x + h / 2 * (theta * grad(y) + (1 - theta) * grad(x))
    jacobian = jnp.eye(y.size) + h * theta / 2 * jax.hessian(potential_fn)(y)
    log_normal = -noise @ noise / (2 * h) - y.size / 2 * jnp.log(2 * jnp.pi * h)
    return jnp.linalg.slogdet(jacobian)[1] + log_normal


def is_geometrically_ergodic(
    m: float, M: float, step_size: float, theta: float = 0.5, gamma: float = 0.0
) -> bool:
    """Whether Theorem 1's sufficient conditions hold.

    :param m: the limit inferior of ⟨∇f(x), x⟩ / ‖x‖² as x grows.
    :param M: the Lipschitz constant of ∇f.
    :param gamma: a number that makes ∇²f + γ I positive semi-definite. 0 for a convex f.
    """
    _check_constants(m, M, step_size, theta)
    if not gamma >= 0:
        raise ValueError(f"gamma must not be negative, but is {gamma}. Use 0 for a convex f.")
    return bool(step_size * theta * gamma < 2 and step_size * M**2 * (1 - 2 * theta) < 4 * m)


def subproblem_condition_number(m: float, M: float, step_size: float, theta: float = 0.5) -> float:
    """Compute κ_h, the condition number of the proximal problem."""
    _check_constants(m, M, step_size, theta)
    return (2 + theta * step_size * M) / (2 + theta * step_size * m)


def switching_step_size(m: float, M: float, theta: float = 0.5) -> float:
    """Compute h*, beyond which the stiffest direction sets the rate.

    It is 4 / (M + m) at θ = 0, and infinite at θ = 1.
    """
    check_theta(theta)
    _check_curvature(m, M)
    lean, product = (theta - 0.5) * (M + m), theta * (1 - theta) * m * M
    root = math.hypot(lean, 2 * math.sqrt(product))
    if theta < 0.5:
        # The paper's form is 0 / 0 as θ nears 0. This is the same root, rationalised.
        return 4 / (root - lean)
    return (lean + root) / product if product > 0 else math.inf


class Contraction(NamedTuple):
    """Theorem 2's rate ρ and the factor C of its bias."""

    rho: float
    C: float


def contraction(m: float, M: float, step_size: float, theta: float = 0.5) -> Contraction:
    """Compute ρ and C of Theorem 2."""
    h, kappa = step_size, subproblem_condition_number(m, M, step_size, theta)
    _check_stable(M, h, theta)
    if h <= switching_step_size(m, M, theta):
        return Contraction((2 - h * (1 - theta) * m) / (2 + h * theta * m), kappa / m)
    rho = (h * (1 - theta) * M - 2) / (h * theta * M + 2)
    return Contraction(rho, kappa**2 * h / (4 + h * (2 * theta - 1) * M))


def wasserstein_bound(
    m: float,
    M: float,
    step_size: float,
    theta: float = 0.5,
    *,
    dim: int,
    num_steps: int,
    initial_distance: float,
    tol: float = 0.0,
) -> float:
    """Theorem 2's bound on the 2-Wasserstein distance from the target after ``num_steps``.

    ``initial_distance`` is that distance at the start, and ``tol`` is the solver's ε.
    """
    if not (dim >= 1 and num_steps >= 0 and initial_distance >= 0 and tol >= 0):
        raise ValueError("Need dim >= 1, and no negative num_steps, initial_distance or tol.")
    h, kappa = step_size, subproblem_condition_number(m, M, step_size, theta)
    rho, C = contraction(m, M, h, theta)
    noise = min(M * math.sqrt(h * dim) * (2 + math.sqrt(h * M)), 2 * math.sqrt(M * dim))
    return kappa * rho**num_steps * initial_distance + C * (tol + noise)


def gaussian_stationary_covariance(
    covariance: ArrayLike, step_size: float, theta: float = 0.5
) -> np.ndarray:
    """Compute Σ (I + h (θ - ½) Σ⁻¹ / 2)⁻¹, the chain's limit on a Gaussian with covariance Σ."""
    check_theta(theta)
    _check_step(step_size)
    matrix = np.asarray(covariance, float)
    square = matrix.ndim == 2 and matrix.shape == matrix.T.shape
    if not (square and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError("covariance must be a symmetric, positive definite matrix.")
    variances, vectors = np.linalg.eigh(matrix)
    _check_stable(1 / variances[0], step_size, theta)
    return vectors * variances / (1 + step_size * (theta - 0.5) / (2 * variances)) @ vectors.T


def large_step_map(potential_fn: Potential, x: ArrayLike, theta: float = 0.5) -> Array:
    """Theorem 3's x^θ, where a step from x lands as h grows: ∇f(x^θ) = (1 - 1/θ) ∇f(x).

    f must be strictly convex. The result is NaN if its gradient never takes that value.
    """
    if check_theta(theta) == 0:
        raise ValueError("At theta=0 a step has no limit as h grows. Use a theta in (0, 1].")
    x = _vector(x)
    slope = (1 - 1 / theta) * jax.grad(potential_fn)(x)
    tilted = jax.value_and_grad(lambda y: potential_fn(y) - slope @ y)
    setting = Setting(Transforms())
    program = stage(lambda _, y: jnp.append(*tilted(y)).astype(x.dtype), setting, x)

    def minimum(evaluator: Evaluator, x: np.ndarray) -> np.ndarray:
        unit, rng = Dense.identity(x.size), np.random.default_rng(0)
        mode, whitening, converged, _ = fit_laplace(
            HostTarget(evaluator), x.astype(float), unit, rng
        )
        # The search stops within about 1e-4 sds. One Newton step takes that to rounding.
        polished = mode.x - whitening.push(whitening.pull(mode.grad))
        return np.where(converged, polished, np.nan).astype(x.dtype)

    if is_traced((program, x)):
        return run_through_callbacks(
            minimum, lambda *_: program, {"evaluate": setting}, x.dtype, x, x
        )
    with np.errstate(all="ignore"):
        return jnp.asarray(minimum(direct_evaluator(lambda *_: program, x.dtype), np.asarray(x)))


def large_step_covariance(potential_fn: Potential, x: ArrayLike, theta: float = 0.5) -> Array:
    """Theorem 3's limit of Cov(√h (X' - x^θ)) for a step from x: 4 ∇²f(x^θ)⁻² / θ²."""
    inverse = jnp.linalg.inv(jax.hessian(potential_fn)(large_step_map(potential_fn, x, theta)))
    return 4 / theta**2 * inverse @ inverse


def glm_curvature_bounds(
    design: ArrayLike, prior_precision: float, max_variance: float = 0.25
) -> tuple[float, float]:
    """Bounds (m, M) on the Hessian of a GLM with the prior N(0, I / ``prior_precision``).

    ``max_variance`` is the supremum of the cumulant function's second derivative: ¼ for
    logistic regression, and 1 for a linear model with unit noise.
    """
    matrix = np.asarray(design, float)
    if matrix.ndim != 2 or not np.all(np.isfinite(matrix)):
        raise ValueError("design must be a finite matrix, with one row for each observation.")
    if not (prior_precision > 0 and max_variance > 0):
        raise ValueError("prior_precision and max_variance must be positive.")
    return prior_precision, float(np.linalg.norm(matrix, 2) ** 2 * max_variance + prior_precision)


def log_linear_spectrum(m: float, M: float, dim: int) -> Array:
    """The paper's model spectrum: ``dim`` eigenvalues from M down to m, evenly spaced in log."""
    _check_curvature(m, M)
    if dim < 1:
        raise ValueError(f"dim must be at least 1, but is {dim}.")
    return _step_size.log_linear_spectrum(m, M, dim)
