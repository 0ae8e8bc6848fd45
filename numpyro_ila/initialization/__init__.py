"""Each chain's first state."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.initialization.shared import SharedFit, shared_fit, state_from
from numpyro_ila.initialization.traced import traced_state
from numpyro_ila.jax_tools.arrays import stack, take
from numpyro_ila.jax_tools.compilation import jit_for_setup
from numpyro_ila.jax_tools.control_flow import is_top_level, is_traced
from numpyro_ila.model import gibbs, potential, starts
from numpyro_ila.sampling.first_state import empty_state, ready
from numpyro_ila.sampling.state import ILAState, key_mark
from numpyro_ila.target import dimension, flatten

#: The shares of warm-up after which a Gibbs block is fitted again, as the others have moved.
_BLOCK_REFITS = np.array([0.1, 0.4])


@jit_for_setup(optimise=False)
def _split(key: Array) -> tuple[Array, Array, Array]:
    """The chain's key, its mark, and a seed for its start."""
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
    """A block's step is tuned throughout warm-up, and both kinds are compiled, since its target
    moves."""
    refit_at = np.where(num_warmup >= 10, _BLOCK_REFITS * num_warmup, -1).astype(np.int32)
    fitted = state.fitted._replace(refit_at=refit_at, num_tuning=np.int32(num_warmup))
    return state.with_fitted(fitted)


def _varying(state: ILAState, seed: Array) -> ILAState:
    """Under vmap, NumPyro cannot reuse the buffer of a field that does not vary with the key."""

    def vary(leaf: Any) -> Array:
        return jnp.where(seed > 0, leaf, leaf) if leaf.ndim == 0 else leaf

    return jax.tree.map(vary, state)


def _first_state(
    fitter: Fitter,
    key: Array,
    params: Any,
    num_warmup: int,
    shared: SharedFit | None,
    progress_bar: bool | None,
) -> tuple[ILAState, SharedFit | None]:
    key, mark, seed = _split(key)
    given = _flat(params)
    is_refitted = fitter.is_block and fitter.options.adapts
    if is_refitted or is_traced((fitter.sources, given)):
        state, expansion = traced_state(fitter, seed, given, num_warmup)
    else:
        # Set-up tries wild points on purpose, and looks at what comes back.
        with np.errstate(all="ignore"):
            shared, num_grads = shared_fit(fitter, given, num_warmup, shared, progress_bar)
            state = state_from(fitter, shared, seed, given)
        expansion = shared.expansion
        # The gradients of a shared fit are counted once, for the chain that made it.
        state = state._replace(num_grad_evals=state.num_grad_evals + np.int32(num_grads))
    if is_refitted:
        state = _with_refits(state, num_warmup)
    if is_traced(seed):
        return ready(_varying(state, seed), key, mark, expansion), shared
    return ready(state, key, np.asarray(mark), expansion), shared


def first_states(
    fitter: Fitter,
    keys: Array,
    batch: tuple[int, ...],
    params: Any,
    num_warmup: int,
    shared: SharedFit | None,
    progress_bar: bool | None,
) -> tuple[ILAState, SharedFit | None]:
    """The state for each key, and the fit that the next call may reuse."""
    if not dimension(fitter.bound.like):
        empty = partial(
            empty_state, fitter.task(num_warmup, fitter.analysis), like=fitter.bound.like
        )
        return jax.device_put((jax.vmap(empty) if batch else empty)(keys)), shared
    params = _checked_params(fitter, params, batch)

    def one(key: Array, params: Any) -> ILAState:
        nonlocal shared
        state, shared = _first_state(fitter, key, params, num_warmup, shared, progress_bar)
        return state

    if not batch:
        states = one(keys, params)
    elif is_top_level((keys, params)):
        each = [one(keys[k], take(jax.device_get(params), k)) for k in range(batch[0])]
        states = stack(state._replace(rng_key=None) for state in each)
        states = states._replace(rng_key=jnp.stack([state.rng_key for state in each]))
    else:
        states = jax.lax.map(lambda each: one(*each), (keys, params))
    return jax.device_put(states), shared
