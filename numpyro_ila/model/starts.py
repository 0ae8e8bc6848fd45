"""Check the starting values that a user or ``Gibbs`` hands to the kernel."""

from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer.util import ParamInfo


def as_floats(params: Any) -> Any:
    """The values in ``init_params``, with whole numbers made floating."""
    params = params.z if isinstance(params, ParamInfo) else params
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), params)


def check_against_model(
    params: Any, shapes: dict[str, jax.ShapeDtypeStruct], batch: tuple[int, ...]
) -> dict[str, jax.Array]:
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
    """One chain's shapes, from the ``init_params`` of a ``potential_fn``."""
    leaves = jax.tree.leaves(params)
    if not any(leaf.size for leaf in leaves):
        raise ValueError(
            "A potential_fn does not say what its argument looks like. "
            "Pass a starting value: mcmc.run(key, init_params=...)."
        )
    if any(leaf.shape[: len(batch)] != batch for leaf in leaves):
        raise ValueError(f"Every array in init_params needs a leading axis of {batch[0]} chains.")
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[len(batch) :], x.dtype), params)
