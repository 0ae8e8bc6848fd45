"""Runs set-up for a model, and builds each chain's first state."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.util import is_prng_key

from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.initialization.shared import SharedFit, own_search, shared_fit, state_from
from numpyro_ila.initialization.traced import traced_state
from numpyro_ila.jax_tools.arrays import stack, take
from numpyro_ila.jax_tools.compilation import jit_for_setup
from numpyro_ila.jax_tools.control_flow import is_top_level, is_traced
from numpyro_ila.model import gibbs, potential, starts
from numpyro_ila.sampling.first_state import empty_state, ready
from numpyro_ila.sampling.state import ILAState, key_mark
from numpyro_ila.search.basin import Outcome
from numpyro_ila.step.size import stability_limit
from numpyro_ila.target import dimension, flatten

#: The shares of warm-up after which a Gibbs block is fitted again, as the others have moved.
_BLOCK_REFITS = np.array([0.1, 0.4])


@jit_for_setup(optimise=False)
def _split(key: Array) -> tuple[Array, Array, Array]:
    """Split a key into the chain's own key, its mark, and a seed for its start."""
    key, _, other, _ = jax.random.split(key, 4)
    return key, key_mark(key), key_mark(other)


def _flat(params: Any) -> Any:
    if params is None:
        return None
    if is_traced(params):
        return flatten(params)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)], dtype=float)


def _checked_params(fitter: Fitter, params: Any, batch: tuple[int, ...]) -> Any:
    bound, posterior = fitter.bound, fitter.bound.posterior
    if posterior.model is None or bound.sites is None or params is None:
        return params
    if fitter.is_block:
        fixed, kwargs = posterior.fixed or {}, bound.kwargs or {}
        gibbs.check_supports(posterior.model, fixed, bound.args, kwargs, bound.like)
        params = potential.unconstrain(bound.model, bound.sites, params)
    return starts.check_against_model(params, bound.like, batch)


def _with_refits(state: ILAState, num_warmup: int) -> ILAState:
    """Schedule the refits of a Gibbs block, whose target changes as the other blocks move."""
    refit_at = np.where(num_warmup >= 10, _BLOCK_REFITS * num_warmup, -1).astype(np.int32)
    fitted = state.fitted._replace(refit_at=refit_at, num_tuning=np.int32(num_warmup))
    return state.with_fitted(fitted)


def _varying(state: ILAState, seed: Array) -> ILAState:
    """Make every field depend on the seed.

    Under vmap, NumPyro cannot otherwise reuse its buffer.
    """

    def vary(leaf: Any) -> Array:
        return jnp.where(seed > 0, leaf, leaf) if leaf.ndim == 0 else leaf

    return jax.tree.map(vary, state)


def _finished(
    fitter: Fitter,
    state: ILAState,
    keys: tuple[Array, Array, Array],
    expansion: Any,
    num_warmup: int,
) -> ILAState:
    key, mark, seed = keys
    if fitter.is_block and fitter.options.adapts:
        state = _with_refits(state, num_warmup)
    if is_traced(seed):
        return ready(_varying(state, seed), key, mark, expansion)
    return ready(state, key, np.asarray(mark), expansion)


def _chain_states(
    fitter: Fitter,
    splits: list[Any],
    params: list[Any],
    num_warmup: int,
    last: SharedFit | None,
    progress_bar: bool | None,
    are_all_chains: bool,
) -> tuple[list[ILAState], SharedFit | None]:
    """Build the states of some chains, and return them with the fit that later chains may reuse.

    :param splits: for each chain, the three results of :func:`_split`.
    :param are_all_chains: if so, a mode that one of them finds goes into the fit for all.
    """
    givens = list(map(_flat, params))
    seeds = [seed for _, _, seed in splits]
    if (fitter.is_block and fitter.options.adapts) or is_traced((fitter.sources, givens)):
        states = []
        for split, seed, given in zip(splits, seeds, givens, strict=True):
            state, expansion = traced_state(fitter, seed, given, num_warmup)
            states.append(_finished(fitter, state, split, expansion, num_warmup))
        return states, last

    # Set-up tries extreme points on purpose, and checks the results itself.
    with np.errstate(all="ignore"):
        reusable, shared_grads = shared_fit(fitter, givens[0], num_warmup, last, progress_bar)
        searches = [
            (None, 0) if is_traced(seed) else own_search(fitter, reusable, int(seed), given)
            for seed, given in zip(seeds, givens, strict=True)
        ]
        rivals, num_grads = map(list, zip(*searches, strict=True))
        shared = reusable
        hints = tuple(rival.position for rival in rivals if rival is not None)
        if hints and are_all_chains:
            shared, more = shared_fit(fitter, givens[0], num_warmup, None, progress_bar, hints)
            shared_grads += more
            rivals = [None] * len(rivals)
        # The gradients of a shared fit are counted once, for the chain that made it.
        num_grads[0] += shared_grads
        states = []
        for k, split in enumerate(splits):
            state = state_from(fitter, shared, seeds[k], givens[k], rivals[k])
            state = state._replace(num_grad_evals=state.num_grad_evals + np.int32(num_grads[k]))
            states.append(_finished(fitter, state, split, shared.expansion, num_warmup))
    return states, reusable


