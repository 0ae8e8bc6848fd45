"""A PyMC model for :func:`numpyro_ila.sample`, through PyTensor's JAX backend."""

import contextlib
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pymc
import pytensor
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.util import get_default_varnames

from numpyro_ila.diagnostics.report import Check
from numpyro_ila.frontend.adapter import IS_KEPT, Adapter, Labels, Values
from numpyro_ila.frontend.habits import nearest
from numpyro_ila.frontend.pymc_graphs import normalisation, reference
from numpyro_ila.frontend.pymc_graphs.to_jax import NotConvertible, faults, to_jax
from numpyro_ila.jax_tools.arrays import take
from numpyro_ila.jax_tools.compilation import for_each_draw
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model.normalisation import PartOfPrior
from numpyro_ila.model.sites import Model, Unconstrained
from numpyro_ila.model.starts import init_near_median


class PyMCAdapter(Adapter):
    """``model`` has a site for each free variable, in PyMC's unconstrained coordinates."""

    def __init__(self, model: pymc.Model) -> None:
        super().__init__()
        self.pymc_model = model
        if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
            raise ValueError(
                f"ILA samples only continuous variables, and {', '.join(discrete)} is discrete. "
                "Sum it out, as pymc.Mixture or pymc_extras.marginalize does, or use pymc.sample."
            )
        if not model.free_RVs:
            raise ValueError("The model has no free variable, so nothing to sample.")
        variables = [*model.basic_RVs, *model.potentials]
        self._rows = {
            variable.name: term
            for variable, term in zip(variables, model.logp(variables, sum=False), strict=True)
        }
        self._terms = {name: term.sum() for name, term in self._rows.items()}
        self._start = self.unconstrained({})
        self._reference = reference.Reference(model, self._terms)
        self._reference.log_densities(self._start)
        self._log_densities = self._staged(self._terms)
        self.model = self._as_numpyro(model.free_RVs, self._log_densities)

    def _staged(self, outputs: dict[str, Any]) -> Callable[[Values], Values]:
        """Convert graphs that will be traced several times. A staged function replays fastest."""
        with self.precision():
            return stage(self._in_jax(outputs), self._start)

    def unconstrained(self, values: Mapping[Any, Any]) -> Values:
        free = self.pymc_model.free_RVs
        known = [name for rv in free for name in (rv.name, self.pymc_model.rvs_to_values[rv].name)]
        given = {getattr(key, "name", key) for key in values}
        for name in given - set(known):
            raise ValueError(
                f"initvals names {name!r}, which is no free variable.{nearest(str(name), known)}"
            )
        start = {}
        for rv, x in zip(free, reference.initial_point(self.pymc_model, values), strict=True):
            is_given = given & {rv.name, self.pymc_model.rvs_to_values[rv].name}
            if not is_given and self.pymc_model.rvs_to_initial_values[rv] is None:
                # PyMC's default may lie outside a transform's range, as ties do for an ordering.
                x = np.where(np.isfinite(x), x, 0)
            start[rv.name] = x
        return start

    def _leaving_out(self, name: str) -> Model:
        terms = self._staged(self._terms | {name: self._rows[name]})

        def kept_terms(is_kept: np.ndarray, z: Values) -> dict[str, Any]:
            found = terms(z)
            return found | {name: jnp.where(is_kept, found[name], 0).sum()}

        free = self.pymc_model.free_RVs
        return lambda **kwargs: self._as_numpyro(free, partial(kept_terms, kwargs[IS_KEPT]))()

    def _as_numpyro(self, free: list[Any], log_densities: Callable[[Values], Values]) -> Model:
        """Make a NumPyro model of some free variables, with a factor for each log density."""
        sites = {}
        for rv in free:
            is_angle = normalisation.is_angle(self.pymc_model, rv)
            is_transformed = self.pymc_model.rvs_to_transforms[rv] is not None and not is_angle
            sites[rv.name] = Unconstrained(self._start[rv.name], is_transformed, is_angle)
        start = self._start

        def model() -> None:
            z = {name: numpyro.sample(name, site) for name, site in sites.items()}
            for name, term in log_densities(start | z).items():
                numpyro.factor(f"{name} (prior)" if name in z else name, term)

        return model

    def _in_jax(self, outputs: dict[str, Any]) -> Callable[[Values], Values]:
        """Convert named graphs to a JAX function, or name the first that has no JAX form."""
        with self.precision():
            try:
                return to_jax(self.pymc_model, outputs)
            except NotConvertible as error:
                name, fault = next(iter(faults(self.pymc_model, outputs).items()))
                raise ValueError(f"The variable '{name}' {fault}.") from error

    @property
    def kernel_options(self) -> dict[str, Any]:
        return {"init_strategy": init_near_median}

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(pytensor.config.floatX == "float64")

    def check_density(self, positions: Values, log_densities: np.ndarray) -> Check | None:
        for row, total in enumerate(log_densities):
            found = self._reference.disagreement(take(positions, row), total, self._log_densities)
            if found is not None:
                return Check("wrong_density", found[0], np.inf, found[1])
        return None

    def prior_in_doubt(self, unused: np.ndarray) -> PartOfPrior | None:
        in_doubt, needed = normalisation.priors_in_doubt(self.pymc_model)
        if not in_doubt:
            return None
        terms = self._in_jax({rv.name: self._terms[rv.name] for rv in needed})
        return PartOfPrior([rv.name for rv in in_doubt], self._as_numpyro(needed, terms))

    def labels(self) -> Labels:
        coords, dims = coords_and_dims_for_inferencedata(self.pymc_model)
        return Labels(coords=coords, dims={name: list(each) for name, each in dims.items()})

    def data_groups(self) -> dict[str, Values]:
        model = self.pymc_model
        return {"observed_data": find_observations(model), "constant_data": find_constants(model)}

    def posterior_variables(self) -> dict[str, Any]:
        """Name the free and the deterministic variables, as functions of the unconstrained ones."""
        variables = self.pymc_model.unobserved_value_vars
        return {x.name: x for x in get_default_varnames(variables, include_transformed=False)}

    @cached_property
    def _constrain(self) -> tuple[list[str], Callable[[Values], Values]]:
        variables = self.posterior_variables()
        if self.wanted is not None:
            variables = {k: x for k, x in variables.items() if k in self._start or k in self.wanted}
        try:
            return list(variables), to_jax(self.pymc_model, variables)
        except NotConvertible:
            for name, fault in faults(self.pymc_model, variables).items():
                self.notes.append(f"'{name}' is left out of the result, because it {fault}.")
                del variables[name]
        return list(variables), self._in_jax(variables)

    def constrained(self, positions: Values) -> Values:
        names, function = self._constrain
        values = for_each_draw(function, positions)
        return {name: values[name] for name in names}

    def samples(self, positions: Values, values: Values) -> Values:
        return positions

    @cached_property
    def _pointwise(self) -> Callable[[Values], Values]:
        return self._staged({rv.name: self._rows[rv.name] for rv in self.pymc_model.observed_RVs})

    def log_likelihood(self, positions: Values) -> Values:
        return for_each_draw(self._pointwise, positions)
