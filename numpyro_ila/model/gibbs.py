"""What the kernel does differently as a block of NumPyro's ``Gibbs``."""

from functools import partial
from typing import Any

import jax
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG

from numpyro_ila.jax_tools.staging import dependencies
from numpyro_ila.model.checks import run_concretely
from numpyro_ila.model.fixed_values import KEYS, param_values, prng_keys
from numpyro_ila.model.potential import bind, constrain
from numpyro_ila.model.sites import Args, Model, Site, is_latent


def is_block(kwargs: dict[str, Any] | None) -> bool:
    return GIBBS_SITES_KWARG in (kwargs or {})


def shared_values(
    model: Model, args: Args, kwargs: dict[str, Any], trace: dict[str, Site]
) -> dict[str, Any]:
    """Return the params and keys that ``Gibbs`` sees when it computes deterministic sites.

    It runs the whole model under the key 0, and a block must sample the model that it reports on.
    """
    own = {name: site["value"] for name, site in trace.items() if is_latent(site)}
    whole = partial(model, *args, **{**kwargs, GIBBS_SITES_KWARG: {}})
    keys: dict[Any, Any] = {}
    with jax.ensure_compile_time_eval():
        seeded = handlers.seed(prng_keys(whole, keys, record=True), jax.random.key(0))
    found = run_concretely(handlers.substitute(seeded, own | kwargs[GIBBS_SITES_KWARG]))
    return param_values(found) | {KEYS: keys}


def check_supports(
    model: Model, fixed: dict[str, Any], args: Args, kwargs: dict[str, Any], like: Any
) -> None:
    """Refuse a support that depends on another block: ``Gibbs`` constrains blocks in isolation."""
    others = kwargs[GIBBS_SITES_KWARG]

    def own_values(given: dict[str, Any]) -> dict[str, Any]:
        conditioned = {**kwargs, GIBBS_SITES_KWARG: {k: given[k] for k in others}}
        values = constrain(
            bind(model, args, conditioned, fixed), {name: given[name] for name in like}
        )
        return {"block": [values[name] for name in like]}

    culprits = sorted(dependencies(own_values, like | others)["block"] & others.keys())
    if culprits:
        raise ValueError(
            f"A support in the block {sorted(like)} depends on {culprits}, which another block "
            "owns. Gibbs cannot constrain such a site. Put these sites in one block."
        )
