"""What a stage may ask about a model. An answer may take a trace, so each is found at first use."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.model import gibbs
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.recentring.dependence import as_mask, as_set
from numpyro_ila.recentring.hierarchy import Hierarchy, find_hierarchy, named_hierarchy
from numpyro_ila.recentring.probes import Probes
from numpyro_ila.target import named_leaves
from numpyro_ila.transforms.target import HostTarget


def listed(names: list[str]) -> str:
    """Join names as an English list."""
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"


class Reading:
    """What a model's code shows without being evaluated.

    :param hyperparameters: the names of the sites that the user gave as such, if any.
    """

    def __init__(self, bound: BoundPosterior, hyperparameters: tuple[str, ...] | None) -> None:
        self.bound, self.dim = bound, bound.flat.size
        sizes = {name: leaf.size for name, leaf in named_leaves(bound.like).items()}
        #: The name of each flat coordinate's site.
        self.sites = np.repeat(np.array(list(sizes), object), list(sizes.values()))
        self._named = hyperparameters
        if unknown := [name for name in hyperparameters or () if name not in sizes]:
            raise ValueError(
                f"hyperparameters names {unknown}, which the model does not sample. Choose from "
                f"its continuous latent sites: {list(sizes)}."
            )

    def sites_of(self, mask: np.ndarray) -> list[str]:
        return list(dict.fromkeys(self.sites[mask]))

    @cached_property
    def graph(self) -> Graph:
        """The graph of the potential, as a function of the flat coordinates."""
        return Graph.of(self.bound.potential)

    @property
    def gradient_cost(self) -> float:
        return self.bound.evaluate.computation.cost

    @cached_property
    def hierarchy(self) -> Hierarchy | None:
        """The hyperparameters that the user named or the graph shows, and their effects."""
        if self._named is None:
            return find_hierarchy(self.graph)
        return named_hierarchy(as_set(np.flatnonzero(np.isin(self.sites, self._named))), self.dim)

    @property
    def can_be_recentred(self) -> bool:
        """Whether it has a hierarchy, and a fixed density to approximate.

        A Gibbs block's changes with the other blocks, and a subsampled model's with the batch.
        """
        is_fixed = not gibbs.is_block(self.bound.kwargs) and self.bound.plate is None
        return is_fixed and self.hierarchy is not None

    @cached_property
    def has_parents(self) -> np.ndarray:
        """Which coordinates have a prior whose location or scale depends on other latent sites."""
        if self.bound.sites is None or self.bound.sites.typical is not None:
            return np.zeros(self.dim, bool)
        return self.bound.sites.mask(self.bound.non_centring.names)

    def hyperparameters_by_site(self) -> dict[str, list[str]]:
        """For each site of effects, name the sites of its hyperparameters."""
        assert self.hierarchy is not None
        found: dict[str, set[str]] = {}
        for scaling in self.hierarchy.scalings:
            if not (scaling.is_noise and self.hierarchy.has_effects):
                sites = self.sites[as_mask(scaling.effects, self.dim)]
                sites, sizes = np.unique(sites, return_counts=True)
                names = self.sites_of(as_mask(scaling.hyperparameters, self.dim))
                # The effects' mean is scaled along with them, and is smaller.
                for site in sites[sizes == sizes.max()]:
                    found.setdefault(site, set()).update(names)
        return {site: sorted(names) for site, names in found.items()}


class Survey:
    """Probes of a hierarchical model's gradient, which all proposals share.

    :param target: the model's own.
    :param locate: returns a point at which the effects in a mask fit the data.
    """

    def __init__(
        self, target: HostTarget, locate: Callable[[np.ndarray], np.ndarray], rng: Generator
    ) -> None:
        self.target, self._locate, self._rng = target, locate, rng
        self._points: dict[bytes, np.ndarray] = {}
        self._probes: Probes | None = None

    def point(self, effects: np.ndarray) -> np.ndarray:
        """Return a point at which these effects fit the data."""
        if effects.tobytes() not in self._points:
            self._points[effects.tobytes()] = self._locate(effects)
        return self._points[effects.tobytes()]

    def probes(self, model: Reading) -> Probes:
        """Return the probes around that point, for the effects of the model's hierarchy."""
        if self._probes is None:
            assert model.hierarchy is not None
            inner = as_mask(model.hierarchy.inner, model.dim)
            z, rng = self.point(inner), self._rng
            sds = np.minimum(conditional_sds(self.target, z, rng), 1)
            self._probes = Probes(
                graph=model.graph,
                target=self.target,
                gradient_cost=model.gradient_cost,
                inner=inner,
                z=z,
                steps=rng.uniform(0.3, 0.6, z.size) * sds,
                rng=rng,
            )
        return self._probes
