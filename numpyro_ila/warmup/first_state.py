"""A chain's first state: the mode, the preconditioner, ĥ and a start. Pure JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.chain_state import ILAState, Search
from numpyro_ila.geometry.interface import MAX_RANK, Dense, LowRank, Preconditioner, diagonal
from numpyro_ila.jax_tools import linalg
from numpyro_ila.jax_tools.compilation import jit_briefly
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.options import FULL_SPECTRUM_DIM, Settings
from numpyro_ila.step.monitor import start_monitor
from numpyro_ila.step.size import heuristic_step_size, identity_step_size, log_linear_spectrum
from numpyro_ila.target import Point, Target, is_finite
from numpyro_ila.warmup.adaptation import AdaptState, start_adaptation
from numpyro_ila.warmup.laplace import (
    Laplace,
    Outcome,
    choose_start,
    first_finite,
    fit_laplace,
    widen_kinks,
)

_Root = Array | np.ndarray | None

_JITTER = 1e-3
# ĥ hardly depends on how finely the log-linear spectrum is drawn.
_SPECTRUM_POINTS = 500


def key_mark(key: Array) -> Array:
    return jax.random.key_data(key)[-1]


def _unit_preconditioner(settings: Settings, root: _Root, like: Array) -> Preconditioner:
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


def _first_geometry(
    settings: Settings,
    root: _Root,
    target: Target,
    laplace: Laplace,
    usable: Array,
    num_warmup: Array,
    key: Array,
) -> tuple[AdaptState, int]:
    """The preconditioner and ĥ that warm-up begins with, and the gradients that they took."""
    mode, num_grads = laplace.mode.x, 0
    unit = _unit_preconditioner(settings, root, mode)
    preconditioner = select(usable, laplace.preconditioner, unit)
    curvature = jnp.ones_like(mode)
    if settings.kind == "fixed":
        factor = jnp.ones_like(mode) if root is None else jnp.asarray(root, mode.dtype)
        preconditioner, measured = _fixed_geometry(factor, preconditioner)
        # Without a mode, the user's covariance is the best guess there is.
        curvature = jnp.where(usable, measured, curvature)
    spectrum = curvature
    if isinstance(preconditioner, LowRank):
        m, M = jnp.where(usable, preconditioner.extreme_eigenvalues(target, mode, key), 1)
        num_grads = preconditioner.lanczos_cost
        if settings.kind == "fixed":
            # A diagonal misses the stiff directions that decide stability.
            spectrum = jnp.append(curvature, jnp.stack([m, M]))
        else:
            spectrum = log_linear_spectrum(m, M, min(mode.size, _SPECTRUM_POINTS))
    extremes = jnp.stack([jnp.min(spectrum), jnp.max(spectrum)])

    if settings.step_size is not None:
        step_size = jnp.asarray(settings.step_size, mode.dtype)
    elif settings.kind == "dense":
        step_size = jnp.asarray(identity_step_size(settings.theta), mode.dtype)
    else:
        step_size = heuristic_step_size(spectrum, settings.theta)
    geometry = start_adaptation(
        settings, step_size, preconditioner, curvature, extremes, num_warmup
    )
    return geometry, num_grads


class _Beginning(NamedTuple):
    chain_key: Array
    probe_key: Array
    spectrum_key: Array
    noise: Array
    #: The first guess that is finite, a little off the one given.
    first: Point
    num_grads: Array


@jit_briefly(optimise=False)
def _begin(key: Array, guess: Callable[[Array], Array] | Array, target: Target) -> _Beginning:
    key, guess_key, noise_key, probe_key = jax.random.split(key, 4)
    draw = guess if callable(guess) else lambda _: guess
    spec = jax.eval_shape(draw, guess_key)
    noise = jax.random.normal(noise_key, spec.shape, spec.dtype)

    def jittered(attempt: Array) -> Array:
        # Gradients can be wrong at exactly zero, as that of Bernoulli(logits=0) is.
        return draw(jax.random.fold_in(guess_key, attempt)) + _JITTER * 0.8**attempt * noise

    return _Beginning(key, probe_key, guess_key, noise, *first_finite(target, jittered, noise))


@jit_briefly("settings", optimise=True)
def _search_mode(
    target: Target, first: Point, root: _Root, key: Array, settings: Settings
) -> Laplace:
    return fit_laplace(target, first, _unit_preconditioner(settings, root, first.x), key)


def _first_state(
    beginning: _Beginning,
    laplace: Laplace,
    given: Array | None,
    target: Target,
    unflatten: Callable[[Array], Any],
    root: _Root,
    num_warmup: Array,
    settings: Settings,
) -> ILAState:
    key, probe_key, spectrum_key, noise, first, num_grads = beginning
    laplace = widen_kinks(target, laplace, probe_key)
    shortcut, outcome, trial_grads = choose_start(target, first, laplace, noise)
    usable = outcome <= Outcome.UNFINISHED
    start = shortcut
    if given is not None:
        point = target(given)
        start, num_grads = select(is_finite(point), point, first), num_grads + 1
    far = start.energy > shortcut.energy + 2 * noise.size + 50
    geometry, spectrum_grads = _first_geometry(
        settings, root, target, laplace, usable, num_warmup, spectrum_key
    )

    zero = jnp.zeros((), noise.dtype)
    return ILAState(
        i=jnp.zeros((), jnp.int32),
        z=unflatten(start.x),
        z_grad=unflatten(start.grad),
        potential_energy=start.energy,
        diverging=outcome == Outcome.INVALID,
        num_grad_evals=num_grads + laplace.num_grads + trial_grads + spectrum_grads,
        solver_residual=zero,
        energy_error=zero,
        accept_prob=zero,
        adapt_state=geometry,
        rng_key=key,
        search=Search(
            outcome, first.x, laplace.mode.x, jnp.where(usable & far, shortcut.x, start.x)
        ),
        monitor=start_monitor(jnp.where(usable, laplace.mode.x, start.x)),
        key_mark=key_mark(key),
        steps_in_place=jnp.zeros((), jnp.int32),
        descending=(outcome != Outcome.FOUND) | (given is not None),
        carry=jnp.zeros_like(noise),
        error_slope=jnp.zeros_like(noise),
    )


_finish = jit_briefly("settings", optimise=False)(_first_state)
# Lanczos takes too many gradients to run them unoptimised.
_finish_with_lanczos = jit_briefly("settings", optimise=True)(_first_state)


def initialize(
    key: Array,
    guess: Callable[[Array], Array] | Array,
    target: Target,
    unflatten: Callable[[Array], Any],
    root: _Root,
    num_warmup: int,
    settings: Settings,
) -> ILAState:
    """Search from ``guess``, which is a flat start to keep or a function from a key to one.

    The functions must be staged. ``root`` is the square root of a fixed preconditioner.
    """
    beginning = _begin(key, guess, target)
    laplace = _search_mode(target, beginning.first, root, beginning.probe_key, settings)
    finish = _finish_with_lanczos if isinstance(laplace.preconditioner, LowRank) else _finish
    given = None if callable(guess) else guess
    warmup = jax.device_put(np.int32(num_warmup))
    return finish(beginning, laplace, given, target, unflatten, root, warmup, settings)
