"""A model or a potential, and the functions of it that set-up and the step evaluate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.conversions import refresh_converted_arrays
from numpyro_ila.jax_tools.staging import Staged, stage
from numpyro_ila.model import checks, gibbs, invalid_start, potential, subsample
from numpyro_ila.model.containers import observing_arrays
from numpyro_ila.model.expansion import Expansion, RowSum
from numpyro_ila.model.fixed_values import KEYS, fix_values
from numpyro_ila.model.missing_data import faulty_data, where_not_finite
from numpyro_ila.model.non_centring import NonCentring
from numpyro_ila.model.sites import Args, Kwargs, Model, Plate, Sites, read_sites
from numpyro_ila.target import Point, flat_target, flatten, unflattener

#: Rough searches on a subsampled model see about this many rows.
_ROUGH_ROWS = 30_000


class Posterior(NamedTuple):
    """A model or a potential, before it has its arguments."""

    model: Model | None
    potential_fn: Callable[[Any], Array] | None
    forward_mode: bool
    #: The values of ``param`` and ``mutable`` sites. None until the model has been checked.
    fixed: dict[str, Any] | None = None
    #: Whether the model had a subsampled plate when it was checked.
    subsampled: bool = False

    def checked(self, args: Args, kwargs: Kwargs, strategy: Callable[..., Any]) -> "Posterior":
        """Make NumPyro's checks on these arguments, and fix the values that are not sampled."""
        refresh_converted_arrays()
        if self.model is None:
            return self
        model = subsample.with_rows(observing_arrays(partial(self.model, *args, **(kwargs or {}))))
        if not gibbs.is_block(kwargs) and checks.passes_compiled(model, strategy):
            return self._replace(fixed={}, subsampled=False)
        trace_at = partial(checks.concrete_trace, model, strategy)
        try:
            trace = trace_at(0)
        except ValueError as error:
            if causes := faulty_data(self.model, args, kwargs):
                message = f"{error} The {' and '.join(causes)}. Remove or impute missing data."
                raise ValueError(message) from error
            raise
        subsampled = subsample.check_trace(trace)
        checks.check_trace(trace)
        fixed = fix_values(trace, trace_at, self.fixed or {})
        if kwargs and gibbs.is_block(kwargs):
            shared = gibbs.shared_values(self.model, args, kwargs, trace)
            fixed = {name: shared.get(name, fixed.get(name)) for name in (*fixed, KEYS)}
        return self._replace(fixed=fixed, subsampled=subsampled)

    def bind(self, args: Args, kwargs: Kwargs) -> Model:
        assert self.model is not None
        return potential.bind(self.model, args, kwargs, self.fixed or {})

    def given(self, args: Args, kwargs: Kwargs, like: Any) -> "BoundPosterior":
        """Bind the arguments. ``like`` gives the shapes of a position, for a ``potential_fn``."""
        if self.model is None:
            return BoundPosterior(posterior=self, args=args, kwargs=kwargs, like=like, sites=None)
        sites = read_sites(subsample.with_rows(self.bind(args, kwargs)))
        return BoundPosterior(
            posterior=self, args=args, kwargs=kwargs, like=sites.shapes, sites=sites
        )


