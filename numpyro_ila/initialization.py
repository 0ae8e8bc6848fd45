"""Each chain's first state. What the chains share is fitted once, and remembered.

Set-up has a fixed key, so a chain's draws do not depend on whether another ran before it.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from numpyro_ila.fitting.choice import invalid_fit
from numpyro_ila.fitting.posterior import find_centre, fit_posterior
from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.geometry.choice import unit_like
from numpyro_ila.jax_tools.arrays import stack, take
from numpyro_ila.jax_tools.compilation import jit_briefly
from numpyro_ila.jax_tools.control_flow import is_top_level, is_traced, when
from numpyro_ila.jax_tools.host import Oracle, run_on_host
from numpyro_ila.jax_tools.identity import content_key
from numpyro_ila.model import gibbs, potential, starts
from numpyro_ila.model.expansion import Expansion
from numpyro_ila.sampling.first_state import empty_state, first_state, start_points
from numpyro_ila.sampling.state import ILAState, key_mark
from numpyro_ila.setup import Setup
from numpyro_ila.target import Point, dimension, flatten
from numpyro_ila.transforms.target import HostTarget

#: The shares of warm-up after which a Gibbs block is fitted again, as the others have moved.
_BLOCK_REFITS = np.array([0.1, 0.4])
#: A chain whose key is traced picks one of this many starts, which are made beforehand.
_NUM_STARTS = 32
_PROGRESS_SECONDS = 2


class Prepared(NamedTuple):
    #: Equal only for a set-up that would find the same.
    key: Hashable
    task: Task
    expansion: Expansion | None
    fits: list[Fit]


@jit_briefly(optimise=False)
def _split(key: Array) -> tuple[Array, Array, Array]:
    """The chain's key, its mark, and a seed for its start."""
    key, _, other, _ = jax.random.split(key, 4)
    return key, key_mark(key), key_mark(other)


def _fit(setup: Setup, task: Task, oracle: Oracle, given: Any) -> list[Fit]:
    rng = np.random.default_rng(0)
    draw = setup.guesses(oracle, given, rng)
    return fit_posterior(task, HostTarget(oracle), draw, given is not None, rng)


def _state(
    setup: Setup, task: Task, fits: list[Fit], oracle: Oracle, seed: Any, given: Any
) -> ILAState:
    rng = np.random.default_rng(int(seed))
    fit, may_move = fits[rng.integers(len(fits))], task.options.adapts and task.num_warmup > 0
    given = None if given is None else given.astype(float)
    points = start_points(HostTarget(oracle), fit, given, may_move, rng)
    return first_state(task, fit, *points, setup.problem.like, oracle.dtype, oracle.num_grads)


def _blank_state(setup: Setup, task: Task) -> ILAState:
    """It has the shapes of any state of a task with a template."""
    zeros = np.zeros(task.dim)
    fit, point = invalid_fit(task, zeros), Point(zeros, 0.0, zeros)
    return first_state(task, fit, point, point, setup.problem.like, setup.flat.dtype, 0)


def _expansion(
    setup: Setup, task: Task, given: Any, tick: Callable[[int], Any]
) -> Expansion | None:
    if setup.problem.plate is None:
        return None

    def centre(oracle: Oracle, given: Any) -> np.ndarray:
        rng, rough = np.random.default_rng(0), HostTarget(oracle, stride=setup.problem.rough_stride)
        draw = setup.guesses(oracle, given, rng)
        return oracle.cast(find_centre(task, rough, draw, given is not None, rng))

    programs, flat = setup.programs(None, task), setup.flat
    return setup.expand(run_on_host(centre, programs, flat, lambda: flat, given, tick=tick))


def _prepare(
    setup: Setup, given: Any, num_warmup: int, key: Hashable, shown: bool | None
) -> tuple[Prepared, int]:
    """Also return the gradients that it took."""
    line = tqdm(
        desc="set-up", unit=" gradients", unit_scale=True, leave=False,
        delay=0 if shown else _PROGRESS_SECONDS, disable=None if shown is None else not shown,
    )  # fmt: skip
    counts: list[int] = []

    def tick(count: int) -> None:
        counts.append(count)
        line.update(count)

    with line:
        task = setup.task(setup.choose_unit(), num_warmup)
        if given is not None:
            task, count = setup.uniform(task)
            tick(count)
        expansion = _expansion(setup, task, given, tick)
        start = given if expansion is None else expansion.centre
        programs = setup.programs(expansion)
        fits = run_on_host(
            partial(_fit, setup, task), programs, setup.flat, tuple, start, tick=tick
        )
    # The task's functions hold the data, which a kernel must not keep alive.
    task = task._replace(movable=_nothing, form=_nothing)
    return Prepared(key, task, expansion, fits), sum(counts)


def _nothing(*_: Any) -> None:
    return None


