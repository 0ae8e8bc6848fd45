"""A NumPyro model for :func:`numpyro_ila.sample`."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_ila.frontend.adapter import IS_KEPT, Adapter, Labels, Values
from numpyro_ila.frontend.habits import nearest
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.jax_tools.compilation import for_each_draw, run_compiled
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.kernel import ILA
from numpyro_ila.model import containers, normalisation, potential
from numpyro_ila.model.sites import Model, Site, with_placeholders
from numpyro_ila.target import named_leaves


def _is_observation(site: Site) -> bool:
    """Whether a site is observed data, and not a ``factor``."""
    return site["type"] == "sample" and site["is_observed"] and not normalisation.is_factor(site)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic | int | float) and (
        np.dtype(getattr(value, "dtype", float)).kind in "biufc"
    )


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


class _masked_site(Messenger):
    def __init__(self, fn: Model, name: str, mask: np.ndarray) -> None:
        super().__init__(fn)
        self.name, self.mask = name, mask

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] == self.name:
            msg["fn"] = msg["fn"].mask(self.mask)


class NumPyroAdapter(Adapter):
    def __init__(
        self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        super().__init__()
        self.model, self.arguments = model, (args, kwargs)

    def fitter(self, kernel: ILA) -> Fitter:
        """Pass the arguments as they are, or as arrays if JAX cannot compute with them.

        They are not always converted, because a model may call the methods of a pandas object.
        """
        errors = []
        for arguments in containers.versions_of(self.arguments):
            try:
                fitter = kernel.fitter(*arguments)
            except (TypeError, ValueError, AttributeError, IndexError) as error:
                errors.append(error)
                continue
            self._bound, self.arguments = fitter.bound, arguments
            return fitter
        for later in errors[1:]:
            errors[0].add_note(f"With its pandas objects and lists as arrays: {later!r:.300}")
        raise errors[0]

    def unconstrained(self, values: Mapping[Any, Any]) -> Values:
        bound = self._bound
        assert bound.sites is not None
        for name in values.keys() - bound.like.keys():
            raise ValueError(
                f"initvals names {name!r}, which is no continuous latent site."
                + nearest(str(name), bound.like)
            )
        shapes = jax.eval_shape(partial(potential.constrain, bound.model), bound.like)
        given = {
            k: np.broadcast_to(x, shapes[k].shape).astype(shapes[k].dtype)
            for k, x in values.items()
        }
        program = stage(partial(potential.unconstrain, bound.model, bound.sites), given)
        return jax.device_get(run_compiled(program, given))

    def _leaving_out(self, name: str) -> Model:
        whole = self.model

        def model(*args: Any, **kwargs: Any) -> Any:
            mask = kwargs.pop(IS_KEPT)
            return _masked_site(whole, name, mask)(*args, **kwargs)

        return model

    def prior_in_doubt(self, unused: np.ndarray) -> normalisation.PartOfPrior | None:
        return normalisation.prior_in_doubt(self._bound, unused)

    @cached_property
    def _inspection(self) -> tuple[Labels, Values]:
        """Trace the model once, for the names of its axes and its observed data."""
        labels, observed = Labels(coords={}, dims={}), {}

        def computed_observations() -> dict[str, Any]:
            for name, site in (
                handlers.trace(with_placeholders(self._bound.model)).get_trace().items()
            ):
                if site["type"] in ("sample", "deterministic") and hasattr(site["value"], "shape"):
                    labels.dims[name] = _dimensions(site)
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

    @cached_property
    def _constrain(self) -> Callable[[Values], Values]:
        """Constrain one draw. A deterministic pytree gives a variable for each of its arrays."""
        constrain = self._bound.constrainer()

        def arrays(z: Values) -> Values:
            found = constrain(z)
            if self.wanted is not None:
                found = {k: x for k, x in found.items() if k in z or k in self.wanted}
            found = named_leaves(found)
            for name in [name for name, value in found.items() if not _is_numeric(value)]:
                self.notes.append(f"'{name}' is left out of the result, since it is no number.")
                del found[name]
            return found

        return arrays

    def constrained(self, positions: Values) -> Values:
        return for_each_draw(self._constrain, positions)

    def samples(self, positions: Values, values: Values) -> Values:
        return values

    def _pointwise(self, z: Values) -> Values:
        trace = potential.trace_at(self._bound.model, z)  # type: ignore[arg-type]
        observations = ((name, site) for name, site in trace.items() if _is_observation(site))
        return {name: site["fn"].log_prob(site["value"]) for name, site in observations}

    def log_likelihood(self, positions: Values) -> Values:
        assert self._bound.sites is not None
        if discrete := self._bound.sites.discrete:
            raise ValueError(
                f"The pointwise log likelihood is not available, because '{min(discrete)}' is "
                "summed out. Write the mixture with MixtureSameFamily, or leave log_likelihood out."
            )
        return for_each_draw(self._pointwise, positions)
