"""A PyMC model for :func:`numpyro_ila.sample`, through PyTensor's JAX backend."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
import numpyro
import pymc
import pytensor
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.util import get_default_varnames

from numpyro_ila.diagnostics.report import Check
from numpyro_ila.frontend.adapter import Adapter, Labels, Values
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
        self._terms = {
            variable.name: term.sum()
            for variable, term in zip(variables, model.logp(variables, sum=False), strict=True)
        }
        log_densities = self._in_jax(self._terms)
        names = [rv.name for rv in model.free_RVs]
        self._start = dict(zip(names, reference.initial_point(model), strict=True))
        self._reference = reference.Reference(model, self._terms)
        self._reference.log_densities(self._start)
        with self.precision():
            # The model is traced several times, and a staged function replays fastest.
            self._log_densities = stage(log_densities, self._start)
        self.model = self._as_numpyro(model.free_RVs, self._log_densities)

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
        observed = self.pymc_model.observed_RVs
        terms = self.pymc_model.logp(observed, sum=False)
        return self._in_jax({rv.name: term for rv, term in zip(observed, terms, strict=True)})

    def log_likelihood(self, positions: Values) -> Values:
        return for_each_draw(self._pointwise, positions)