def _from_prepared(setup: Setup, prepared: Prepared, seed: Any, given: Any) -> ILAState:
    make, programs = (
        partial(_state, setup, prepared.task, prepared.fits),
        setup.programs(prepared.expansion),
    )

    def at(seed: Any) -> ILAState:
        return run_on_host(make, programs, setup.flat, tuple, seed, given)

    if not is_traced(seed):
        return at(seed)
    count = int(np.clip(10**6 // setup.flat.size, 8, _NUM_STARTS))

    def pick(*leaves: np.ndarray) -> Any:
        # Under vmap, NumPyro cannot reuse the buffer of a field that does not vary with the key.
        alike = leaves[0].ndim > 1 and all(np.array_equal(leaves[0], leaf) for leaf in leaves)
        return jnp.asarray(leaves[0]) if alike else jnp.asarray(np.stack(leaves))[seed % count]

    return jax.tree.map(pick, *map(at, range(count)))


def _in_a_trace(setup: Setup, seed: Any, given: Any, num_warmup: int) -> tuple[ILAState, Any]:
    task = setup.uniform(setup.task(setup.choose_unit(), num_warmup))[0]
    expansion = _expansion(setup, task, given, int)

    def state(oracle: Oracle, seed: Any, given: Any, start: Any) -> ILAState:
        return _state(setup, task, _fit(setup, task, oracle, start), oracle, seed, given)

    programs, shapes = setup.programs(expansion, task), partial(_blank_state, setup, task)
    start = given if expansion is None else expansion.centre
    return run_on_host(state, programs, setup.flat, shapes, seed, given, start), expansion


def _flat(params: Any) -> Any:
    if params is None or is_traced(params):
        return None if params is None else flatten(params)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def _checked_params(setup: Setup, params: Any, batch: tuple[int, ...]) -> Any:
    problem, posterior = setup.problem, setup.problem.posterior
    if posterior.model is None or problem.sites is None:
        return params
    if setup.is_block:
        gibbs.check_supports(
            posterior.model, posterior.fixed or {}, problem.args, problem.kwargs or {}, problem.like
        )
        params = params and potential.unconstrain(problem.model, problem.sites, params)
    return None if params is None else starts.check_against_model(params, problem.like, batch)


def first_states(
    setup: Setup, keys: Array, batch: tuple[int, ...], params: Any, num_warmup: int,
    last: Prepared | None, progress_bar: bool | None,
) -> tuple[ILAState, Prepared | None]:  # fmt: skip
    """The state for each key, and what the next call may reuse."""
    if not dimension(setup.problem.like):
        empty = partial(empty_state, like=setup.problem.like, num_warmup=num_warmup)
        return (jax.vmap(empty) if batch else empty)(keys), last
    params, programs = _checked_params(setup, params, batch), setup.programs()
    read = ["energy", *["guess"] * (setup.draws_guesses and params is None)]
    model = content_key([programs[name]() for name in read]) if setup.is_concrete else None

    def chain(key: Array, params: Any) -> ILAState:
        nonlocal last
        (key, mark, seed), given = _split(key), _flat(params)
        if model is None or is_traced(given):
            state, expansion = _in_a_trace(setup, seed, given, num_warmup)
        else:
            # The gradients of a shared fit are counted once, for the chain that made it.
            identity, count = (model, content_key(given), num_warmup), 0
            if last is None or last.key != identity:
                last, count = _prepare(setup, given, num_warmup, identity, progress_bar)
            state, expansion = _from_prepared(setup, last, seed, given), last.expansion
            state = state._replace(num_grad_evals=state.num_grad_evals + np.int32(count))
        refits = setup.is_block and setup.options.adapts
        refit_at = np.where(num_warmup >= 10, _BLOCK_REFITS * num_warmup, -1).astype(np.int32)
        plan = state.adapt_state._replace(
            expansion=expansion, refit_at=refit_at if refits else None
        )
        return _joined(state, plan, key, mark)

    if not batch:
        states = chain(keys, params)
    elif is_top_level((keys, params)):
        each = [chain(keys[k], take(jax.device_get(params), k)) for k in range(batch[0])]
        states = stack(state._replace(rng_key=None) for state in each)
        states = states._replace(rng_key=jnp.stack([state.rng_key for state in each]))
    else:
        states = jax.lax.map(lambda each: chain(*each), (keys, params))
    return jax.device_put(states), last


def _joined(state: ILAState, plan: Any, key: Array, mark: Array) -> ILAState:
    if plan.expansion is not None:
        state = state._replace(potential_energy=state.potential_energy + plan.energy_offset)
    cursor = state.cursor._replace(key_mark=mark)
    return state._replace(adapt_state=plan, rng_key=key, cursor=cursor)


def refitted(setup: Setup, state: ILAState) -> ILAState:
    """At the draws that its state names, a chain is fitted anew from where it is. A Gibbs block
    needs that, and so does a state of an earlier format, whose coordinates no longer exist."""
    old = state.adapt_state
    if old.refit_at is None:
        return state
    task = setup.task(old.preconditioner, 0)
    task = task._replace(movable=(lambda mask: lambda: mask)(task.movable()))
    programs = setup.programs(old.expansion, task._replace(template=old.transforms))

    def fit(
        oracle: Oracle, seed: Any, z: Any, preconditioner: Any, template: Any, count: Any
    ) -> ILAState:
        own = task._replace(unit=unit_like(preconditioner), num_warmup=max(int(count) // 2, 200))
        own = own.within(template)
        return _state(setup, own, _fit(setup, own, oracle, z), oracle, seed, z)

    def anew(state: ILAState) -> ILAState:
        plan, key = state.adapt_state, state.rng_key
        bare = state._replace(
            adapt_state=plan._replace(expansion=None, refit_at=None), rng_key=None,
            cursor=state.cursor._replace(key_mark=None),
        )  # fmt: skip
        inputs = (
            key_mark(key),
            flatten(state.z),
            plan.preconditioner,
            plan.transforms,
            plan.num_warmup,
        )
        new = run_on_host(fit, programs, setup.flat, lambda: bare, *inputs)
        plan = new.adapt_state._replace(
            expansion=plan.expansion, num_warmup=plan.num_warmup, refit_at=plan.refit_at
        )
        return _joined(new._replace(i=state.i), plan, key, key_mark(key))

    return when(jnp.any(state.i == old.refit_at), anew, state)