def _report_start(fitter: Fitter, state: ILAState) -> None:
    """Raise an error if set-up found no valid start, and warn of an unstable step."""
    invalid = np.ravel(state.search.outcome) == Outcome.INVALID
    if invalid.any():
        guess = state.search.guess.reshape(invalid.size, -1)[invalid.argmax()]
        raise ValueError(fitter.bound.explain_invalid(guess))
    theta, step = fitter.options.theta, fitter.options.step_size
    if step is not None and theta < 0.5 and not np.all(state.adapt_state.adjusted):
        limit = float(stability_limit(state.fitted.extremes.max(), theta))
        if step >= limit:
            warnings.warn(
                f"step_size={step:g} is unstable for theta={theta:g}: the limit "
                f"4 / (M (1 - 2 theta)) is {limit:.4g}. Use a smaller step, or theta=0.5.",
                stacklevel=2,
            )


def seeded_states(
    fitter: Fitter,
    seeds: np.ndarray,
    starts: list[Any],
    num_warmup: int,
    progress_bar: bool | None,
    last: SharedFit | None = None,
) -> tuple[list[ILAState], SharedFit]:
    """Build the states of all chains in NumPy, and return them with the fit that they share.

    :param seeds: three 32-bit words for each chain. The first two become its key.
    :param starts: each chain's unconstrained ``init_params``, or None.
    :param last: a fit to use, if it is for this model and its data.
    :raises ValueError: if no start is valid.
    """
    splits = [(words[:2], words[1], words[2]) for words in seeds]
    states, shared = _chain_states(fitter, splits, starts, num_warmup, last, progress_bar, True)
    _report_start(fitter, stack(states))
    assert shared is not None
    return states, shared


def first_states(
    fitter: Fitter,
    keys: Array,
    params: Any,
    num_warmup: int,
    shared: SharedFit | None,
    progress_bar: bool | None,
) -> tuple[ILAState, SharedFit | None]:
    """Build the state for each key, and return them with the fit that the next call may reuse.

    :param keys: one key, or one for each chain.
    :raises ValueError: if no start is valid, unless the states are traced.
    """
    batch = () if is_prng_key(keys) else keys.shape[:1]
    if not dimension(fitter.bound.like):
        task = fitter.task(num_warmup, fitter.analysis)
        empty = partial(empty_state, task, like=fitter.bound.like)
        return jax.device_put((jax.vmap(empty) if batch else empty)(keys)), shared
    params = _checked_params(fitter, params, batch)

    def one(key: Array, params: Any) -> ILAState:
        nonlocal shared
        (state,), shared = _chain_states(
            fitter, [_split(key)], [params], num_warmup, shared, progress_bar, False
        )
        return state

    if not batch:
        states = one(keys, params)
    elif is_top_level((keys, params)):
        own_params = [take(jax.device_get(params), k) for k in range(batch[0])]
        each, shared = _chain_states(
            fitter, list(map(_split, keys)), own_params, num_warmup, shared, progress_bar, True
        )
        states = stack(state._replace(rng_key=None) for state in each)
        states = states._replace(rng_key=jnp.stack([state.rng_key for state in each]))
    else:
        states = jax.lax.map(lambda each: one(*each), (keys, params))
    # Under a JAX transformation nothing can be raised, and diagnose reads the state instead.
    if not is_traced(states):
        _report_start(fitter, jax.device_get(states._replace(rng_key=None)))
    return jax.device_put(states), shared
