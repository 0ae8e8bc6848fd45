"""Join a model to the set-up of its chains. What all chains share is done once and remembered."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_ila.chain_state import ILAState
from numpyro_ila.expansion import Expansion
from numpyro_ila.geometry import choice
from numpyro_ila.jax_tools.compilation import jit_briefly
from numpyro_ila.jax_tools.control_flow import is_top_level, map_chains
from numpyro_ila.jax_tools.identity import content_key
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model import gibbs, potential, starts
from numpyro_ila.model.posterior import Problem
from numpyro_ila.options import Options
from numpyro_ila.target import dimension, flatten, unflattener
from numpyro_ila.warmup.first_state import Root, empty_state
from numpyro_ila.warmup.laplace import MAX_ROUNDS
from numpyro_ila.warmup.setup import Common, Setup, resume


class Shared(NamedTuple):
    #: Equal only for a fit that would find the same. None if that cannot be known.
    key: Hashable
    setup: Setup
    common: Common


@jit_briefly(optimise=True)
def _expand(expand: Callable[[Array], Expansion], centre: Array) -> Expansion:
    return expand(centre)


def _share(
    problem: Problem,
    options: Options,
    root: Root,
    guess: Any,
    keys: Array,
    first: Any,
    key: Hashable,
) -> Shared:
    """With a subsampled plate: search a part of the rows, descend on all, and expand there."""
    flat = jax.eval_shape(flatten, problem.like)
    coordinates = problem.coordinates(options.recenter, problem.rough())
    unit = choice.choose(options.kind, root, coordinates.blank_target(flat), flat)
    setup = Setup(options, coordinates, unit, stage(unflattener(problem.like), flat), root, guess)
    if problem.plate is None:
        wanted = key is not None and guess is not None and options.adapts
        return Shared(
            key, setup, setup.judged(keys, Common(setup.survey(keys, None) if wanted else None))
        )

    rough = setup.survey(keys, first)
    exact = problem.coordinates(options.recenter, None)
    polished = resume(exact, rough, rough.best.mode.in_model.x, 0)
    centre = polished.best.mode.in_model.x
    expansion = _expand(stage(problem.row_sum().expand, flat), centre)
    setup = setup._replace(coordinates=problem.coordinates(options.recenter, expansion))
    survey = resume(setup.coordinates, polished, centre, MAX_ROUNDS, on_batch=True)
    return Shared(key, setup, setup.judged(keys, Common(survey, expansion)))


def first_states(
    problem: Problem,
    options: Options,
    root: Root,
    strategy: Callable[..., Any],
    keys: Array,
    batch: tuple[int, ...],
    params: Any,
    num_warmup: int,
    last: Shared | None,
) -> tuple[ILAState, Shared | None]:
    """The state for each key, and what the next call may reuse."""
    like, guess = problem.like, None
    if not dimension(like):
        return map_chains(lambda key: empty_state(key, like, num_warmup), batch, keys), last
    if problem.posterior.model is not None:
        if gibbs.is_block(problem.kwargs):
            gibbs.check_supports(problem.posterior, problem.args, problem.kwargs or {}, like)
            params = params and potential.unconstrain(problem.model, params)
        if params is None:
            guess = starts.guesser(problem.model, like, strategy, keys)
        else:
            params = starts.check_against_model(params, like, batch)

    first = jax.tree.map(lambda x: x[0], params) if batch and problem.plate else params
    inputs = problem.fingerprint(), guess, problem.plate and first
    key = (content_key(inputs), keys.dtype) if is_top_level((inputs, keys)) else None
    if key is None or last is None or last.key != key:
        shared = _share(problem, options, root, guess, keys, first, key)
    else:
        # The gradients of the survey are counted once, for the chain that made it.
        survey = last.common.survey
        free = survey and survey._replace(num_grads=jax.device_put(np.int32(0)))
        shared = last._replace(common=last.common._replace(survey=free))
    _, setup, common = shared
    states = map_chains(lambda key, z: setup.chain(key, z, common, num_warmup), batch, keys, params)
    return states, last if key is None else shared
