"""The chains' last states on the host, and names for their coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from numpyro_ila.jax_tools.compilation import run_briefly
from numpyro_ila.kernel import ILA
from numpyro_ila.model.posterior import Posterior
from numpyro_ila.options import Options
from numpyro_ila.reshaping.warp import Warp
from numpyro_ila.step.monitor import BATCH_LENGTH

#: ``CircularReparam`` adds a site of this name, whose density repeats every 2π.
CIRCULAR_SUFFIX = "_unwrapped"
_PLACE_EACH = jax.vmap(Warp.place)


def named_leaves(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "z": leaf
        for path, leaf in jax.tree_util.tree_leaves_with_path(tree)
    }


def label(name: str, shape: tuple[int, ...], index: int) -> str:
    if not shape:
        return name
    return f"{name}[{','.join(str(i) for i in np.unravel_index(index, shape))}]"


def wrapped(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Chains(NamedTuple):
    posterior: Posterior
    options: Options
    #: An ILAState of NumPy arrays, each with a leading axis of chains.
    state: Any

    @classmethod
    def collect(cls, kernel: ILA, state: Any, num_chains: int) -> "Chains":
        def to_host(leaf: Any) -> np.ndarray:
            return np.asarray(leaf) if num_chains > 1 else np.asarray(leaf)[None]

        host = jax.tree.map(to_host, state._replace(rng_key=None))
        options = kernel._options_for(host.adapt_state.expansion is not None)
        return cls(kernel._posterior, options, host)

    def chain(self, index: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], self.state)

    def only(self, chosen: np.ndarray) -> "Chains":
        return self._replace(state=jax.tree.map(lambda leaf: leaf[chosen], self.state))

    @property
    def adjusted(self) -> np.ndarray:
        chosen = self.state.adapt_state.adjusted
        return (
            chosen
            if self.options.adjusted == "auto"
            else np.full_like(chosen, self.options.adjusted)
        )

    def name(self, index: int) -> str:
        """A recentred coordinate has the name of the element that it stands for."""
        for name, leaf in named_leaves(self.state.z).items():
            if index < leaf[0].size:
                return label(name, leaf.shape[1:], index)
            index -= leaf[0].size
        raise AssertionError("more values than coordinates")

    def worst(self, values: np.ndarray) -> tuple[str, float]:
        """Name and value of the largest of ``values``, whose last axis is the flat coordinates."""
        values = np.nan_to_num(values, nan=0, posinf=np.inf).reshape(-1, values.shape[-1]).max(0)
        return self.name(int(np.argmax(values))), float(values.max())

    def roughest_site(self) -> str:
        return self.worst(self.state.monitor.roughness.by_coordinate)[0]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's mean and sd, in the sampler's coordinates."""
        monitor, scale = self.state.monitor, self.state.adapt_state.scale
        means = (monitor.totals + monitor.batch).astype(float) / monitor.num_draws[:, None, None]
        variance = np.maximum(means[:, 1] - means[:, 0] ** 2, 1e-12)
        return monitor.centre + scale * means[:, 0], scale * np.sqrt(variance)

    def unwarped_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The same in the search's coordinates, as a middle and a half-width."""
        (mean, sd), reshaping = self.moments(), self.state.adapt_state.reshaping
        if reshaping is None or reshaping.warp is None:
            return mean, sd
        place = Partial(_PLACE_EACH, reshaping.warp)
        low, mean, high = (np.asarray(run_briefly(place, mean + k * sd)[0]) for k in (-1, 0, 1))
        return mean, np.maximum((high - low) / 2, 1e-6 * sd)

    def kurtosis(self) -> dict[str, np.ndarray]:
        """Each site's largest, in the sampler's coordinates. A tail that a transform or a
        hierarchy makes heavy is no harder to visit for that."""
        monitor = self.state.monitor
        sums = (monitor.totals + monitor.batch).astype(float).sum(0) / monitor.num_draws.sum()
        values = np.nan_to_num(sums[5] / np.maximum(sums[1], 1e-30) ** 2)
        leaves = named_leaves(self.state.z)
        parts = np.split(values, np.cumsum([leaf[0].size for leaf in leaves.values()]))
        return {name: part.max(initial=0) for name, part in zip(leaves, parts, strict=False)}

    def mask(self, chosen: Callable[[str], bool]) -> np.ndarray:
        """Which flat coordinates belong to the chosen sites."""
        leaves = named_leaves(self.state.z).items()
        return np.concatenate([np.full(leaf[0].size, chosen(name)) for name, leaf in leaves])

    def difference(self, a: Any, b: np.ndarray) -> np.ndarray:
        """a - b, the short way round for an angle."""
        circular = self.mask(lambda name: name.endswith(CIRCULAR_SUFFIX))
        return np.where(circular, wrapped(a - b), a - b)

    @property
    def num_batches(self) -> int:
        return int(self.state.monitor.num_draws.min()) // BATCH_LENGTH

    def hard_target_remedy(self) -> str:
        """What is left to try on a posterior whose shape defeats the chain."""
        remedies = [] if self.adjusted.all() else ["adjusted=True"]
        if self.posterior.model and self.options.fits_preconditioner and not self.options.recenter:
            remedies.append("recenter=True")
        if self.state.adapt_state.pseudo is None:
            remedies.append("the non-centred form if the model is a centred hierarchy")
        return ", ".join([*remedies, "a firmer prior there", "or NUTS"])

    def slow_remedy(self) -> str:
        """Which of the user's own settings may be holding the chain back, as sentences."""
        remedies = [self.state.adapt_state.preconditioner.limitation]
        if not self.options.fits_preconditioner:
            remedies = ["Let warm-up fit the preconditioner, with preconditioner='auto'."]
        if self.options.steps_per_draw is not None and self.options.adapt_step_size:
            remedies.append("Leave steps_per_draw to warm-up, or raise it.")
        if not self.adjusted.all():
            remedies.append("More draws do not remove bias, and adjusted=True does.")
        return " ".join(filter(None, remedies))
