"""Evaluates a PyMC model by PyTensor's Python back end, which compiles nothing.

It checks what JAX does not, such as an index that is out of range.
"""

import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import pymc
import pytensor
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pytensor.compile import Mode

from numpyro_ila.frontend.pymc_graphs.to_jax import rewrite_of_checks
from numpyro_ila.tolerances import SAME_ENERGY

#: Two sums agree within this many units in the last place of their terms.
_ULPS = 1000

Position = dict[str, np.ndarray]


def _without_compilers(mode: Mode) -> AbstractContextManager[Any]:
    """Keep PyTensor from compiling a loop's body, which it links at first use by its defaults."""
    return pytensor.config.change_flags(mode=mode, cxx="")


def initial_point(model: pymc.Model, initvals: Mapping[Any, Any]) -> list[np.ndarray]:
    """Return PyMC's unconstrained starting values, with these in place of the model's own."""
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values | convert_str_to_rv_dict(model, initvals),
        return_transformed=True,
    )
    mode = Mode(linker="py", optimizer="fast_compile")
    with _without_compilers(mode):
        return pymc.pytensorf.compile([], expressions, random_seed=0, mode=mode)()


class Reference:
    """PyMC's own log density. ``terms`` has the graph of each variable's share, by name."""

    def __init__(self, model: pymc.Model, terms: dict[str, Any]) -> None:
        self._model, self._terms = model, terms

    def _function(self, outputs: list[Any], mode: Mode) -> Callable[[Position], list[Any]]:
        free = self._model.free_RVs
        inputs = [self._model.rvs_to_values[rv] for rv in free]
        with _without_compilers(mode):
            function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")

        def evaluate(z: Position) -> list[Any]:
            with _without_compilers(mode), warnings.catch_warnings(action="ignore"):
                return function(*(np.asarray(z[rv.name], rv.dtype) for rv in free))

        return evaluate

    @cached_property
    def _as_written(self) -> Callable[[Position], list[Any]]:
        return self._function(list(self._terms.values()), Mode(linker="py", optimizer=None))

    def _rewritten(self, z: Position) -> dict[str, float]:
        """Evaluate each term after the rewrites that ``pymc.sample`` makes, which take longer."""
        mode = Mode(linker="py", optimizer="fast_run").including(rewrite_of_checks(self._model))
        found = {}
        for name, term in self._terms.items():
            try:
                (found[name],) = self._function([term], mode.excluding("fusion", "cxx_only"))(z)
            except (IndexError, ValueError, AssertionError) as error:
                cause = str(error).partition("\n")[0]
                hint = " Indices count from zero." if isinstance(error, IndexError) else ""
                raise ValueError(
                    f"PyMC cannot evaluate the log density of '{name}': {cause}.{hint} Correct "
                    "the model or its data."
                ) from error
        return found

    def log_densities(self, z: Position) -> dict[str, float]:
        """Evaluate each term, or raise an error that names the variable for which PyMC cannot."""
        try:
            return dict(zip(self._terms, self._as_written(z), strict=True))
        except (IndexError, ValueError, AssertionError):
            return self._rewritten(z)

    def disagreement(
        self, z: Position, total: float, ours: Callable[[Position], dict[str, Any]]
    ) -> tuple[str, str] | None:
        """Compare our ``total`` log density at z with PyMC's.

        :param ours: computes our terms, which only a disagreement needs.
        :return: None, or the variable on which the two differ most, and a message.
        """

        def agrees(terms: dict[str, float]) -> bool:
            values = np.array(list(terms.values()), float)
            rounding = _ULPS * np.finfo(pytensor.config.floatX).eps * np.abs(values).sum()
            return bool(abs(values.sum() - total) < SAME_ENERGY + np.nan_to_num(rounding, posinf=0))

        if agrees(self.log_densities(z)) or agrees(theirs := self._rewritten(z)):
            return None
        own = {name: float(value) for name, value in ours(z).items()}
        name = max(own, key=lambda k: np.nan_to_num(abs(own[k] - theirs[k]), nan=np.inf))
        return name, (
            f"The log density of '{name}' is {own[name]:.6g} in JAX and {theirs[name]:.6g} in "
            "PyMC at the same point, so the draws would not be from your model. Look for an "
            "overflow or an operation that JAX computes differently, or use pymc.sample."
        )
