"""Where the target comes from. It is rebuilt for each set of arguments, so it is never stale."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from numpyro_ila.coordinates import Coordinates
from numpyro_ila.expansion import Expansion, RowSum
from numpyro_ila.jax_tools.staging import Staged, stage
from numpyro_ila.model import checks, invalid_start, potential, recenter, subsample
from numpyro_ila.model.fixed_values import fix_values
from numpyro_ila.model.sites import Args, Kwargs, Model, Plate, Sites, read_sites
from numpyro_ila.reshaping.rescaling import choose_anchors
from numpyro_ila.target import Target, flat_target, flatten, unflattener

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
        if self.model is None:
            return self
        model = subsample.with_rows(partial(self.model, *args, **(kwargs or {})))
        trace_at = partial(checks.concrete_trace, model, strategy)
        try:
            trace = trace_at(0)
        except ValueError as error:
            if causes := invalid_start.faulty_arguments(args, kwargs):
                message = f"{error} The {' and '.join(causes)}. Remove or impute missing data."
                raise ValueError(message) from error
            raise
        subsampled = subsample.check_trace(trace)
        checks.check_trace(trace)
        fixed = fix_values(trace, trace_at, self.fixed or {})
        return self._replace(fixed=fixed, subsampled=subsampled)

    def bind(self, args: Args, kwargs: Kwargs) -> Model:
        assert self.model is not None
        return potential.bind(self.model, args, kwargs, self.fixed or {})

    def given(self, args: Args, kwargs: Kwargs, like: Any) -> "Problem":
        """``like`` gives the shapes of a position, which only a ``potential_fn`` needs."""
        if self.model is None:
            return Problem(self, args, kwargs, like, None)
        sites = read_sites(subsample.with_rows(self.bind(args, kwargs)))
        return Problem(self, args, kwargs, sites.shapes, sites)


class Stride(NamedTuple):
    """Every so many blocks of rows. It is an array, so that all strides share compiled code."""

    blocks: np.ndarray


class Problem(NamedTuple):
    """A posterior with its arguments."""

    posterior: Posterior
    args: Args
    kwargs: Kwargs
    like: Any
    sites: Sites | None

    @property
    def model(self) -> Model:
        return subsample.with_rows(self.posterior.bind(self.args, self.kwargs))

    @property
    def plate(self) -> Plate | None:
        return self.sites and self.sites.subsampled

    def row_sum(self) -> RowSum:
        assert self.plate is not None
        return subsample.row_sum(self.posterior.bind(self.args, self.kwargs), self.like, self.plate)

    def rough(self) -> Stride | None:
        return self.plate and Stride(np.array([-(-self.plate.size // _ROUGH_ROWS)], np.int32))

    def _potential(self) -> Callable[[Any], Array]:
        if self.sites is None:
            assert self.posterior.potential_fn is not None
            return self.posterior.potential_fn
        return potential.model_potential(self.model, self.sites)

    def fingerprint(self) -> Staged:
        """A pytree that changes whenever the potential does."""
        return stage(self._potential(), self.like)

    def _target(self, rows: Stride | Expansion | None) -> Target:
        if self.plate is None:
            return flat_target(self._potential(), self.like, self.posterior.forward_mode)
        terms = self.row_sum()
        if isinstance(rows, Expansion):
            return partial(terms.estimate, rows)
        blocks = jax.device_put(np.ones(1, np.int32) if rows is None else rows.blocks)
        return lambda z: terms.exact(blocks[0], z)

    def coordinates(self, recentre: bool, rows: Stride | Expansion | None = None) -> Coordinates:
        """The target, traced once however often it is called. ``rows`` says which rows of a
        subsampled plate it reads, and by default it reads all."""
        target, flat = self._target(rows), jax.eval_shape(flatten, self.like)
        if self.sites is None:
            return Coordinates(stage(lambda _, x: target(x), None, flat))
        hierarchy = recenter.find_hierarchy(self.model, self.sites) if recentre else None
        if hierarchy and (hierarchy.recentred or hierarchy.masked):
            coordinates = recenter.recentred(
                self.model, self.sites, hierarchy, stage(target, flat), self.posterior.forward_mode
            )
        else:
            coordinates = Coordinates(stage(lambda _, x: target(x), None, flat))
        names = self.sites.transformed - (hierarchy.recentred if hierarchy else frozenset())
        scales = choose_anchors(self.sites.sizes, ~self.sites.mask(names))
        return coordinates._replace(scales=scales)

    def constrainer(self) -> Callable[[Any], Any]:
        """From unconstrained values, with any leading axes, to what the user sees."""
        model, hidden = self.posterior.bind(self.args, self.kwargs), frozenset[str]()
        if self.plate is not None:
            hidden = subsample.batch_sites(model, self.like, self.plate)

        def constrain(z: Any) -> Any:
            values = potential.constrain_batch(self.model, self.like, z)
            return {name: value for name, value in values.items() if name not in hidden}

        return constrain

    def explain_invalid(self, z: Array) -> str:
        cause = "potential_fn or its gradient is NaN or infinite at init_params"
        values = unflattener(self.like)(jax.numpy.asarray(z))
        if self.sites is not None:
            cause = invalid_start.explain(self.model, self.args, self.kwargs, values)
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
