"""A chain's first state, from what the search found: the preconditioner, ĥ and a start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.chain_state import Cursor, ILAState, Search, key_mark
from numpyro_ila.coordinates import Coordinates
from numpyro_ila.expansion import Expansion
from numpyro_ila.geometry.interface import Imposed, Preconditioner
from numpyro_ila.jax_tools.control_flow import select, strongly_typed, when
from numpyro_ila.options import Options
from numpyro_ila.reshaping import Reshaping
from numpyro_ila.reshaping.rescaling import Rescaling, choose_anchors
from numpyro_ila.reshaping.warp import Warp
from numpyro_ila.step.monitor import start_monitor
from numpyro_ila.step.size import heuristic_step_size, identity_step_size
from numpyro_ila.target import Target
from numpyro_ila.warmup import rates, tuning, verdict
from numpyro_ila.warmup.adapt_state import AdaptState, no_evidence
from numpyro_ila.warmup.laplace import Laplace, widen_kinks
from numpyro_ila.warmup.search import Survey, probing_key
from numpyro_ila.warmup.start import Outcome, choose_start

Root = np.ndarray | None


def _first_geometry(
    options: Options, root: Root, target: Target, x: Array, whitening: Preconditioner,
    usable: Array, key: Array,
) -> tuple[Imposed, Array]:  # fmt: skip
    """The preconditioner that warm-up begins with, and its step. With no usable mode, the
    preconditioner is the best guess there is, and is taken to whiten."""
    ones = jnp.ones_like(x)
    if options.fits_preconditioner:
        geometry = Imposed(whitening, ones, *whitening.spectrum(target, x, key))
    else:
        factor = ones if root is None else jnp.asarray(root, x.dtype)
        geometry = whitening.under(factor, target, x, key)
    geometry = geometry._replace(
        curvature=jnp.where(usable, geometry.curvature, 1),
        spectrum=jnp.where(usable, geometry.spectrum, 1),
    )
    if options.step_size is not None:
        return geometry, jnp.asarray(options.step_size, x.dtype)
    if geometry.spectrum.size == 1:
        return geometry, identity_step_size(options.theta) / geometry.spectrum[0]
    return geometry, heuristic_step_size(geometry.spectrum, options.theta)


def _first_reshaping(coordinates: Coordinates, z: Any, x: Array) -> Reshaping | None:
    """The identity, in the parts that this target may need."""
    sizes, recentring = [leaf.size for leaf in jax.tree.leaves(z)], coordinates.recentring
    anchors = recentring.anchors if recentring else choose_anchors(sizes, np.zeros(x.size, bool))
    rescaling, scales = Rescaling.identity(sizes, anchors, x), coordinates.scales
    identity = Reshaping(
        rescaling if rescaling.rates.size and x.size >= rates.MIN_DIM else None,
        Warp.identity(scales, x) if scales is not None and scales.size else None,
    )
    return identity if identity.parts else None


def first_state(
    coordinates: Coordinates,
    survey: Survey,
    blank: Laplace,
    given: Array | None,
    keys: tuple[Array, Array, Array],
    noise: Array,
    unflatten: Callable[[Array], Any],
    root: Root,
    expansion: Expansion | None,
    num_warmup: Array,
    probing: Array,
    options: Options,
) -> tuple[ILAState, verdict.Shape]:
    """``keys`` are the chain's key, a seed for probes and a key for more. ``given`` is from
    ``init_params``. Without ``probing``, the target's shape is already known and is not probed."""
    key, probe_key, spectrum_key = keys[0], probing_key(keys[1]), keys[2]
    laplace, unit = survey.best, blank.preconditioner
    target, mode = coordinates.target(laplace.pseudo), laplace.mode.x
    widened, kink_grads = widen_kinks(target, mode, laplace.preconditioner, probe_key)
    laplace = laplace._replace(preconditioner=widened)
    guesses = survey.guess, survey.landing
    start = choose_start(coordinates, guesses, given, laplace, blank.pseudo, noise)
    usable, point, pseudo = start.outcome <= Outcome.UNFINISHED, start.point, start.pseudo
    seen = point.in_model if given is None else start.given
    far = seen.energy > point.in_model.energy + 2 * noise.size + 50
    if pseudo is None:
        point = seen

    geometry, step_size = _first_geometry(
        options, root, target, mode, select(usable, widened, unit), usable, spectrum_key
    )
    preconditioner, curvature, spectrum, spectrum_grads = geometry
    extremes = jnp.stack([jnp.min(spectrum), jnp.max(spectrum)])
    num_grads = survey.num_grads + kink_grads + start.num_grads + spectrum_grads
    adjusted = jnp.asarray(options.adjusted is True)
    shape = verdict.Shape(jnp.zeros((), bool), jnp.full((), jnp.nan, noise.dtype))
    if options.adapt_step_size and options.adjusted is not True:
        probing &= start.outcome == Outcome.FOUND
        shape = when(probing, lambda _: verdict.probe(target, mode, widened, spectrum_key), shape)
        num_grads += probing * verdict.PROBING_COST
    if options.adjusted == "auto":
        biased = tuning.unbiased_step(options.theta, extremes) < step_size
        adjusted = (start.outcome != Outcome.FOUND) | biased | shape.needs_correction

    zero, count = jnp.zeros((), noise.dtype), jnp.zeros((), jnp.int32)
    centre = select(usable, laplace.mode, point)
    reshaping = (
        _first_reshaping(coordinates, unflatten(seen.x), centre.x) if options.refits else None
    )
    plan = AdaptState(
        step_size=step_size,
        adjusted=adjusted,
        verdict=verdict.Verdict(),
        width=zero + 1,
        moves_per_draw=zero + 1,
        preconditioner=preconditioner,
        curvature=curvature,
        scale=jnp.sqrt(preconditioner.variances(1 / curvature)),
        extremes=extremes,
        pseudo=pseudo,
        reshaping=reshaping,
        expansion=expansion,
        num_warmup=num_warmup,
        tuning=tuning.start_tuning(step_size, noise),
        evidence=no_evidence(options, preconditioner, noise, pseudo, reshaping),
    )
    state = ILAState(
        i=count,
        z=unflatten(seen.x),
        z_grad=unflatten(seen.grad),
        potential_energy=seen.energy + plan.energy_offset,
        diverging=start.outcome == Outcome.INVALID,
        num_grad_evals=num_grads,
        solver_residual=zero,
        energy_error=zero,
        accept_prob=zero,
        adapt_state=plan,
        rng_key=key,
        energy=point.energy,
        mean_accept_prob=zero,
        num_steps=count,
        search=Search(
            start.outcome,
            survey.guess,
            laplace.mode.in_model.x,
            jnp.where(far, start.point.in_model.x, seen.x),
        ),
        monitor=start_monitor(centre.x, point.x, expansion is not None),
        cursor=Cursor(
            point=plan.kept(point),
            stale=jnp.asarray(pseudo is not None and given is not None),
            key_mark=key_mark(key),
            draws_in_place=count,
            carry=jnp.zeros_like(noise),
            error_slope=jnp.zeros_like(noise),
        ),
    )
    return strongly_typed(state), shape


