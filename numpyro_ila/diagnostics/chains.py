"""The chains' last states on the host, and names for their coordinates."""

from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_ila.kernel import ILA
from numpyro_ila.model.posterior import Source
from numpyro_ila.options import Settings
from numpyro_ila.step.monitor import BATCH_LENGTH


def named_leaves(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "z": leaf
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def label(name: str, shape: tuple[int, ...], index: int) -> str:
    if not shape:
        return name
    return f"{name}[{','.join(str(i) for i in np.unravel_index(index, shape))}]"


class Chains(NamedTuple):
    source: Source
    settings: Settings
    #: An ILAState of NumPy arrays, each with a leading axis of chains.
    state: Any

    @classmethod
    def collect(cls, kernel: ILA, state: Any, num_chains: int) -> "Chains":
        def to_host(leaf: Any) -> np.ndarray:
            return np.asarray(leaf) if num_chains > 1 else np.asarray(leaf)[None]

        host = jax.tree.map(to_host, state._replace(rng_key=None))
        return cls(kernel._source, kernel._settings, host)

    def chain(self, index: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], self.state)

    def worst(self, values: np.ndarray) -> tuple[str, float]:
        """Name and value of the largest of ``values``, whose last axis is the flat coordinates."""
        values = np.nan_to_num(values, nan=0, posinf=np.inf).reshape(-1, values.shape[-1]).max(0)
        index = int(np.argmax(values))
        for name, leaf in named_leaves(self.state.z).items():
            if index < leaf[0].size:
                return label(name, leaf.shape[1:], index), float(values.max())
            index -= leaf[0].size
        raise AssertionError("more values than coordinates")

    def roughest_site(self) -> str:
        return self.worst(self.state.monitor.roughness.by_coordinate)[0]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's mean and sd of the unconstrained coordinates."""
        monitor, scale = self.state.monitor, self.state.adapt_state.scale
        means = (monitor.totals + monitor.batch).astype(float) / monitor.num_steps[:, None, None]
        variance = np.maximum(means[:, 1] - means[:, 0] ** 2, 1e-12)
        return monitor.centre + scale * means[:, 0], scale * np.sqrt(variance)

    @property
    def num_batches(self) -> int:
        return int(self.state.monitor.num_steps.min()) // BATCH_LENGTH
