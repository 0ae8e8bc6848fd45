"""A chain's first state, from a fit. It is built in NumPy, so nothing is compiled for it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_ila.fitting.task import Fit, Outcome, Task
from numpyro_ila.jax_tools.arrays import with_precision
from numpyro_ila.sampling.monitor import start_monitor
from numpyro_ila.sampling.state import AdaptState, Cursor, ILAState, Search, StepKind, key_mark
from numpyro_ila.sampling.tuning import Tuning
from numpyro_ila.search.descent import is_finite
from numpyro_ila.target import Point
from numpyro_ila.transforms.target import HostTarget


def start_points(
    target: HostTarget, fit: Fit, given: np.ndarray | None, may_move: bool, rng: Generator
) -> tuple[Point, Point]:
    """Where the chain sets out from, and the position that its state shows. They differ only if
    ``init_params`` lie far out in a tail and warm-up ``may_move`` from there."""
    target = replace(target, transforms=fit.transforms)
    if fit.draws is None:
        noise = rng.standard_normal(fit.centre.size) / np.sqrt(fit.curvature)
        offset = fit.preconditioner.push(noise)
    else:
        offset = rng.choice(fit.draws) - fit.centre
    for size in (1, 0.25, 0):
        if is_finite(point := target(fit.centre + size * offset)):
            break
    if given is not None and is_finite(own := target(target.from_model(given))):
        far = may_move and own.energy > point.energy + 2 * given.size + 50
        return point if far else own, target.in_model(given)
    return point, target.in_model(target.to_model(point.x))


def _tree(like: Any, flat: np.ndarray) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves], dtype=int))
    arrays = (x.reshape(s.shape).astype(s.dtype) for x, s in zip(parts, leaves, strict=False))
    return jax.tree.unflatten(structure, arrays)


def first_state(
    task: Task, fit: Fit, point: Point, shown: Point, like: Any, dtype: Any, num_grads: int
) -> ILAState:
    """It still lacks its key, and any expansion."""
    template = task.template
    zeros, variances = np.zeros(point.x.size), fit.preconditioner.variances(1 / fit.curvature)
    plan = AdaptState(
        step_size=float(fit.step_size),
        adjusted=fit.adjusted,
        kind=StepKind(None if template else bool(fit.adjusted)),
        width=fit.width,
        moves_per_draw=fit.moves_per_draw,
        preconditioner=fit.preconditioner,
        curvature=fit.curvature,
        scale=np.sqrt(variances),
        extremes=fit.extremes,
        transforms=fit.transforms.padded(template) if template else fit.transforms,
        modes=fit.modes,
        expansion=None,
        num_warmup=task.num_warmup,
        tuning=Tuning(float(fit.step_size), float(fit.max_step), 0.0),
        refit_at=None,
    )
    # Rounded to the state's precision, a long factorisation gives a slightly different energy.
    stale = fit.transforms.conditional is not None
    state = ILAState(
        i=0,
        z=None,
        z_grad=None,
        potential_energy=shown.energy,
        diverging=fit.outcome == Outcome.INVALID,
        num_grad_evals=num_grads,
        solver_residual=0.0,
        energy_error=0.0,
        accept_prob=0.0,
        adapt_state=plan,
        rng_key=None,
        energy=point.energy,
        mean_accept_prob=0.0,
        num_steps=0,
        search=Search(int(fit.outcome), fit.guess, fit.mode, fit.rival),
        monitor=start_monitor(
            fit.centre, point.x, task.subsampled, len(fit.modes.shares) if fit.modes else 0
        ),
        cursor=Cursor(point._replace(original=None), stale, None, 0, zeros, zeros),
    )
    return with_precision(state, dtype)._replace(
        z=_tree(like, shown.x), z_grad=_tree(like, shown.grad)
    )


def empty_state(key: Array, like: Any, num_warmup: int) -> ILAState:
    """The state of a model with nothing to sample. Only ``i`` ever changes."""
    zero, count, no = jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    z, empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like), jnp.zeros(0)
    plan = AdaptState._make([None] * len(AdaptState._fields))._replace(
        step_size=zero, adjusted=no, kind=StepKind(), num_warmup=count + num_warmup
    )
    return ILAState(
        count, z, z, zero, no, count, zero, zero, zero + 1, plan, key, zero, zero + 1, count,
        Search(count, empty, empty, empty), start_monitor(empty, empty, False, 0),
        Cursor(Point(empty, zero, empty), no, key_mark(key), count, empty, empty),
    )  # fmt: skip
