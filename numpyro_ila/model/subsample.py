"""Read a model with a subsampled plate as a sum over rows."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Messenger

from numpyro_ila.geometry.choice import MAX_DENSE_DIM
from numpyro_ila.jax_tools.staging import dependencies
from numpyro_ila.model import internals
from numpyro_ila.model.expansion import RowSum
from numpyro_ila.model.potential import constrain, constrain_batch, model_potential
from numpyro_ila.model.sites import (
    Model,
    Plate,
    Site,
    Sites,
    is_continuous_latent,
    is_latent,
    subsampled_plates,
)
from numpyro_ila.target import unflattener


def _is_subsampled(site: Site) -> bool:
    return site["type"] == "plate" and (site["args"][1] or site["args"][0]) < site["args"][0]


class _refuse_subsampling(Messenger):
    """Refuse a subsampled plate inside ``scan`` or ``cond``, where handlers cannot reach it."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":
            internals.handle_bodies(msg, _refuse_subsampling)
        elif _is_subsampled(msg) and msg["value"] is None:
            raise ValueError(
                f"The plate '{msg['name']}' is subsampled inside scan or cond, where ILA cannot "
                "choose its rows. Move it outside, or remove subsample_size."
            )


class with_rows(Messenger):
    """Give a subsampled plate these rows, or else its first ones."""

    def __init__(self, fn: Model, indices: Array | None = None) -> None:
        super().__init__(fn)
        self.indices = indices

    def __enter__(self) -> Any:
        self.batches: dict[str, Any] = {}
        return super().__enter__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":
            internals.handle_bodies(msg, _refuse_subsampling)
        for name, batch in _plates_of(msg):
            if self.batches.setdefault(name, batch) != batch:
                raise ValueError(
                    f"Two plates are named '{name}', and they are not subsampled alike. Give "
                    "each its own name, or remove subsample_size."
                )
        if _is_subsampled(msg) and msg["value"] is None:
            msg["value"] = jnp.arange(msg["args"][1]) if self.indices is None else self.indices
            msg["drawn"] = True


def _plates_of(msg: Site) -> list[tuple[str, Any]]:
    """Return the plates that a message makes, each with its sizes if it is to be subsampled."""
    if internals.is_nested(msg):
        return [(frame.name, None) for frame in msg.get("cond_indep_stack", ())]
    if msg["type"] != "plate":
        return []
    return [(msg["name"], msg["args"] if _is_subsampled(msg) and msg["value"] is None else None)]


class with_all_rows(Messenger):
    def process_message(self, msg: Site) -> None:
        if _is_subsampled(msg) and msg["value"] is None:
            msg["value"], msg["args"] = jnp.arange(msg["args"][0]), (msg["args"][0], None)


def _frame(site: Site, plate: Plate) -> Any:
    return next((frame for frame in site["cond_indep_stack"] if frame.name == plate.name), None)


def check_trace(trace: dict[str, Site]) -> bool:
    """Return whether the model is subsampled, and refuse one that ILA cannot subsample."""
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


def row_sum(model: Model, sites: Sites) -> RowSum:
    """Split a model's potential into the prior and a term for each row."""
    plate, unflatten = sites.subsampled, unflattener(sites.shapes)
    assert plate is not None

    def prior(z: Array) -> Array:
        outside = handlers.block(
            with_rows(model), lambda site: site["type"] == "sample" and _frame(site, plate)
        )
        return jnp.asarray(model_potential(outside, sites)(unflatten(z)), z.dtype)

    def rows(z: Array, indices: Array) -> Array:
        values = constrain_batch(with_rows(model), sites, unflatten(z))
        latent = {name: values[name] for name in sites.shapes}
        log_probs, trace = compute_log_probs(with_rows(model, indices), (), {}, latent, False)
        total = jnp.zeros(plate.batch_size, z.dtype)
        for name, log_prob in log_probs.items():
            if frame := _frame(trace[name], plate):
                total -= jnp.moveaxis(log_prob, frame.dim, 0).reshape(plate.batch_size, -1).sum(1)
        return total * (plate.batch_size / plate.size)

    return RowSum(prior, rows, *plate[1:])


def batch_sites(model: Model, like: Any, plate: Plate) -> frozenset[str]:
    """List the deterministic sites that depend on the batch, and so have no one value in a draw."""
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
