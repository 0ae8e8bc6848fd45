"""ILA's peers on the same NumPyro potential. Each yields chains of 1,000 draws, one after another,
and compiles only for the first."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import NUTS
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

from examples.benchmarks.field import non_centred
from examples.benchmarks.posteriors import Posterior
from examples.benchmarks.reference import Draws
from examples.benchmarks.runner import run, usual_mcmc
from numpyro_ila import ILA
from numpyro_ila.geometry.choice import AUTO_DENSE_DIM
from numpyro_ila.model.sites import read_sites
from numpyro_ila.target import dimension

#: Draws with a leading axis of one chain, and the gradients behind them.
Chains = Iterator[tuple[Draws, float]]

_DRAWS = 1000
_MCLMC_TUNING, _MCLMC_MAX_THINNING = 3000, 64


def nuts(posterior: Posterior) -> Chains:
    mcmc = usual_mcmc(NUTS(posterior.model), num_chains=1)
    for seed in itertools.count():
        yield run(mcmc, jax.random.key(seed), *posterior.args)


def nuts_non_centred(posterior: Posterior) -> Chains:
    return nuts(posterior._replace(model=non_centred(posterior.model)))


def nutpie_low_rank(posterior: Posterior) -> Chains:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    info = initialize_model(jax.random.key(0), posterior.model, model_args=posterior.args)
    start, unravel = ravel_pytree(info.param_info.z)
    compiled = jax.jit(jax.value_and_grad(lambda x: -info.potential_fn(unravel(x))))
    constrain = jax.jit(jax.vmap(jax.vmap(lambda x: info.postprocess_fn(unravel(x)))))

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = compiled(x)
        return float(value), np.asarray(grad)

    model = from_pyfunc(
        start.size,
        lambda: log_density,
        lambda *_: lambda x: {"x": np.array(x)},
        [np.dtype(float)],
        [start.shape],
        ["x"],
    )
    for seed in itertools.count(1):
        trace = nutpie.sample(
            model, draws=_DRAWS, tune=_DRAWS, chains=1, seed=seed, progress_bar=False,
            low_rank_modified_mass_matrix=True,
        )  # fmt: skip
        draws = jax.device_get(constrain(trace.posterior["x"].values))
        yield draws, float(trace.sample_stats["n_steps"].sum())


def mclmc(posterior: Posterior) -> Chains:
    """BlackJAX's MCLMC, whitened by the Hessian at the mode where ILA's search finds one. It
    keeps one draw for each length L that it travels."""
    import blackjax

    like = read_sites(partial(posterior.model, *posterior.args)).shapes
    # The sparse solves have no derivative.
    kind = "dense" if dimension(like) <= AUTO_DENSE_DIM else "low_rank"
    kernel = ILA(posterior.model, preconditioner=kind, recenter=False, adapt_step_size=False)

    @jax.jit
    def chain(setup: Any) -> tuple[Draws, Array]:
        start, unravel = ravel_pytree(setup.z)

        def position(u: Array) -> dict[str, Array]:
            return unravel(start + setup.adapt_state.preconditioner.push(u))

        def log_density(u: Array) -> Array:
            return -potential_energy(posterior.model, posterior.args, {}, position(u))

        init_key, tune_key, run_key = jax.random.split(setup.rng_key, 3)
        state = blackjax.mcmc.mclmc.init(jnp.zeros_like(start), log_density, init_key)
        state, tuned, _ = blackjax.mclmc_find_L_and_step_size(
            blackjax.mcmc.mclmc.build_kernel(), _MCLMC_TUNING, state, tune_key, log_density,
            frac_tune1=1 / 3, frac_tune2=1 / 3, frac_tune3=1 / 3, diagonal_preconditioning=False,
        )  # fmt: skip
        step = blackjax.mclmc(log_density, tuned.L, tuned.step_size).step
        thinning = jnp.clip(jnp.ceil(tuned.L / tuned.step_size).astype(int), 1, _MCLMC_MAX_THINNING)

        def draw(state: Any, key: Array) -> tuple[Any, Draws]:
            state = jax.lax.fori_loop(
                0, thinning, lambda i, s: step(jax.random.fold_in(key, i), s)[0], state
            )
            z = position(state.position)
            return state, constrain_fn(posterior.model, posterior.args, {}, z, True)

        return jax.lax.scan(draw, state, jax.random.split(run_key, _DRAWS))[1], thinning

    for seed in itertools.count():
        setup = kernel.init(jax.random.key(seed), 0, None, posterior.args)
        draws, thinning = jax.device_get(chain(setup))
        # Its integrator takes two gradients a step.
        yield {site: x[None] for site, x in draws.items()}, 2.0 * _DRAWS * thinning


PEERS: dict[str, Callable[[Posterior], Chains]] = {
    "NUTS": nuts,
    "NUTS non-centred": nuts_non_centred,
    "nutpie": nutpie_low_rank,
    "MCLMC": mclmc,
}
#: The optional package that a sampler needs.
PACKAGES = {"nutpie": "nutpie", "MCLMC": "blackjax"}
