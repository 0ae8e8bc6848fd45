"""BlackJAX's HMC on the Laplace approximation of the hyperparameters' marginal, as a peer."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.infer import init_to_median
from numpyro.infer.util import initialize_model

from examples.benchmarks.posteriors import Posterior
from examples.benchmarks.reference import Draws

_DRAWS = 1000
#: A trajectory has from one step to this many, at random, so that no length resonates.
_MOST_STEPS = 5
#: Of the search for the effects' mode. BlackJAX's default of 30 can stop short of it.
_MOST_ITERATIONS = 100
#: It gives up once a chain is seen to need more seconds than this.
PATIENCE = 120


class TooSlow(Exception):
    """One chain would take more than ``PATIENCE`` seconds."""


def _check_pace(start: float, done: int) -> None:
    """The first steps of warm-up cost more than the rest, so a projection gets some slack."""
    seconds = time.perf_counter() - start
    projected = seconds * 2 * _DRAWS / done
    if seconds > PATIENCE or (seconds > PATIENCE / 10 and projected > 2 * PATIENCE):
        raise TooSlow


def laplace_hmc(posterior: Posterior) -> Iterator[tuple[Draws, float]]:
    """Chains of 1,000 draws after 1,000 of warm-up, which fits a step and a dense mass matrix.

    The group effects are integrated out, and drawn from their Gaussian approximation. Its gradients
    each hold a search and a Hessian, so they are not counted.
    """
    import blackjax
    from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.adaptation.window_adaptation import build_schedule
    from blackjax.mcmc.laplace_marginal import laplace_marginal_factory

    info = initialize_model(
        jax.random.key(0), posterior.model, model_args=posterior.args, init_strategy=init_to_median
    )
    inner = {site: 0 * x for site, x in info.param_info.z.items() if site in posterior.effects}
    outer = {site: x for site, x in info.param_info.z.items() if site not in posterior.effects}
    laplace = laplace_marginal_factory(
        lambda inner, outer: -info.potential_fn(inner | outer), inner, maxiter=_MOST_ITERATIONS
    )
    kernel = blackjax.laplace_hmc.build_kernel()
    step_init, step_update, step_final = map(jax.jit, dual_averaging_adaptation(0.8))
    mass_init, mass_update, mass_final = mass_matrix_adaptation(is_diagonal_matrix=False)
    mass_update = jax.jit(mass_update)

    @jax.jit
    def move(key: Array, state: Any, step_size: float, inverse_mass: Array) -> tuple[Any, ...]:
        key, length_key, move_key = jax.random.split(key, 3)
        length = jax.random.randint(length_key, (), 1, _MOST_STEPS + 1)
        state, found = kernel(move_key, state, laplace, step_size, inverse_mass, length)
        return key, state, found.acceptance_rate

    @jax.jit
    def draw(key: Array, state: Any) -> Draws:
        drawn = laplace.sample_theta(jax.random.fold_in(key, 3), state.position, state.theta_star)
        return info.postprocess_fn(drawn | state.position)

    first = jax.jit(lambda: blackjax.laplace_hmc.init(outer, laplace))()
    schedule = np.asarray(build_schedule(_DRAWS))
    for seed in itertools.count():
        tuning = step_init(0.1)
        mass = mass_init(sum(x.size for x in outer.values()))
        # This move compiles, and so comes before the clock starts.
        key, state, _ = jax.block_until_ready(
            move(jax.random.key(seed), first, 0.01, mass.inverse_mass_matrix)
        )
        start = time.perf_counter()
        for done, (in_window, ends_window) in enumerate(schedule, start=1):
            step_size = float(np.exp(tuning.log_step_size))
            key, state, acceptance = move(key, state, step_size, mass.inverse_mass_matrix)
            tuning = step_update(tuning, acceptance)
            if in_window:
                mass = mass_update(mass, state.position)
            if ends_window:
                mass = mass_final(mass)
                tuning = step_init(float(step_final(tuning)))
            _check_pace(start, done)

        step_size = float(step_final(tuning))
        draws = []
        for done in range(_DRAWS + 1, 2 * _DRAWS + 1):
            key, state, _ = move(key, state, step_size, mass.inverse_mass_matrix)
            draws.append(jax.device_get(draw(key, state)))
            _check_pace(start, done)
        yield jax.tree.map(lambda *x: np.stack(x)[None], *draws), np.nan
