"""ILA's peers on the same NumPyro potential. Each yields chains of 1,000 draws, one after another,
and compiles only for the first."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import NUTS
from numpyro.infer.util import initialize_model
from scipy import optimize

from examples.benchmarks.field import non_centred
from examples.benchmarks.laplace_hmc import laplace_hmc
from examples.benchmarks.posteriors import Posterior
from examples.benchmarks.reference import Draws
from examples.benchmarks.runner import run, usual_mcmc

#: Draws with a leading axis of one chain, and the gradients behind them.
Chains = Iterator[tuple[Draws, float]]

_DRAWS = 1000
_MCLMC_TUNING = 3000
_MCLMC_MAX_THINNING = 64
#: The most parameters for which MCLMC is given a dense Hessian.
_MOST_WHITENED = 1000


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
        return float(value), np.asarray(grad, float)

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
            model,
            draws=_DRAWS,
            tune=_DRAWS,
            chains=1,
            seed=seed,
            progress_bar=False,
            low_rank_modified_mass_matrix=True,
        )
        draws = jax.device_get(constrain(trace.posterior["x"].values))
        yield draws, float(trace.sample_stats["n_steps"].sum())


def _laplace_whitening(potential: Callable[[Array], Array], start: Array) -> tuple[Any, Any]:
    """The mode and a factor of the inverse Hessian there, or the start and None.

    A centred hierarchy may have no mode, and a large model's Hessian is too expensive.
    """
    if start.size > _MOST_WHITENED:
        return start, None
    value_and_grad = jax.jit(jax.value_and_grad(potential))
    hessian = jax.jit(jax.hessian(potential))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = value_and_grad(x)
        return float(np.nan_to_num(value, nan=np.inf)), np.nan_to_num(np.asarray(grad, float))

    def curvature(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.asarray(hessian(x), float))

    try:
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                objective,
                np.asarray(start, float),
                method="trust-exact",
                jac=True,
                hess=curvature,
                options={"maxiter": 200, "max_trust_radius": 1e8},
            )
        factor = np.linalg.inv(np.linalg.cholesky(curvature(found.x))).T
    except ValueError:
        return start, None
    if np.linalg.norm(found.jac @ factor) > 0.1:
        return start, None
    return found.x, factor


def mclmc(posterior: Posterior) -> Chains:
    """BlackJAX's MCLMC, whitened by the Hessian at the mode, or else with its own diagonal
    preconditioner. It keeps one draw for each length L that it travels."""
    import blackjax

    info = initialize_model(jax.random.key(0), posterior.model, model_args=posterior.args)
    start, unravel = ravel_pytree(info.param_info.z)
    centre, factor = _laplace_whitening(lambda x: info.potential_fn(unravel(x)), start)

    def position(u: Array) -> dict[str, Array]:
        return unravel(centre + (u if factor is None else factor @ u))

    def log_density(u: Array) -> Array:
        return -info.potential_fn(position(u))

    @jax.jit
    def chain(key: Array) -> tuple[Draws, Array]:
        init_key, tune_key, run_key = jax.random.split(key, 3)
        state, tuned, _ = blackjax.mclmc_find_L_and_step_size(
            blackjax.mcmc.mclmc.build_kernel(),
            _MCLMC_TUNING,
            blackjax.mcmc.mclmc.init(jnp.zeros_like(start), log_density, init_key),
            tune_key,
            log_density,
            frac_tune1=1 / 3,
            frac_tune2=1 / 3,
            frac_tune3=1 / 3,
            diagonal_preconditioning=factor is None,
        )
        step = blackjax.mclmc(
            log_density, tuned.L, tuned.step_size, inverse_mass_matrix=tuned.inverse_mass_matrix
        ).step
        thinning = jnp.clip(jnp.ceil(tuned.L / tuned.step_size).astype(int), 1, _MCLMC_MAX_THINNING)

        def draw(state: Any, key: Array) -> tuple[Any, Draws]:
            state = jax.lax.fori_loop(
                0, thinning, lambda i, s: step(jax.random.fold_in(key, i), s)[0], state
            )
            return state, info.postprocess_fn(position(state.position))

        return jax.lax.scan(draw, state, jax.random.split(run_key, _DRAWS))[1], thinning

    for seed in itertools.count():
        draws, thinning = jax.device_get(chain(jax.random.key(seed)))
        # Its integrator takes two gradients a step.
        yield {site: x[None] for site, x in draws.items()}, 2.0 * _DRAWS * thinning


PEERS: dict[str, Callable[[Posterior], Chains]] = {
    "NUTS": nuts,
    "NUTS non-centred": nuts_non_centred,
    "nutpie": nutpie_low_rank,
    "MCLMC": mclmc,
    "laplace_hmc": laplace_hmc,
}
#: The optional package that a sampler needs.
PACKAGES = {"nutpie": "nutpie", "MCLMC": "blackjax", "laplace_hmc": "blackjax"}
