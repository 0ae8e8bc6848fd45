"""Read a model with a subsampled plate as a sum over rows."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.infer.util import _unconstrain_params, compute_log_probs
from numpyro.primitives import Messenger

from numpyro_ila.expansion import RowSum
from numpyro_ila.geometry.choice import MAX_DENSE_DIM
from numpyro_ila.jax_tools.staging import dependencies
from numpyro_ila.model.potential import constrain
from numpyro_ila.model.sites import (
    Model,
    Plate,
    Site,
    is_continuous_latent,
    is_latent,
    subsampled_plates,
)
from numpyro_ila.target import unflattener


def _is_subsampled(site: Site) -> bool:
    return site["type"] == "plate" and (site["args"][1] or site["args"][0]) < site["args"][0]


class with_rows(Messenger):
    """Give a subsampled plate these rows, or else its first ones."""

    def __init__(self, fn: Model, indices: Array | None = None) -> None:
        super().__init__(fn)
        self.indices = indices

    def process_message(self, msg: Site) -> None:
        if _is_subsampled(msg) and msg["value"] is None:
            msg["value"] = jnp.arange(msg["args"][1]) if self.indices is None else self.indices
            msg["drawn"] = True


class with_all_rows(Messenger):
    def process_message(self, msg: Site) -> None:
        if _is_subsampled(msg) and msg["value"] is None:
            msg["value"], msg["args"] = jnp.arange(msg["args"][0]), (msg["args"][0], None)


def _frame(site: Site, plate: Plate) -> Any:
    return next((frame for frame in site["cond_indep_stack"] if frame.name == plate.name), None)


def check_trace(trace: dict[str, Site]) -> bool:
    """Whether the model is subsampled. Refuse one that ILA cannot sample so."""
    plates = subsampled_plates(trace)
    if not plates:
        return False
    if len(plates) > 1:
        raise ValueError(
            f"The plates {[plate.name for plate in plates]} are all subsampled, and ILA takes one. "
            "Keep subsample_size only on the plate of rows."
        )
    (plate,), latent = plates, {k: site for k, site in trace.items() if is_latent(site)}
    for name, site in latent.items():
        if _frame(site, plate):
            raise ValueError(
                f"The latent site '{name}' is inside the subsampled plate '{plate.name}', so a "
                "batch would move only a part of it. Remove subsample_size, or sum the site out."
            )
        if not is_continuous_latent(site):
            raise ValueError(
                f"The discrete site '{name}' cannot be summed out of a subsampled model. Remove "
                f"subsample_size from the plate '{plate.name}'."
            )
    if sum(jnp.size(site["value"]) for site in latent.values()) > MAX_DENSE_DIM:
        raise ValueError(
            f"Subsampling keeps a full Hessian, so it is limited to {MAX_DENSE_DIM:,} parameters. "
            f"Remove subsample_size from the plate '{plate.name}'."
        )
    return True


def row_sum(model: Model, like: Any, plate: Plate) -> RowSum:
    """``model`` must leave the plate's rows open."""

    def terms(z: Array, indices: Array | None) -> tuple[Array, Array]:
        bound = _unconstrain_params(with_rows(model, indices), unflattener(like)(z))
        log_probs, trace = compute_log_probs(bound, (), {}, {}, sum_log_prob=False)
        prior, rows = jnp.zeros((), z.dtype), jnp.zeros(plate.batch_size, z.dtype)
        for name, log_prob in log_probs.items():
            if frame := _frame(trace[name], plate):
                rows -= jnp.moveaxis(log_prob, frame.dim, 0).reshape(plate.batch_size, -1).sum(1)
            else:
                prior -= jnp.sum(log_prob)
        return prior, rows * (plate.batch_size / plate.size)

    return RowSum(lambda z: terms(z, None)[0], lambda z, i: terms(z, i)[1], *plate[1:])


def batch_sites(model: Model, like: Any, plate: Plate) -> frozenset[str]:
    """The deterministic sites that depend on the batch. A draw has no one value for them."""
    label = "$rows"

    def values(given: dict[str, Any]) -> dict[str, Any]:
        z = {name: given[name] for name in like}
        rows = with_rows(model, given[label])
        trace = handlers.trace(handlers.substitute(rows, constrain(rows, z))).get_trace()
        found = {k: s["value"] for k, s in trace.items() if s["type"] == "deterministic"}
        outside = [s for s in trace.values() if s["type"] == "sample" and not _frame(s, plate)]
        return found | {label: [site["fn"].log_prob(site["value"]) for site in outside]}

    indices = jax.ShapeDtypeStruct((plate.batch_size,), jnp.int32)
    names = {k for k, v in dependencies(values, like | {label: indices}).items() if label in v}
    if label in names:
        raise ValueError(
            f"A site outside the plate '{plate.name}' reads its rows, so the log density is not "
            "a sum over them. Move that site inside the plate, or remove subsample_size."
        )
    if names:
        warnings.warn(
            f"The deterministic sites {sorted(names)} depend on the batch, and are left out of "
            "the draws. Predictive(mcmc.sampler.model, samples) gives them for all rows.",
            stacklevel=2,
        )
    return frozenset(names)
