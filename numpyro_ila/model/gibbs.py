"""What the kernel does differently as a block of NumPyro's ``Gibbs``."""

from typing import Any

from numpyro.infer.gibbs import GIBBS_SITES_KWARG

from numpyro_ila.jax_tools.staging import dependencies
from numpyro_ila.model.posterior import Posterior
from numpyro_ila.model.potential import constrain
from numpyro_ila.model.sites import Args


def is_block(kwargs: dict[str, Any] | None) -> bool:
    return GIBBS_SITES_KWARG in (kwargs or {})


def check_supports(posterior: Posterior, args: Args, kwargs: dict[str, Any], like: Any) -> None:
    """Refuse a support that depends on another block: ``Gibbs`` constrains blocks in isolation."""
    others = kwargs[GIBBS_SITES_KWARG]

    def own_values(given: dict[str, Any]) -> dict[str, Any]:
        model = posterior.bind(args, {**kwargs, GIBBS_SITES_KWARG: {k: given[k] for k in others}})
        values = constrain(model, {name: given[name] for name in like})
        return {"block": [values[name] for name in like]}

    culprits = sorted(dependencies(own_values, like | others)["block"] & others.keys())
    if culprits:
        raise ValueError(
            f"A support in the block {sorted(like)} depends on {culprits}, which another block "
            "owns. Gibbs cannot constrain such a site. Put these sites in one block."
        )
