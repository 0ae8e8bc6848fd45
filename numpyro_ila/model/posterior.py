"""Where the target comes from. It is rebuilt for each set of arguments, so it is never stale."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from numpyro_ila.coordinates import Coordinates
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model import checks, invalid_start, potential, recenter
from numpyro_ila.model.fixed_values import fix_values
from numpyro_ila.model.sites import Args, Kwargs, Model, read_sites
from numpyro_ila.target import Target, flat_target, flatten, unflattener


class Posterior(NamedTuple):
    """A model or a potential, before it has its arguments."""

    model: Model | None
    potential_fn: Callable[[Any], Array] | None
    forward_mode: bool
    #: The values of ``param`` and ``mutable`` sites. None until the model has been checked.
    fixed: dict[str, Any] | None = None

    def checked(self, args: Args, kwargs: Kwargs, strategy: Callable[..., Any]) -> "Posterior":
        """Make NumPyro's checks on these arguments, and fix the values that are not sampled."""
        if self.model is None:
            return self
        trace_at = partial(
            checks.concrete_trace, partial(self.model, *args, **(kwargs or {})), strategy
        )
        trace = trace_at(0)
        checks.check_trace(trace)
        return self._replace(fixed=fix_values(trace, trace_at, self.fixed or {}))

    def bind(self, args: Args, kwargs: Kwargs) -> Model:
        assert self.model is not None
        return potential.bind(self.model, args, kwargs, self.fixed or {})

    def coordinates(self, like: Any, args: Args, kwargs: Kwargs, recentre: bool) -> Coordinates:
        """The target for positions shaped ``like``, traced once however often it is called."""
        energy = self.potential_fn
        if self.model is not None:
            model = self.bind(args, kwargs)
            sites = read_sites(model)
            energy = potential.model_potential(model, sites)
        assert energy is not None
        target: Target = flat_target(energy, like, self.forward_mode)
        flat = jax.eval_shape(flatten, like)
        if recentre and self.model is not None:
            hierarchy = recenter.find_hierarchy(model, sites)
            if hierarchy.recentred or hierarchy.masked:
                return recenter.recentred(
                    model, sites, hierarchy, stage(target, flat), self.forward_mode
                )
        return Coordinates(stage(lambda _, x: target(x), None, flat))

    def explain_invalid(self, like: Any, z: Array, args: Args, kwargs: Kwargs) -> str:
        cause = "potential_fn or its gradient is NaN or infinite at init_params"
        if self.model is not None:
            model = self.bind(args, kwargs)
            cause = invalid_start.explain(model, args, kwargs, unflattener(like)(z))
        if not self.forward_mode:
            forward = self._replace(forward_mode=True).coordinates
            if invalid_start.is_valid(lambda: forward(like, args, kwargs, False).target(None)(z)):
                return (
                    "Cannot find valid initial parameters: the gradient is NaN in reverse mode "
                    "but finite in forward mode, as when jnp.where hides a NaN. Pass "
                    "forward_mode_differentiation=True, or make both of its branches finite."
                )
        return (
            f"Cannot find valid initial parameters: {cause}. Remove or impute missing data, "
            "check the supports, or choose another init_strategy or init_params."
        )
