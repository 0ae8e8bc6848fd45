"""What the kernel does differently as a block of NumPyro's ``Gibbs``."""

from typing import Any

import jax
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro.infer.gibbs import GIBBS_SITES_KWARG

from numpyro_ila.model.potential import constrain
from numpyro_ila.model.sites import Model, bind


def is_block(kwargs: dict[str, Any] | None) -> bool:
    return GIBBS_SITES_KWARG in (kwargs or {})


def check_supports(model: Model, args: tuple[Any, ...], kwargs: dict[str, Any], like: Any) -> None:
    """Refuse a support that depends on another block: ``Gibbs`` constrains blocks in isolation."""

    def own_values(others: dict[str, Any], z: dict[str, Any]) -> list[Any]:
        values = constrain(bind(model, args, {**kwargs, GIBBS_SITES_KWARG: others}), z)
        return [values[name] for name in z]

    others = kwargs[GIBBS_SITES_KWARG]
    jaxpr = jax.make_jaxpr(own_values)(others, like).jaxpr
    _, used = dce_jaxpr(jaxpr, [True] * len(like))
    culprits = [name for name, is_used in zip(sorted(others), used, strict=False) if is_used]
    if culprits:
        raise ValueError(
            f"A support in the block {sorted(like)} depends on {culprits}, which another block "
            "owns. Gibbs cannot constrain such a site. Put these sites in one block."
        )
