"""A chain's first state: the mode, the preconditioner, ĥ and a start. Pure JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila import linalg
from numpyro_ila.adaptation import start_adaptation
from numpyro_ila.control_flow import select
from numpyro_ila.laplace import Outcome, choose_start, first_finite, fit_laplace, widen_kinks
from numpyro_ila.monitor import start_monitor
from numpyro_ila.point import Target, is_finite
from numpyro_ila.preconditioner import MAX_RANK, Dense, LowRank, Preconditioner, diagonal
from numpyro_ila.settings import FULL_SPECTRUM_DIM, Settings
from numpyro_ila.state import ILAState, Search
from numpyro_ila.step_size import heuristic_step_size, identity_step_size, log_linear_spectrum

_JITTER = 1e-3
# ĥ hardly depends on how finely the log-linear spectrum is drawn.
_SPECTRUM_POINTS = 500


def key_mark(key: Array) -> Array:
    return jax.random.key_data(key)[-1]


def _unit_preconditioner(settings: Settings, root: Array | None, like: Array) -> Preconditioner:
    """The identity, in the form that the search for the mode should fit."""
    dim = like.size
    if settings.kind == "low_rank":
        return diagonal(jnp.ones_like(like), min(MAX_RANK, dim))
    if (
        settings.kind == "dense"
        or dim <= FULL_SPECTRUM_DIM
        or (root is not None and root.ndim == 2)
    ):
        return Dense(jnp.eye(dim, dtype=like.dtype))
    return diagonal(jnp.ones_like(like))


def _fixed_geometry(root: Array, whitening: Preconditioner) -> tuple[Preconditioner, Array]:
    """The user's preconditioner, and the curvature under it.

    The factor is rotated to make that curvature diagonal. The noise is isotropic, so this does
    not change the chain. Singular values of the factors need half the digits that Lᵀ H L would.
    """
    if isinstance(whitening, LowRank):
        return diagonal(root), (root / whitening.scale) ** 2
    if root.ndim == 1:
        rotation, sds, _ = linalg.svd(whitening.factor / root[:, None])
        return Dense(root[:, None] * rotation), sds**-2
    relative = linalg.solve_lower(root, whitening.factor)
    rotation, sds, _ = linalg.svd(relative)
    return Dense(root @ rotation), sds**-2


@partial(jax.jit, static_argnames=["settings", "keep_guess"])
def initialize(
    key: Array,
    guess: Callable[[Array], Array] | Array,
    target: Target,
    unflatten: Callable[[Array], Any],
    root: Array | None,
    num_warmup: Array,
    settings: Settings,
    keep_guess: bool,
) -> ILAState:
    """Search for the mode from ``guess``: a flat start, or a function from a key to one.

    The functions must be staged. ``root`` is the square root of a fixed preconditioner.
    """
    key, guess_key, noise_key, probe_key = jax.random.split(key, 4)
    draw = guess if callable(guess) else lambda _: guess
    spec = jax.eval_shape(draw, guess_key)
    noise = jax.random.normal(noise_key, spec.shape, spec.dtype)

    def jittered(attempt: Array) -> Array:
        # Gradients can be wrong at exactly zero, as that of Bernoulli(logits=0) is.
        return draw(jax.random.fold_in(guess_key, attempt)) + _JITTER * 0.8**attempt * noise

    first, num_grads = first_finite(target, jittered, noise)
    unit = _unit_preconditioner(settings, root, noise)
    laplace = widen_kinks(target, fit_laplace(target, first, unit, probe_key), probe_key)
    start, outcome, trial_grads = choose_start(target, first, laplace, noise)
    num_grads += laplace.num_grads + trial_grads
    usable = outcome <= Outcome.UNFINISHED
    shortcut = start
    if keep_guess:
        given = target(draw(guess_key))
        start, num_grads = select(is_finite(given), given, first), num_grads + 1
    far = start.energy > shortcut.energy + 2 * noise.size + 50

    preconditioner = select(usable, laplace.preconditioner, unit)
    curvature = jnp.ones_like(noise)
    if settings.kind == "fixed":
        root = jnp.ones_like(noise) if root is None else root.astype(noise.dtype)
        preconditioner, measured = _fixed_geometry(root, preconditioner)
        # Without a mode, the user's covariance is the best guess there is.
        curvature = jnp.where(usable, measured, curvature)
    spectrum = curvature
    if isinstance(preconditioner, LowRank):
        ends = preconditioner.extreme_eigenvalues(target, laplace.mode.x, guess_key)
        m, M = jnp.where(usable, ends, 1)
        num_grads += preconditioner.lanczos_cost
        if settings.kind == "fixed":
            # A diagonal misses the stiff directions that decide stability.
            spectrum = jnp.append(curvature, jnp.stack([m, M]))
        else:
            spectrum = log_linear_spectrum(m, M, min(noise.size, _SPECTRUM_POINTS))
    extremes = jnp.stack([jnp.min(spectrum), jnp.max(spectrum)])

    if settings.step_size is not None:
        step_size = jnp.asarray(settings.step_size, noise.dtype)
    elif settings.kind == "dense":
        step_size = jnp.asarray(identity_step_size(settings.theta), noise.dtype)
    else:
        step_size = heuristic_step_size(spectrum, settings.theta)

    zero = jnp.zeros((), noise.dtype)
    return ILAState(
        i=jnp.zeros((), jnp.int32),
        z=unflatten(start.x),
        z_grad=unflatten(start.grad),
        potential_energy=start.energy,
        diverging=outcome == Outcome.INVALID,
        num_grad_evals=num_grads,
        solver_residual=zero,
        energy_error=zero,
        accept_prob=zero,
        adapt_state=start_adaptation(
            settings, step_size, preconditioner, curvature, extremes, num_warmup
        ),
        rng_key=key,
        search=Search(
            outcome, first.x, laplace.mode.x, jnp.where(usable & far, shortcut.x, start.x)
        ),
        monitor=start_monitor(jnp.where(usable, laplace.mode.x, start.x)),
        key_mark=key_mark(key),
        steps_in_place=jnp.zeros((), jnp.int32),
        descending=(outcome != Outcome.FOUND) | keep_guess,
        carry=jnp.zeros_like(noise),
        error_slope=jnp.zeros_like(noise),
    )
