"""Where the search begins: at given values, or at guesses from an ``init_to_*`` strategy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.util import ParamInfo

from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model.sites import Model, Sites, unconstrained_values
from numpyro_ila.target import flatten

#: How many guesses to draw one by one from a strategy that cannot be traced.
_EAGER_GUESSES = 8


def as_floats(params: Any) -> Any:
    """Convert any whole numbers in ``init_params`` to floats."""
    params = params.z if isinstance(params, ParamInfo) else params
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), params)


def check_against_model(
    params: Any, shapes: dict[str, jax.ShapeDtypeStruct], batch: tuple[int, ...]
) -> dict[str, Array]:
    """Raise an error if ``init_params`` lack the model's sites or shapes."""
    expected = {name: batch + spec.shape for name, spec in shapes.items()}
    found = jax.tree.map(jnp.shape, params)
    if not isinstance(params, dict) or dict(found) != expected:
        raise ValueError(
            f"init_params has shapes {found}, but the model needs {expected} for each chain. "
            "Give unconstrained values for all its latent sites, with a leading axis if there "
            "are several chains, or use init_strategy=init_to_value(values=...) for constrained "
            "values of some sites."
        )
    return {name: params[name].astype(spec.dtype) for name, spec in shapes.items()}


def shapes_for_potential(params: Any, batch: tuple[int, ...]) -> Any:
    """Read one chain's shapes from the ``init_params`` of a ``potential_fn``."""
    leaves = jax.tree.leaves(params)
    if not any(leaf.size for leaf in leaves):
        raise ValueError(
            "A potential_fn does not say what its argument looks like. "
            "Pass a starting value: mcmc.run(key, init_params=...)."
        )
    if any(leaf.shape[: len(batch)] != batch for leaf in leaves):
        raise ValueError(f"Every array in init_params needs a leading axis of {batch[0]} chains.")
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[len(batch) :], x.dtype), params)


def _draw(model: Model, sites: Sites, strategy: Callable[..., Any], key: Array) -> Array:
    seeded = handlers.substitute(handlers.seed(model, key), substitute_fn=strategy)
    values = unconstrained_values(handlers.trace(seeded).get_trace(), sites.backwards)
    return flatten(
        {k: jnp.broadcast_to(values[k], v.shape).astype(v.dtype) for k, v in sites.shapes.items()}
    )


def init_near_median(site: Any = None) -> Any:
    """Like ``init_to_uniform``, but the search begins near the medians of the priors."""
    return init_to_uniform(site)


def uniform_radius(strategy: Callable[..., Any]) -> float | None:
    """Return the radius of an ``init_to_uniform`` strategy, or None for any other."""
    if strategy is init_near_median:
        strategy = init_to_uniform
    if getattr(strategy, "func", strategy) is not init_to_uniform:
        return None
    return (init_to_uniform().keywords | getattr(strategy, "keywords", {}))["radius"]


def guesser(model: Model, sites: Sites, strategy: Callable[..., Any]) -> Callable[[Array], Array]:
    """Return a function from an integer seed to a flat unconstrained guess."""
    draw = partial(_draw, model, sites, strategy)
    try:
        return stage(lambda seed: draw(jax.random.key(seed)), np.int32(0))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        with jax.ensure_compile_time_eval():
            table = jnp.stack([draw(jax.random.key(seed)) for seed in range(_EAGER_GUESSES)])
        return lambda seed: table[seed % _EAGER_GUESSES]
