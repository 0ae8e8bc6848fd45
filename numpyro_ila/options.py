"""The kernel's arguments, checked once and hashable, so that compiled code can depend on them."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

#: "auto" is dense up to this dimension, where a refit takes about a second.
AUTO_DENSE_DIM = 1_000
#: A fixed preconditioner gets the Hessian's full spectrum up to this dimension.
FULL_SPECTRUM_DIM = 2_000
#: At this dimension each matrix takes 200 MB in float64, and the state holds three.
MAX_DENSE_DIM = 5_000

Kind = Literal["auto", "dense", "low_rank", "fixed"]


class Settings(NamedTuple):
    theta: float
    step_size: float | None
    adapt_step_size: bool
    kind: Kind
    adapt_preconditioner: bool
    adjusted: bool
    tol: float | None
    max_iter: int
    make_solver: Callable[..., Any] | None


def check_positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, str) or np.ndim(value) != 0 or not 0 < float(value) < math.inf:
        raise ValueError(
            f"{name} must be a positive, finite number, but is {value!r}. "
            f"Pass {name}=None to have it chosen."
        )
    return float(value)


def check_max_iter(max_iter: Any) -> int:
    if not isinstance(max_iter, numbers.Integral) or max_iter < 1:
        raise ValueError(
            f"max_iter must be a whole number of at least 1, but is {max_iter!r}. "
            "Leave it out to use the default."
        )
    return int(max_iter)


def check_preconditioner(preconditioner: Any) -> tuple[Kind, np.ndarray | None]:
    """Return its kind and, for a covariance array, a square root: sds or a Cholesky factor."""
    choices = "Use 'auto', 'dense', 'low_rank', None, or a covariance: a vector or square matrix."
    if preconditioner is None:
        return "fixed", None
    if isinstance(preconditioner, str) and preconditioner in ("auto", "dense", "low_rank"):
        return preconditioner, None  # type: ignore[return-value]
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


def resolve_kind(kind: Kind, root: np.ndarray | None, dim: int) -> Kind:
    """Check the preconditioner against the model's dimension, and settle "auto"."""
    if root is not None and len(root) != dim:
        raise ValueError(
            f"The preconditioner is for {len(root)} parameters, but the target has {dim}. Give "
            "one row for each unconstrained coordinate, with sites in alphabetical order."
        )
    if kind == "dense" and dim > MAX_DENSE_DIM:
        raise ValueError(
            f"preconditioner='dense' is limited to {MAX_DENSE_DIM:,} parameters, and the target "
            f"has {dim:,}. Use preconditioner='low_rank' or 'auto'."
        )
    if kind == "auto":
        return "dense" if dim <= AUTO_DENSE_DIM else "low_rank"
    return kind
