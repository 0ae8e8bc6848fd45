"""A NumPyro model for :func:`numpyro_ila.sample`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from numpyro_ila import marginal
from numpyro_ila.frontend.adapter import Adapter, Labels, Values, for_each_draw
from numpyro_ila.jax_tools.compilation import run_compiled
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model import internals, potential
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.model.sites import Site, with_placeholders


def _is_observation(site: Site) -> bool:
    """Whether a site is observed data, and not a ``factor``."""
    is_observed = site["type"] == "sample" and site["is_observed"]
    return is_observed and not isinstance(internals.unwrapped(site["fn"])[0], dist.Unit)


def _dimensions(site: Site) -> list[str | None]:
    """Name a site's axes by its plates, and by ``infer={"event_dims": ...}`` as ArviZ does."""
    shape = np.shape(site["value"])
    event_dim = site["fn"].event_dim if site["type"] == "sample" else 0
    names: list[str | None] = [None] * len(shape)
    for frame in site.get("cond_indep_stack", ()):
        axis = len(shape) - event_dim + frame.dim
        if axis >= 0 and shape[axis] == frame.size:
            names[axis] = frame.name
    if event_names := list(site.get("infer", {}).get("event_dims", ())):
        names[-len(event_names) :] = event_names
    return names


class NumPyroAdapter(Adapter):
    def __init__(
        self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        self.model, self.args, self.kwargs = model, args, kwargs

    def check(
        self, bound: BoundPosterior, log_likelihood: bool, log_marginal_likelihood: bool
    ) -> None:
        self._bound = bound
        sites = self._bound.sites
        assert sites is not None
        if log_likelihood and sites.discrete:
            raise ValueError(
                f"The pointwise log likelihood is not available, because "
                f"'{next(iter(sites.discrete))}' "
                "is summed out. Write the mixture with MixtureSameFamily, or leave "
                "log_likelihood out."
            )
        if log_marginal_likelihood:
            marginal.refuse_unsuitable(self._bound)

    @cached_property
    def _inspection(self) -> tuple[Labels, Values]:
        """Trace the model once, for the names of its axes and its observed data."""
        labels, observed = Labels(coords={}, dims={}, shapes={}), {}

        def computed_observations() -> dict[str, Any]:
            for name, site in (
                handlers.trace(with_placeholders(self._bound.model)).get_trace().items()
            ):
                if site["type"] in ("sample", "deterministic") and hasattr(site["value"], "shape"):
                    labels.dims[name], labels.shapes[name] = _dimensions(site), site["value"].shape
                if _is_observation(site):
                    observed[name] = site["value"]
            return {name: value for name, value in observed.items() if is_traced(value)}

        program = stage(computed_observations)
        if any(map(is_traced, observed.values())):
            observed |= run_compiled(program)
        return labels, jax.tree.map(np.asarray, observed, is_leaf=lambda x: isinstance(x, list))

    def labels(self) -> Labels:
        return self._inspection[0]

    def data_groups(self) -> dict[str, Values]:
        return {"observed_data": self._inspection[1]}

    def constrained(self, positions: Values) -> Values:
        return for_each_draw(self._bound.constrainer(), positions)

    def parameters(self, values: Values) -> list[str]:
        return list(self._bound.like)

    def samples(self, positions: Values, values: Values) -> Values:
        return values

    def _pointwise(self, z: Values) -> Values:
        trace = potential.trace_at(self._bound.model, z)  # type: ignore[arg-type]
        observations = ((name, site) for name, site in trace.items() if _is_observation(site))
        return {name: site["fn"].log_prob(site["value"]) for name, site in observations}

    def log_likelihood(self, positions: Values) -> Values:
        return for_each_draw(self._pointwise, positions)
