"""A PyMC model for :func:`numpyro_ila.sample`, through PyTensor's JAX backend."""

import contextlib
import importlib
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
import numpyro
import pymc
import pytensor
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.initial_point import make_initial_point_expression
from pymc.util import get_default_varnames

from numpyro_ila.frontend.adapter import Adapter, Labels, Values, for_each_draw
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.model.sites import Unconstrained
from numpyro_ila.model.starts import init_near_median


def _import_jax_support(name: str) -> Any:
    """Import a module that loads PyMC's JAX support, and undo its changes to JAX's settings."""
    was_x64, flags = jax.config.read("jax_enable_x64"), os.environ.get("XLA_FLAGS")
    module = importlib.import_module(name)
    if jax.config.read("jax_enable_x64") != was_x64:
        jax.config.update("jax_enable_x64", was_x64)
    if flags is None:
        os.environ.pop("XLA_FLAGS", None)
    else:
        os.environ["XLA_FLAGS"] = flags
    return module


def _initial_point(model: pymc.Model) -> list[np.ndarray]:
    """Return PyMC's unconstrained starting values.

    They are evaluated in Python, to compile nothing.
    """
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    mode = pytensor.compile.Mode(linker="py", optimizer="fast_compile")
    return pymc.pytensorf.compile([], expressions, random_seed=0, mode=mode)()


class PyMCAdapter(Adapter):
    """``model`` has a site for each free variable, in PyMC's unconstrained coordinates."""

    def __init__(self, model: pymc.Model) -> None:
        self.pymc_model = model
        if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
            raise ValueError(
                f"ILA samples only continuous variables, and {', '.join(discrete)} is discrete. "
                "Sum it out, as pymc.Mixture or pymc_extras.marginalize does, or use pymc.sample."
            )
        if not model.free_RVs:
            raise ValueError("The model has no free variable, so nothing to sample.")
        self._backend = _import_jax_support("pymc.sampling.jax")
        incomplete_beta = _import_jax_support("numpyro_ila.frontend.incomplete_beta")
        self._names = [rv.name for rv in model.free_RVs]
        with self.precision():
            log_density = self._in_jax(
                incomplete_beta.with_derivatives([model.logp()]), ["log density"]
            )
        starts = _initial_point(model)
        transformed = [model.rvs_to_transforms[rv] is not None for rv in model.free_RVs]

        def numpyro_model() -> None:
            sites = zip(self._names, starts, transformed, strict=True)
            z = {name: numpyro.sample(name, Unconstrained(x, is_log)) for name, x, is_log in sites}
            numpyro.factor("PyMC's log density", log_density(z)["log density"])

        self.model = numpyro_model

    def _in_jax(self, outputs: Sequence[Any], names: Sequence[str]) -> Callable[[Values], Values]:
        """Convert some outputs of the graph to a JAX function of the unconstrained values."""
        inputs = [self.pymc_model.rvs_to_values[rv] for rv in self.pymc_model.free_RVs]
        try:
            function = self._backend.get_jaxified_graph(inputs=inputs, outputs=list(outputs))
        except NotImplementedError as error:
            raise ValueError(
                f"The model has an operation that PyTensor cannot convert to JAX: {error} Replace "
                "it, or register a JAX version with pytensor.link.jax.dispatch.jax_funcify."
            ) from error
        return lambda z: dict(zip(names, function(*(z[name] for name in self._names)), strict=True))

    @property
    def kernel_options(self) -> dict[str, Any]:
        return {"init_strategy": init_near_median}

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(pytensor.config.floatX == "float64")

    def check(
        self, bound: BoundPosterior, log_likelihood: bool, log_marginal_likelihood: bool
    ) -> None:
        flat = (pymc.Flat, pymc.HalfFlat)
        for rv in self.pymc_model.free_RVs:
            if log_marginal_likelihood and isinstance(rv.owner.op, flat):
                raise ValueError(
                    f"The prior of '{rv.name}' is improper, so the model has no marginal "
                    "likelihood. Give it a proper prior."
                )

    def labels(self) -> Labels:
        coords, dims = coords_and_dims_for_inferencedata(self.pymc_model)
        return Labels(
            coords=coords, dims={name: list(each) for name, each in dims.items()}, shapes={}
        )

    def data_groups(self) -> dict[str, Values]:
        model = self.pymc_model
        return {"observed_data": find_observations(model), "constant_data": find_constants(model)}

    def posterior_variables(self) -> list[Any]:
        """List the free and the deterministic variables, as functions of the unconstrained ones."""
        variables = self.pymc_model.unobserved_value_vars
        return list(get_default_varnames(variables, include_transformed=False))

    @cached_property
    def _constrain(self) -> tuple[list[str], Callable[[Values], Values]]:
        variables = self.posterior_variables()
        names = [variable.name for variable in variables]
        return names, self._in_jax(variables, names)

    def constrained(self, positions: Values) -> Values:
        names, function = self._constrain
        values = for_each_draw(function, positions)
        return {name: values[name] for name in names}

    def samples(self, positions: Values, values: Values) -> Values:
        return positions

    def log_likelihood(self, positions: Values) -> Values:
        observed = self.pymc_model.observed_RVs
        function = self._in_jax(
            self.pymc_model.logp(observed, sum=False), [rv.name for rv in observed]
        )
        return for_each_draw(function, positions)
