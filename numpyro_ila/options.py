"""The kernel's arguments, checked once and hashable, so that compiled code can depend on them."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from numpyro_ila.geometry import choice

#: What to tell a user who left one of NUTS's arguments in the call.
NUTS_ARGUMENTS = {
    "target_accept_prob": "Leave it out: warm-up sets the step. "
    "For more care pass adjusted=True, or a smaller step_size.",
    "dense_mass": "Leave it out, or pass preconditioner='dense'. The default is dense wherever "
    "that pays.",
    "max_tree_depth": "Leave it out, or pass steps_per_draw to fix the work behind a draw.",
    "num_steps": "Pass steps_per_draw instead, or leave it out.",
    "trajectory_length": "Pass steps_per_draw instead, or leave it out.",
    "inverse_mass_matrix": "Pass it as preconditioner: a vector or matrix over all the sites.",
    "adapt_mass_matrix": "Pass adapt_preconditioner instead.",
    "regularize_mass_matrix": "Leave it out: each refit of the preconditioner is regularised.",
    "find_heuristic_step_size": "Leave it out: step_size=None takes the step from the Hessian.",
    "kinetic_fn": "Leave it out, and pass a covariance as preconditioner to shape the momentum.",
}


class Options(NamedTuple):
    """The arguments of :class:`~numpyro_ila.ILA` that set-up and the step read."""

    theta: float
    step_size: float | None
    adapt_step_size: bool
    #: One of ``choice.NAMES``, or "fixed" for None or an array.
    kind: str
    adapt_preconditioner: bool
    adjusted: bool | Literal["auto"]
    tol: float | None
    max_iter: int
    make_solver: Callable[..., Any] | None
    recenter: bool
    steps_per_draw: int | None
    hyperparameters: tuple[str, ...] | None = None

    @property
    def fits_preconditioner(self) -> bool:
        return self.kind != "fixed"

    @property
    def refits(self) -> bool:
        return self.adapt_preconditioner and self.fits_preconditioner

    @property
    def adapts(self) -> bool:
        return self.adapt_step_size or self.refits

    def resolved(self) -> "Options":
        """Fill in the choices that other options imply, such as those of the paper's chain."""
        options = self._replace(recenter=self.recenter and self.fits_preconditioner)
        if self.adapt_step_size:
            return options
        return options._replace(
            adjusted=self.adjusted is True, steps_per_draw=self.steps_per_draw or 1
        )


def refuse_unknown(arguments: dict[str, Any]) -> None:
    for name in arguments:
        if name not in NUTS_ARGUMENTS:
            raise TypeError(f"ILA() got an unexpected keyword argument {name!r}. See help(ILA).")
    if arguments:
        advice = (f"{name} belongs to NUTS, not ILA. {NUTS_ARGUMENTS[name]}" for name in arguments)
        raise TypeError("\n".join(advice))


def check_adjusted(adjusted: Any) -> bool | Literal["auto"]:
    if adjusted is None:
        return "auto"
    if not isinstance(adjusted, str):
        return bool(adjusted)
    if adjusted != "auto":
        raise ValueError(f"Unknown adjusted={adjusted!r}. Use 'auto', True or False.")
    return "auto"


def check_names(name: str, value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(each, str) for each in names):
        raise ValueError(f"{name} must be a list of the names of sites, but is {value!r}.")
    return names


def check_positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, str) or np.ndim(value) != 0 or not 0 < float(value) < math.inf:
        raise ValueError(
            f"{name} must be a positive, finite number, but is {value!r}. "
            f"Pass {name}=None to have it chosen."
        )
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(
            f"{name} must be a whole number of at least {least}, but is {value!r}. "
            "Leave it out to use the default."
        )
    return int(value)


def check_preconditioner(preconditioner: Any) -> tuple[str, np.ndarray | None]:
    """Return its kind and, for a covariance array, its sds or its Cholesky factor."""
    choices = f"Use one of {choice.NAMES}, None, or a covariance: a vector or square matrix."
    if preconditioner is None:
        return "fixed", None
    if isinstance(preconditioner, str) and preconditioner in choice.NAMES:
        return preconditioner, None
    try:
        cov = np.asarray(preconditioner, float)
    except (TypeError, ValueError):
        raise ValueError(f"Unknown preconditioner {preconditioner!r}. {choices}") from None
    if cov.size == 0 or cov.shape not in ((cov.size,), cov.shape[:1] * 2) or cov.ndim == 0:
        raise ValueError(f"The preconditioner has shape {cov.shape}. {choices}")
    variances = cov if cov.ndim == 1 else np.diagonal(cov)
    if np.all(np.isfinite(cov)) and np.all(variances > 0):
        sds = np.sqrt(variances)
        if cov.ndim == 1:
            return "fixed", sds
        correlation = cov / np.outer(sds, sds)
        if np.allclose(correlation, correlation.T, atol=1e-4):
            try:
                return "fixed", sds[:, None] * np.linalg.cholesky((correlation + correlation.T) / 2)
            except np.linalg.LinAlgError:
                pass
    raise ValueError(
        "The preconditioner is not finite, symmetric and positive definite. Pass a covariance "
        "of the unconstrained parameters, or 'auto' to have one fitted."
    )


def check_solver(solver: Any) -> Callable[..., Any] | None:
    """Turn a jaxopt solver, its class or a partial of it into a picklable constructor."""
    if solver is None:
        return None
    make = solver
    if dataclasses.is_dataclass(solver) and not isinstance(solver, type):
        options = {f.name: getattr(solver, f.name) for f in dataclasses.fields(solver)}
        make = partial(type(solver), **{**options, "fun": None})
    cls = make.func if isinstance(make, partial) else make
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    if not {"fun", "value_and_grad", "tol", "maxiter", "unroll"} <= fields:
        raise ValueError(
            f"solver must be an unconstrained jaxopt minimiser that compiles, but is {solver!r}. "
            "Pass jaxopt.LBFGS, BFGS, NonlinearCG or GradientDescent, as a class or built with "
            "fun=None, or leave it out to use the built-in solver."
        )
    return make
