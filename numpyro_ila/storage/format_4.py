"""Open pickles of format 4. Their chains go on in the same coordinates.

Some parts have since gained a field, and a map's indices have moved from its structure to its
arrays. Arrays may have leading axes of chains or draws.
"""

from typing import Any

import jax
import numpy as np

from numpyro_ila.fitting.task import Search
from numpyro_ila.geometry.sparse import Sparse
from numpyro_ila.geometry.sparsity.factor import Layout
from numpyro_ila.recentring.map import ConditionalMap, Indices, Structure
from numpyro_ila.sampling.monitor import Monitor
from numpyro_ila.step.tuning import LOW_REJECTION, Tuning
from numpyro_ila.storage import format_5


def tuning(tolerable_step: Any, max_step: Any, age: Any, **_: Any) -> Tuning:
    target = np.full(np.shape(age), LOW_REJECTION, np.asarray(age).dtype)
    return Tuning(
        tolerable_step=tolerable_step, max_step=max_step, age=age, rejection_target=target
    )


def search(outcome: Any, mode: Any, **kept: Any) -> Search:
    unknown = np.full(np.shape(outcome), np.nan, np.asarray(mode).dtype)
    return Search(
        outcome=outcome, mode=mode, **kept, not_recentred=np.zeros_like(outcome), energy=unknown
    )


def monitor(num_draws: Any, centre: Any, **kept: Any) -> Monitor:
    no_edges = {"num_edges": np.zeros_like(num_draws), "edge": np.zeros_like(centre)}
    return Monitor(num_draws=num_draws, centre=centre, **kept, **no_edges)


def _layout(border: Any, **kept: Any) -> Layout:
    return Layout(border=border, tail=np.asarray(border)[..., :0], **kept)


def _sparse(border: Any, **kept: Any) -> Sparse:
    return Sparse(border=border, tail=np.asarray(border)[..., :0, :0], **kept)


def _kept_effects(structure: Structure, indices: Indices) -> np.ndarray:
    """Return the index in e of each effect that the map keeps. Padding gets any valid one."""
    shapes = structure.jacobian_shapes
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    blocks = np.split(indices.effect_entries.index, ends)
    kept = [
        block.reshape(shape)[:, 0].ravel() for block, shape in zip(blocks, shapes, strict=False)
    ]
    return np.concatenate(kept) % max(structure.num_effects, 1)


def _conditional_map(
    structure: dict[str, Any], centre: Any, rates: Any, **kept: Any
) -> ConditionalMap:
    fields = dict(structure)
    indices = fields.pop("indices")
    current = Structure(spec=fields.pop("recipe"), **fields)
    batch = np.shape(centre)[:-1]

    def batched(index: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(index, np.int32), (*batch, *np.shape(index)))

    return ConditionalMap(
        structure=current,
        indices=jax.tree.map(batched, indices),
        centre=centre,
        rates=np.asarray(rates)[..., np.append(_kept_effects(current, indices), -1)],
        **kept,
    )


def _transforms(surrogate: ConditionalMap | None, **kept: Any) -> Any:
    return format_5.transforms(conditional_map=surrogate, **kept)


#: What builds each part that has changed.
BUILDERS: dict[str, Any] = {
    "tuning": tuning,
    "search": search,
    "monitor": monitor,
    "layout": _layout,
    "sparse": _sparse,
    "recipe": format_5.BUILDERS["spec"],
    "structure": dict,
    "surrogate": _conditional_map,
    "transforms": _transforms,
}