def empty_state(key: Array, like: Any, num_warmup: int) -> ILAState:
    """The state of a model with nothing to sample. Only ``i`` ever changes."""
    zero, count, no = jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    z = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    nothing: dict[str, Any] = dict.fromkeys(AdaptState._fields)
    plan = AdaptState(**nothing)._replace(
        step_size=zero, adjusted=no, verdict=verdict.Verdict(), num_warmup=count + num_warmup
    )
    empty = jnp.zeros(0)
    return ILAState(
        count, z, z, zero, no, count, zero, zero, zero + 1, plan, key, zero, zero + 1, count,
        Search(count, empty, empty, empty), start_monitor(empty, empty),
        Cursor(None, no, key_mark(key), count, empty, empty),
    )  # fmt: skip


def with_verdict(state: ILAState, options: Options, found: verdict.Verdict) -> ILAState:
    """Settle the kind of step, and drop what warm-up will then not use. Each array in a state
    costs time at every draw under the progress bar."""
    plan, cursor = state.adapt_state._replace(verdict=found), state.cursor
    if found.name != "open":
        plan = plan._replace(adjusted=jax.device_put(np.bool_(found.name == "exact")))
    if not found.narrow(options).has_windows:
        plan = plan._replace(evidence=None, reshaping=None)
        cursor = cursor._replace(point=plan.kept(cursor.point))
    return state._replace(adapt_state=plan, cursor=cursor)
