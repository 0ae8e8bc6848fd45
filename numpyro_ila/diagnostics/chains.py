"""The chains' last states on the host, and names for their coordinates."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_ila.fitting.task import Search
from numpyro_ila.geometry.choice import on_host
from numpyro_ila.jax_tools.arrays import take, with_precision
from numpyro_ila.kernel import ILA
from numpyro_ila.model.posterior import Posterior
from numpyro_ila.model.sites import CIRCULAR_SUFFIX
from numpyro_ila.options import Options
from numpyro_ila.run import Run
from numpyro_ila.sampling.monitor import BATCH_LENGTH
from numpyro_ila.sampling.state import Fitted
from numpyro_ila.target import named_leaves
from numpyro_ila.transforms.moves import MoveSetting
from numpyro_ila.transforms.reading import listed
from numpyro_ila.transforms.target import HostTarget

#: With less, the pilot and the tuning are cut short.
_ENOUGH_WARMUP = 300


def label(name: str, shape: tuple[int, ...], index: int) -> str:
    if not shape:
        return name
    return f"{name}[{','.join(str(i) for i in np.unravel_index(index, shape))}]"


def wrapped(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _flat(tree: Any) -> np.ndarray:
    rows = [leaf.reshape(len(leaf), leaf[0].size) for leaf in jax.tree.leaves(tree)]
    return np.concatenate(rows, axis=1, dtype=float)


class Chain(NamedTuple):
    """One chain's parts in float64, and in the form that set-up works with."""

    step_size: float
    fitted: Fitted
    search: Search


