"""Finds the parts of a NumPyro model whose densities may not integrate to one."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from numpyro_ila.jax_tools.compilation import run_compiled
from numpyro_ila.jax_tools.staging import dependencies, stage
from numpyro_ila.model import internals, potential
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.model.sites import Model, Site, is_latent, site_shape, with_placeholders


class PartOfPrior(NamedTuple):
    """The priors that are not known to be normalised, with all that they depend on.

    The other priors integrate to one given these, so this part has the whole prior's constant.
    """

    #: The variables that are in doubt.
    names: list[str]
    model: Model


def improper_prior(name: str, cause: str = "") -> ValueError:
    return ValueError(
        f"The prior of '{name}' is improper{cause}, so the model has no marginal likelihood. Give "
        "it a proper prior."
    )


def _distributions(fn: Any) -> Iterator[dist.Distribution]:
    """Yield a distribution, and all that it is made of."""
    yield fn
    for part in jax.tree.leaves(fn, lambda x: x is not fn and isinstance(x, dist.Distribution)):
        if isinstance(part, dist.Distribution):
            yield from _distributions(part)


def _is_known(fn: dist.Distribution) -> bool:
    """Return whether a distribution is normalised on its support, as NumPyro's own are."""
    return all(
        type(part).__module__.startswith("numpyro.") and not isinstance(part, dist.MixtureGeneral)
        for part in _distributions(fn)
    )


def _measured_sites(bound: BoundPosterior) -> dict[str, dict[str, Any]]:
    """Describe each sample site but the factors: its kind, its scale and its mask."""

    def measured(site: Site) -> dict[str, Any]:
        live = internals.unwrapped(site["fn"])[1]
        shape = site_shape(site)
        return {
            "is_latent": is_latent(site),
            "is_known": _is_known(site["fn"]),
            "is_scaled": site["scale"] is not None and jnp.any(site["scale"] != 1),
            "masked_share": 0.0 if live is None else jnp.mean(~jnp.broadcast_to(live, shape)),
        }

    def measure() -> dict[str, dict[str, Any]]:
        return {
            name: measured(site)
            for name, site in handlers.trace(with_placeholders(bound.model)).get_trace().items()
            if site["type"] == "sample" and not is_factor(site)
        }

    return jax.device_get(run_compiled(stage(measure)))


def is_factor(site: Site) -> bool:
    return isinstance(internals.unwrapped(site["fn"])[0], dist.Unit)


def _with_ancestors(bound: BoundPosterior, names: list[str]) -> set[str]:
    assert bound.sites is not None
    shapes = bound.sites.shapes | bound.sites.discrete

    # All discrete sites count, since they are not among the graph's inputs.
    found = set(names) | bound.sites.discrete.keys()
    discrete = {name: jnp.zeros(x.shape, x.dtype) for name, x in bound.sites.discrete.items()}
    parents = dependencies(partial(_log_priors, bound.model, set(shapes), discrete), bound.like)
    while more := set().union(*(parents[name] for name in found)) - found:
        found |= more
    return found


def _log_priors(model: Model, names: set[str], discrete: Any, z: dict[str, Any]) -> dict[str, Any]:
    trace = potential.trace_at(handlers.substitute(model, discrete), z)
    return {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in names}


def prior_in_doubt(bound: BoundPosterior, unused: np.ndarray) -> PartOfPrior | None:
    """Return the part of a model's prior that needs normalising. None if no part does.

    :param unused: which flat coordinates nothing in the model reads.
    :raises ValueError: if the model has no marginal likelihood, or none that can be estimated.
    """
    if bound.sites is None:
        return None
    if bound.sites.improper:
        raise improper_prior(min(bound.sites.improper))
    if bound.plate is not None:
        raise ValueError(
            f"The plate '{bound.plate.name}' is subsampled, so its likelihood is only estimated. "
            "Remove subsample_size and run again."
        )
    names = []
    for name, site in _measured_sites(bound).items():
        if not site["is_latent"]:
            if site["is_scaled"]:
                raise ValueError(
                    f"The likelihood of '{name}' is scaled, so it is no distribution of the data. "
                    "Remove handlers.scale, or write the weighted terms as a numpyro.factor."
                )
        elif name in bound.sites.discrete:
            # Summing over the values of a masked site counts them, and does not average.
            if site["masked_share"] or site["is_scaled"] or not site["is_known"]:
                names.append(name)
        elif site["masked_share"] > unused[bound.sites.mask([name])].mean() + 1e-6:
            raise improper_prior(name, " where it is masked")
        elif site["is_scaled"] or not site["is_known"]:
            names.append(name)
    if not names:
        return None
    kept = _with_ancestors(bound, names)
    shown = kept | {f"_{name}_log_det" for name in kept}

    def is_hidden(site: Site) -> bool:
        return site["type"] in ("sample", "deterministic") and site["name"] not in shown

    return PartOfPrior(names, handlers.block(with_placeholders(bound.model, kept), is_hidden))
