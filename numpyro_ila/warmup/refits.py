"""Gather a window's evidence, and refit the preconditioner and the coordinates from it."""

import jax.numpy as jnp
from jax import Array

from numpyro_ila.coordinates import Coordinates
from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.geometry.window import Window, record, with_walls
from numpyro_ila.jax_tools.control_flow import select
from numpyro_ila.options import Options
from numpyro_ila.reshaping import Reshaping
from numpyro_ila.step.draw import Draw
from numpyro_ila.step.frame import Iterate
from numpyro_ila.target import Point, Target
from numpyro_ila.warmup import knees, pacing, tuning
from numpyro_ila.warmup.adapt_state import AdaptState, Evidence

#: A shorter window is joined to the next.
MIN_WINDOW = 10
#: Walls are taken to set some scales once they cause this share of rejections.
_BLOCKED = 0.1


def gather(
    options: Options, coordinates: Coordinates, state: AdaptState, origin: Iterate, draw: Draw
) -> Evidence:
    assert state.evidence is not None
    (window, series, likelihood, pushes, scales), end = state.evidence, draw.move.end
    rescaling, warp = state.reshaping or (None, None)
    series = pacing.extend(series, origin.point, end.point)
    if options.refits:
        move = jnp.stack([draw.delta, end.pulled - origin.pulled])
        window = record(window, state.preconditioner.products, move)
        if likelihood and state.pseudo:
            likelihood = likelihood.add(coordinates, state.pseudo, end.point)
        if pushes and rescaling:
            pushes = pushes.add(rescaling, state.preconditioner, end, series.moments.size)
        if scales is not None and warp:
            scales = knees.keep(scales, warp, end.point, series.moments.size)
    return Evidence(window, series, likelihood, pushes, scales)


def with_curvatures(
    target: Target, preconditioner: Preconditioner, window: Window, x: Array
) -> tuple[Window, Array]:
    entries, cost = preconditioner.curvatures(target, x)
    window = window._replace(
        curvatures=window.curvatures + entries, num_curvatures=window.num_curvatures + 1
    )
    return window, jnp.int32(cost)


def refit_preconditioner(
    coordinates: Coordinates, window: Window, point: Point, key: Array, state: AdaptState
) -> tuple[AdaptState, Array]:
    old = state.preconditioner
    window = with_walls(window, old.squares(window.moments), state.tuning.blocked > _BLOCKED)
    fit = old.refit(window, state.extremes, coordinates.target(state.pseudo), point.x, key)
    assert fit.extremes is not None
    scale = jnp.sqrt(fit.preconditioner.variances(1 / state.curvature))
    sound = jnp.all(jnp.isfinite(scale) & (scale > 0))
    new, scale, extremes = select(
        sound, (fit.preconditioner, scale, fit.extremes), (old, state.scale, state.extremes)
    )
    tuned = tuning.after_refit(state.tuning, state.scale, scale, state.adjusted)
    state = state._replace(preconditioner=new, scale=scale, extremes=extremes, tuning=tuned)
    return state, jnp.asarray(fit.num_grads, jnp.int32)


def refit_coordinates(
    coordinates: Coordinates, state: AdaptState, evidence: Evidence, recentre: Array, reshape: Array
) -> tuple[AdaptState, Array]:
    """Also return whether they changed."""
    (_, series, likelihood, pushes, scales), changed = evidence, jnp.zeros((), bool)
    if likelihood and state.pseudo and coordinates.recentring:
        changed = recentre & (series.moments.size >= MIN_WINDOW + 2 * len(state.pseudo.coupling))
        fitted = likelihood.fit(coordinates.recentring, state.pseudo, drawn=True)
        state = state._replace(pseudo=select(changed, fitted, state.pseudo))
    if state.reshaping:
        (rescaling, warp), size = state.reshaping, series.moments.size
        new = Reshaping(
            pushes and rescaling and pushes.fit(rescaling, state.preconditioner, size),
            None if scales is None else warp and knees.fit(warp, scales, size),
        )
        state = state._replace(reshaping=select(reshape, new, state.reshaping))
        changed |= reshape
    return state, changed