class Chains(NamedTuple):
    """The last states of one kernel's chains, with helpers that the checks share."""

    posterior: Posterior
    options: Options
    #: An ILAState of NumPy arrays, each with a leading axis of chains.
    state: Any
    #: Whether they are a block of ``Gibbs``.
    in_block: bool
    #: The sites whose density repeats every 2π.
    angles: frozenset[str] = frozenset()

    @classmethod
    def collect(cls, kernel: ILA, state: Any, num_chains: int, in_block: bool) -> "Chains":
        def to_host(leaf: Any) -> np.ndarray:
            return np.asarray(leaf) if num_chains > 1 else np.asarray(leaf)[None]

        host = jax.tree.map(to_host, state._replace(rng_key=None))
        options = kernel._options_for(host.fitted.expansion is not None)
        return cls(posterior=kernel._posterior, options=options, state=host, in_block=in_block)

    def with_angles(self, run: Run) -> "Chains":
        """Record which sites are angles. In a Gibbs block, which cannot run alone, names decide."""
        names = frozenset(k for k in named_leaves(self.state.z) if k.endswith(CIRCULAR_SUFFIX))
        if run.fitter is not None or (names and not self.in_block):
            bound = (
                run.fitter.bound if run.fitter else self.posterior.given(run.args, run.kwargs, None)
            )
            names = bound.sites.angles if bound.sites else frozenset()
        return self._replace(angles=names)

    def chain(self, index: int) -> Chain:
        state = take(self.state, index)
        fitted, search = with_precision((state.fitted, state.search), float)
        return Chain(
            step_size=float(state.adapt_state.step_size),
            fitted=fitted._replace(preconditioner=on_host(fitted.preconditioner)),
            search=search,
        )

    def target(self, model: HostTarget, index: int) -> HostTarget:
        """Return the model's target in one chain's coordinates."""
        fitted = self.chain(index).fitted
        target = replace(model, transforms=fitted.transforms)
        if not (fitted.transforms.from_model and self.options.adapts):
            return target
        # The pilot has compiled this program already.
        setting = MoveSetting(fitted.transforms.blank(), fitted.preconditioner, fitted.curvature)
        return replace(target, moves_like=setting)

    @property
    def share_their_coordinates(self) -> bool:
        return all(np.all(x == x[0]) for x in jax.tree.leaves(self.state.fitted.transforms))

    @property
    def gradients_a_draw(self) -> float:
        monitor = self.state.monitor
        return monitor.num_grads.sum() / max(monitor.num_draws.sum(), 1)

    def by_site(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Split a flat vector by site."""
        leaves = named_leaves(self.state.z)
        parts = np.split(values, np.cumsum([leaf[0].size for leaf in leaves.values()]))
        return dict(zip(leaves, parts, strict=False))

    def sites_of(self, mask: np.ndarray) -> list[str]:
        return [name for name, part in self.by_site(mask).items() if part.any()]

    @property
    def is_migrated(self) -> bool:
        """Whether the run is of an earlier format, and in coordinates that no longer exist."""
        refit_at = self.state.fitted.refit_at
        due = refit_at is not None and np.any(refit_at[:, 0] == self.state.i)
        return bool(due) and not self.in_block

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
        """Name a flat coordinate. A recentred one has the name of the element that it stands
        for."""
        for name, leaf in named_leaves(self.state.z).items():
            if index < leaf[0].size:
                return label(name, leaf.shape[1:], index)
            index -= leaf[0].size
        raise AssertionError("more values than coordinates")

    def worst(self, values: np.ndarray) -> tuple[str, float]:
        """Return the name and value of the largest of ``values``, whose last axis is flat
        coordinates.
        """
        values = np.nan_to_num(values, nan=0, posinf=np.inf).reshape(-1, values.shape[-1]).max(0)
        return self.name(int(np.argmax(values))), float(values.max())

    def roughest_site(self) -> str:
        return self.worst(self.state.monitor.roughness.by_coordinate)[0]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's mean and sd, in the sampler's coordinates."""
        monitor, scale = self.state.monitor, self.state.fitted.scale
        means = (monitor.totals + monitor.batch).astype(float) / monitor.num_draws[:, None, None]
        variance = np.maximum(means[:, 1] - means[:, 0] ** 2, 1e-12)
        return monitor.centre + scale * means[:, 0], scale * np.sqrt(variance)

    def kurtosis(self) -> dict[str, np.ndarray]:
        """Each site's largest kurtosis in the sampler's coordinates, which says how hard its tails
        are.

        It is NaN for a site whose tails a stage has stretched, since its own draws must then tell.
        """
        monitor = self.state.monitor
        sums = (monitor.totals + monitor.batch).astype(float).sum(0) / monitor.num_draws.sum()
        values = np.nan_to_num(sums[5] / np.maximum(sums[1], 1e-30) ** 2)
        for index in range(len(self.state.i)):
            for stage in take(self.state.fitted.transforms, index).stages:
                values[stage.stretched_tails] = np.nan
        return {name: part.max(initial=0) for name, part in self.by_site(values).items()}

    def difference(self, a: Any, b: np.ndarray) -> np.ndarray:
        """Return a - b, taking the short way round for angles."""
        leaves = named_leaves(self.state.z).items()
        angles = [np.full(leaf[0].size, name in self.angles) for name, leaf in leaves]
        return np.where(np.concatenate(angles), wrapped(a - b), a - b)

    @property
    def positions(self) -> np.ndarray:
        """Each chain's flat z."""
        return _flat(self.state.z)

    @property
    def gradients(self) -> np.ndarray:
        return _flat(self.state.z_grad)

    @property
    def num_batches(self) -> int:
        return int(self.state.monitor.num_draws.min()) // BATCH_LENGTH

    def changes(self) -> list[str]:
        """The settings that would help on a hard posterior, and are not in force."""
        options, found = self.options, []
        if not options.fits_preconditioner:
            found.append("preconditioner='auto'")
        elif not options.recenter:
            found.append("recenter=True")
        if not options.adapt_step_size:
            found.append("adapt_step_size=True")
        if options.fits_preconditioner and not options.adapt_preconditioner:
            found.append("adapt_preconditioner=True")
        if options.steps_per_draw is not None and options.adapt_step_size:
            found.append("steps_per_draw=None")
        if not self.adjusted.all() and self.state.fitted.expansion is None:
            found.append("adjusted=True")
        if options.adapts and self.state.fitted.num_warmup.max() < _ENOUGH_WARMUP:
            found.append("num_warmup=1000")
        return found

    def remedy(self) -> str:
        """What is left to try on a posterior whose shape defeats the chain, as sentences."""
        changes = self.changes()
        found = [f"Use {listed(changes)}."] if changes else []
        if self.state.fitted.expansion is not None:
            found.append("A subsampled run is always unadjusted: remove subsample_size.")
        if self.in_block:
            found.append(
                "A Gibbs block mixes slowly if it depends strongly on another: put those sites in "
                "one block."
            )
        return " ".join(found) or "Give it a firmer prior, or reparameterise it."

    def slow_remedy(self) -> str:
        """Which of the user's own choices may be holding the chain back, as sentences."""
        own = [change for change in self.changes() if change != "adjusted=True"]
        found = [self.remedy()] if own or self.in_block else []
        if self.options.fits_preconditioner and self.state.fitted.transforms.recentring is None:
            found.append(self.state.fitted.preconditioner.limitation)
        return " ".join(found).strip()
