"""Builds a chain's first state from a fit. This uses NumPy, so nothing is compiled for it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.jax_tools.arrays import AnyArray, with_precision
from numpyro_ila.jax_tools.packing import pack
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.sampling.monitor import start_monitor
from numpyro_ila.sampling.state import (
    AdaptState,
    Cursor,
    Fitted,
    History,
    ILAState,
    StepKind,
    key_mark,
)
from numpyro_ila.search.basin import Outcome
from numpyro_ila.search.descent import is_finite
from numpyro_ila.step.tuning import Tuning
from numpyro_ila.target import Point, unflatten_rows
from numpyro_ila.transforms.target import HostTarget

#: A move of this many sds changes nothing that matters.
NUDGE = 0.01


class Start(NamedTuple):
    #: Where a chain sets out from, in its own coordinates.
    point: Point
    #: The point of the model that its state shows.
    shown: Point


def drawn_start(target: HostTarget, fit: Fit, rng: Generator) -> Start:
    """Start a chain at a draw of the pilot, or else of the Laplace approximation."""
    if fit.draws is None:
        noise = rng.standard_normal(fit.centre.size) / np.sqrt(fit.curvature)
        offset = fit.preconditioner.push(noise)
    else:
        # There may be more chains than draws.
        noise = NUDGE * rng.standard_normal(fit.centre.size) / np.sqrt(fit.curvature)
        offset = rng.choice(fit.draws) + fit.preconditioner.push(noise) - fit.centre
    for size in (1, 0.25, 0):
        point = target(fit.centre + size * offset)
        if is_finite(point):
            break
    return Start(point=point._replace(original=None), shown=target.model_point(point.x))


def given_start(
    task: Task, target: HostTarget, fit: Fit, given: np.ndarray, rng: Generator
) -> Start:
    """Start a chain at ``init_params``. From far out in a tail, warm-up first moves to the bulk."""
    drawn = drawn_start(target, fit, rng)
    own = target(target.from_model(given))
    if not is_finite(own):
        return drawn
    may_move = task.options.adapts and task.num_warmup > 0
    is_far = own.energy > drawn.point.energy + 2 * given.size + 50
    point = drawn.point if may_move and is_far else own._replace(original=None)
    return Start(point=point, shown=target.in_model(given))


def _fitted(task: Task, fit: Fit, kind: StepKind) -> Fitted:
    return Fitted(
        kind=kind,
        width=fit.width,
        moves_per_draw=float(fit.moves_per_draw),
        preconditioner=fit.preconditioner,
        curvature=fit.curvature,
        scale=np.sqrt(fit.preconditioner.variances(1 / fit.curvature)),
        extremes=fit.extremes,
        transforms=fit.transforms.padded(task.template) if task.template else fit.transforms,
        modes=fit.modes,
        expansion=None,
        num_warmup=task.num_warmup,
        num_tuning=fit.num_tuning,
        tuning=Tuning(
            tolerable_step=float(fit.step_size),
            max_step=float(fit.max_step),
            age=0.0,
            rejection_target=fit.rejection_target,
        ),
        refit_at=None,
    )


def unplaced_state(task: Task, fit: Fit, kind: StepKind, dtype: Any, num_grads: int) -> ILAState:
    """Build the part of the state that all chains of a fit share, without a position or a key."""
    assert fit.search is not None
    zeros = np.zeros(task.dim)
    cursor = Cursor(
        point=Point(x=zeros, energy=0.0, grad=zeros),
        # Rounded to the state's precision, a map gives a slightly different energy.
        stale=not fit.transforms.is_empty,
        key_mark=np.uint32(0),
        draws_in_place=0,
        carry=zeros,
        error_slope=zeros,
    )
    history = History(
        search=fit.search._replace(
            outcome=int(fit.search.outcome), not_recentred=int(fit.search.not_recentred)
        ),
        monitor=start_monitor(fit.centre, 0 if fit.modes is None else fit.modes.shares.size),
        cursor=cursor,
    )
    state = ILAState(
        i=0,
        z=None,
        z_grad=None,
        potential_energy=0.0,
        diverging=fit.search.outcome == Outcome.INVALID,
        num_grad_evals=num_grads,
        solver_residual=0.0,
        energy_error=0.0,
        accept_prob=0.0,
        adapt_state=AdaptState(
            step_size=float(fit.step_size),
            adjusted=fit.adjusted,
            private=pack(with_precision(_fitted(task, fit, kind), dtype), dtype),
        ),
        rng_key=None,
        energy=0.0,
        mean_accept_prob=0.0,
        num_steps=0,
        private=pack(with_precision(history, dtype), dtype),
    )
    return with_precision(state, dtype)


def placed(state: ILAState, start: Start, like: Any) -> ILAState:
    """Put a state at its starting point. ``like`` gives the shapes of z."""
    point, shown = jax.tree.map(lambda leaf: leaf.astype(state.energy.dtype), start)
    search, monitor, cursor = state.history
    history = History(search, monitor.emptied(point.x), cursor._replace(point=point))
    return state.with_history(history)._replace(
        z=unflatten_rows(like, shown.x),
        z_grad=unflatten_rows(like, shown.grad),
        potential_energy=shown.energy,
        energy=point.energy,
    )


def ready(state: ILAState, key: Array, mark: AnyArray, expansion: Expansion | None) -> ILAState:
    """Give a state its key, and the expansion of a subsampled plate if there is one."""
    search, monitor, cursor = state.history
    if expansion is not None:
        state = state.with_fitted(state.fitted._replace(expansion=expansion))
        state = state._replace(potential_energy=state.potential_energy + expansion.energy)
        monitor = monitor._replace(batch_noise=np.zeros(monitor.centre.shape, state.energy.dtype))
    history = History(search, monitor, cursor._replace(key_mark=mark))
    return state.with_history(history)._replace(rng_key=key)


def empty_state(task: Task, key: Array, like: Any) -> ILAState:
    """Return the state of a model with nothing to sample. Only ``i`` ever changes."""
    nothing = np.zeros(0)
    fit = Fit.invalid(LowRank.diagonal(nothing), nothing)
    state = unplaced_state(task, fit, StepKind(), jax.dtypes.canonicalize_dtype(float), 0)
    z = unflatten_rows(like, nothing)
    one = np.ones_like(state.energy)
    state = state._replace(
        z=z, z_grad=z, diverging=np.False_, accept_prob=one, mean_accept_prob=one
    )
    return ready(state, key, key_mark(key), None)
