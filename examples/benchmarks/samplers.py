"""One chain of each sampler on the same NumPyro potential, after 1,000 steps of warm-up."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

from examples.benchmarks.posteriors import Posterior
from examples.benchmarks.reference import Draws
from numpyro_ila import ILA

NUM_WARMUP = 1000


class Fit(NamedTuple):
    draws: Draws
    #: Gradients for set-up and warm-up, and gradients after them.
    early_grads: int
    grads: int


def numpyro_fit(
    kernel_class: Any, posterior: Posterior, seed: int, num_samples: int, **options: Any
) -> Fit:
    first_states = []

    class KeepingWarmup(kernel_class):
        """MCMC takes warm-up for sampling, so one pass counts the gradients of both."""

        def init(self, key: Array, _: int, *args: Any, **kwargs: Any) -> Any:
            first_states.append(super().init(key, NUM_WARMUP, *args, **kwargs))
            return first_states[0]

    field = "num_grad_evals" if kernel_class is ILA else "num_steps"
    mcmc = MCMC(
        KeepingWarmup(posterior.model, **options),
        num_warmup=0,
        num_samples=NUM_WARMUP + num_samples,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed), *posterior.args, extra_fields=(field,))
    samples, fields = jax.device_get((mcmc.get_samples(), mcmc.get_extra_fields()))
    early, late = np.split(fields[field], [NUM_WARMUP])
    draws = {site: value[NUM_WARMUP:] for site, value in samples.items()}
    return Fit(draws, int(getattr(first_states[0], field)) + int(early.sum()), int(late.sum()))


def nutpie_fit(posterior: Posterior, seed: int, num_samples: int) -> Fit:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    info = initialize_model(jax.random.key(seed), posterior.model, model_args=posterior.args)
    start, unravel = ravel_pytree(info.param_info.z)
    compiled = jax.jit(jax.value_and_grad(lambda x: -info.potential_fn(unravel(x))))
    calls = 0

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal calls
        calls += 1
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
    trace = nutpie.sample(
        model,
        draws=num_samples,
        tune=NUM_WARMUP,
        chains=1,
        seed=seed + 1,
        progress_bar=False,
        low_rank_modified_mass_matrix=True,
    )
    constrain = jax.jit(jax.vmap(lambda x: info.postprocess_fn(unravel(x))))
    grads = int(trace.sample_stats["n_steps"].sum())
    return Fit(jax.device_get(constrain(trace.posterior["x"].values[0])), calls - grads, grads)


def mclmc_fit(posterior: Posterior, seed: int, num_samples: int) -> Fit:
    """BlackJAX's MCLMC, in the coordinates and from the start that ILA's set-up finds."""
    import blackjax

    setup = ILA(posterior.model, recenter=False).init(jax.random.key(seed), 0, None, posterior.args)
    start, unravel = ravel_pytree(setup.z)

    def position(u: Array) -> dict[str, Array]:
        return unravel(start + setup.adapt_state.preconditioner.push(u))

    def log_density(u: Array) -> Array:
        return -potential_energy(posterior.model, posterior.args, {}, position(u))

    @jax.jit
    def run(key: Array) -> tuple[Draws, Array]:
        init_key, tune_key, run_key = jax.random.split(key, 3)
        state = blackjax.mcmc.mclmc.init(jnp.zeros_like(start), log_density, init_key)
        state, tuned, tuning_steps = blackjax.mclmc_find_L_and_step_size(
            blackjax.mcmc.mclmc.build_kernel(), NUM_WARMUP, state, tune_key, log_density,
            frac_tune1=1 / 3, frac_tune2=1 / 3, frac_tune3=1 / 3, diagonal_preconditioning=False,
        )  # fmt: skip
        sampler = blackjax.mclmc(log_density, tuned.L, tuned.step_size)

        def step(state: Any, key: Array) -> tuple[Any, Draws]:
            state, _ = sampler.step(key, state)
            z = position(state.position)
            return state, constrain_fn(posterior.model, posterior.args, {}, z, True)

        return jax.lax.scan(step, state, jax.random.split(run_key, num_samples))[1], tuning_steps

    draws, tuning_steps = jax.device_get(run(setup.rng_key))
    # Its integrator takes two gradients a step.
    return Fit(draws, int(setup.num_grad_evals + 2 * tuning_steps), 2 * num_samples)


SAMPLERS: dict[str, Callable[[Posterior, int, int], Fit]] = {
    "ILA": partial(numpyro_fit, ILA),
    "NUTS": partial(numpyro_fit, NUTS),
    "NUTS dense": partial(numpyro_fit, NUTS, dense_mass=True),
    "nutpie": nutpie_fit,
    "MCLMC": mclmc_fit,
}
#: The optional package that a sampler needs.
PACKAGES = {"nutpie": "nutpie", "MCLMC": "blackjax"}
UNADJUSTED = ("ILA", "MCLMC")
