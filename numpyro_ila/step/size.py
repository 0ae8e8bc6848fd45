"""The paper's step size ĥ, and the limits that θ puts on a step."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_ila.jax_tools.arrays import AnyArray, namespace

_GRID = 512
_REFINEMENTS = 3
#: ĥ stays this far inside the stable range, where the variance is still at most tenfold.
_STABILITY_MARGIN = 0.9


def check_theta(theta: float) -> float:
    if not 0 <= theta <= 1:
        raise ValueError(
            f"theta must lie in [0, 1], but is {theta}. Use 0.5, which is exact for Gaussians."
        )
    return float(theta)


def stability_limit(largest_eigenvalue: AnyArray, theta: float) -> AnyArray:
    """Return the step 4 / (M (1 - 2θ)) at which a chain explodes. It is infinite for θ ≥ ½."""
    return (4 / (1 - 2 * theta) if theta < 0.5 else math.inf) / largest_eigenvalue


def log_linear_spectrum(m: ArrayLike, M: ArrayLike, dim: int) -> Array:
    """Return the paper's model spectrum: ``dim`` eigenvalues from M to m, evenly spaced in log."""
    return jnp.exp(jnp.linspace(jnp.log(M), jnp.log(m), dim))


def identity_step_size(theta: float) -> float:
    """Return ĥ in closed form, for the case that every eigenvalue is 1."""
    if theta >= 0.5:
        return 2 / theta
    return 2 / (1 - theta + math.sqrt(1 - 2 * theta))


def minimise_mismatch(eigenvalues: AnyArray, theta: float) -> AnyArray:
    """Compute ĥ in NumPy or JAX, without the argument checks of :func:`heuristic_step_size`."""
    xp = namespace(eigenvalues)
    smallest = xp.min(eigenvalues)
    spectrum = eigenvalues / smallest
    largest = xp.max(spectrum)

    def slope_and_loss(log_h: AnyArray) -> tuple[AnyArray, AnyArray]:
        h = xp.exp(log_h)[:, None]
        a = h * theta * spectrum / 2
        variance = h / (1 + a) / (1 + a)
        # variance - 1/λ, factored so that it keeps its digits at the double root of θ = ½.
        ratio = (1 - a) / (1 + a)
        gap = ((1 - 2 * theta) * variance * spectrum - ratio**2) / spectrum
        # The loss less its value at h = 0: that constant would dominate where h λ is small.
        loss = xp.sum(variance * (variance - 2 / spectrum), axis=1)
        return 2 * xp.sum(gap * variance * ratio, axis=1), loss

    def refine(bracket: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        log_h = xp.linspace(*bracket, _GRID)
        slope, loss = slope_and_loss(log_h)
        # The slope's sign locates a flat minimum; the loss only chooses between minima.
        turns = (slope[:-1] < 0) & (slope[1:] >= 0)
        turns = xp.append(turns[:-1], slope[-2] < 0)
        root = xp.clip(slope[:-1] / (slope[:-1] - slope[1:]), 0, 1) * (log_h[1] - log_h[0])
        lowest = loss[:-1] + slope[:-1] * xp.nan_to_num(root) / 2
        best = xp.argmin(xp.where(turns, lowest, xp.inf))
        return log_h[best], log_h[best + 1]

    # Every term falls below h = 1/M and, short of its second root, rises beyond ĥ(m).
    upper = xp.minimum(4 / max(theta, 0.5), _STABILITY_MARGIN * stability_limit(largest, theta))
    bracket = xp.log(0.5 / largest), xp.log(upper)
    for _ in range(_REFINEMENTS):
        bracket = refine(bracket)
    return xp.exp(bracket[1]) / smallest


_compiled = jax.jit(minimise_mismatch, static_argnums=1)


def heuristic_step_size(eigenvalues: ArrayLike, theta: float = 0.5) -> Array:
    """The step ĥ whose proposal covariance is nearest the Laplace approximation's.

    It minimises Σ [h (1 + hθλ/2)⁻² - 1/λ]² over h. For θ < ½ the search ends at 90% of the
    stability limit 4 / (M (1 - 2θ)).

    :param eigenvalues: the positive eigenvalues λ of the (preconditioned) Hessian at the mode.
    :param theta: the θ of the method, in [0, 1].
    """
    theta = check_theta(theta)
    spectrum = jnp.ravel(jnp.asarray(eigenvalues))
    spectrum = spectrum.astype(jnp.result_type(spectrum, float))
    if not isinstance(spectrum, jax.core.Tracer):
        values = np.asarray(spectrum)
        if values.size == 0 or not np.all(np.isfinite(values) & (values > 0)):
            raise ValueError(
                "eigenvalues must be one or more positive, finite numbers. "
                "Pass the spectrum of the Hessian at a strict minimum of the potential."
            )
    return _compiled(spectrum, theta)