@dataclass(frozen=True)
class BoundPosterior:
    """A posterior with its arguments."""

    posterior: Posterior
    args: Args
    kwargs: Kwargs
    like: Any
    sites: Sites | None
    #: If given, a subsampled plate's rows are estimated from it, and not read in full.
    expansion: Expansion | None = None

    @property
    def model(self) -> Model:
        return subsample.with_rows(self.posterior.bind(self.args, self.kwargs))

    @property
    def plate(self) -> Plate | None:
        return self.sites and self.sites.subsampled

    @cached_property
    def flat(self) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(flatten, self.like)

    @property
    def rough_stride(self) -> int:
        """Rough searches read only one in this many blocks of a subsampled plate."""
        return -(-self.plate.size // _ROUGH_ROWS) if self.plate else 1

    def row_sum(self) -> RowSum:
        assert self.sites is not None
        return subsample.row_sum(self.posterior.bind(self.args, self.kwargs), self.sites)

    @cached_property
    def non_centring(self) -> NonCentring:
        assert self.sites is not None
        return NonCentring.of(self.model, self.sites)

    def _potential(self) -> Callable[[Any], Array]:
        if self.sites is None:
            assert self.posterior.potential_fn is not None
            return self.posterior.potential_fn
        return potential.model_potential(self.model, self.sites)

    def expanded(self, expansion: Expansion | None) -> "BoundPosterior":
        return self if expansion is None else replace(self, expansion=expansion)

    def _evaluate(self, z: Array, stride: Array) -> Point:
        if self.plate is None:
            return flat_target(self._potential(), self.like, self.posterior.forward_mode)(z)
        if self.expansion is None:
            return self.row_sum().exact(stride, z)
        return self.row_sum().estimate(self.expansion, z)

    @cached_property
    def evaluate(self) -> Staged:
        return stage(self._evaluate, self.flat, np.int32(1))

    @cached_property
    def potential(self) -> Staged:
        """The potential as a staged function of a flat z."""
        unflatten = unflattener(self.like)
        return stage(lambda z: self._potential()(unflatten(z)), self.flat)

    @cached_property
    def non_centred_maps(self) -> dict[str, Staged] | None:
        """The staged non-centring map and its inverse. None for a ``potential_fn``."""
        if self.sites is None:
            return None
        mask = jax.ShapeDtypeStruct(self.flat.shape, bool)
        return {
            "forward": stage(self.non_centring.forward, mask, self.flat),
            "inverse": stage(self.non_centring.inverse, mask, self.flat),
        }

    @cached_property
    def prior_quantiles(self) -> Staged:
        """A map from standard normal noise to roughly a prior draw.

        Zero gives roughly the median.
        """
        assert self.sites is not None
        every = NonCentring(self.model, self.sites, frozenset(self.sites.shapes))
        mask = np.ones(self.flat.size, bool)
        return stage(lambda _, noise: every.forward(jnp.asarray(mask), noise)[0], (), self.flat)

    def constrainer(self) -> Callable[[Any], Any]:
        """A function from unconstrained values, with any leading axes, to what the user sees."""
        sites = self.sites
        assert sites is not None
        hidden = frozenset[str]()
        if self.plate is not None:
            model = self.posterior.bind(self.args, self.kwargs)
            hidden = subsample.batch_sites(model, self.like, self.plate)

        def constrain(z: Any) -> Any:
            values = potential.constrain_batch(self.model, sites, z)
            return {name: value for name, value in values.items() if name not in hidden}

        return constrain

    def explain_invalid(self, z: Array) -> str:
        """Say why the potential or its gradient is not finite at the flat z."""
        causes = faulty_data(
            self.posterior.model or self.posterior.potential_fn, self.args, self.kwargs
        )
        causes = causes or [
            f"data of shape {array.shape} hold {fault}"
            for array in self.potential.data
            if (fault := where_not_finite(array, nan_only=True))
        ]
        cause = " and ".join(
            [*causes, "potential_fn or its gradient is NaN or infinite at init_params"]
        )
        values = unflattener(self.like)(jnp.asarray(z))
        if self.sites is not None:
            cause = invalid_start.explain(self.model, causes, values)
        reverse = not self.posterior.forward_mode
        if reverse and invalid_start.is_finite_forwards(self._potential(), values):
            return (
                "Cannot find valid initial parameters: the gradient is NaN in reverse mode but "
                "finite in forward mode, as when jnp.where hides a NaN. Pass "
                "forward_mode_differentiation=True, or make both of its branches finite."
            )
        return (
            f"Cannot find valid initial parameters: {cause}. Remove or impute missing data, "
            "check the supports, or choose another init_strategy or init_params."
        )
