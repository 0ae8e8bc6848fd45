"""Where the target comes from. It is rebuilt for each set of arguments, so it is never stale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model import invalid_start, potential
from numpyro_ila.model.sites import Args, Kwargs, Model, bind, read_sites
from numpyro_ila.target import Target


class Source(NamedTuple):
    model: Model | None
    potential_fn: Callable[[Any], Array] | None
    forward_mode: bool

    def target(self, like: Any, args: Args, kwargs: Kwargs) -> Target:
        """The flat target for positions shaped ``like``, traced once however often it is called."""
        energy = self.potential_fn
        if self.model is not None:
            model = bind(self.model, args, kwargs)
            energy = potential.model_potential(model, read_sites(model))
        assert energy is not None
        target = potential.flat_target(energy, like, self.forward_mode)
        return stage(target, jax.eval_shape(potential.flatten, like))

    def explain_invalid(self, like: Any, x: Array, args: Args, kwargs: Kwargs) -> str:
        cause = "potential_fn or its gradient is NaN or infinite at init_params"
        if self.model is not None:
            cause = invalid_start.explain(self.model, args, kwargs, potential.unflattener(like)(x))
        return (
            f"Cannot find valid initial parameters: {cause}. Remove or impute missing data, "
            "check the supports, or choose another init_strategy or init_params."
        )
