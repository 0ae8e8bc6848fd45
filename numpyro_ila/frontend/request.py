"""Checks the arguments of :func:`numpyro_ila.sample`."""

import numbers
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_ila.frontend import habits
from numpyro_ila.marginal.estimate import Effort
from numpyro_ila.options import check_count, check_names, check_positive

#: Unless ``max_draws`` is given, ``target_ess`` may multiply the draws by this.
_MAX_GROWTH = 20


class Request(NamedTuple):
    """What a call asks for, apart from its model."""

    draws: int
    tune: int
    cores: int
    #: For each chain, three random 32-bit words, and its constrained initial values or None.
    seeds: np.ndarray
    initvals: list[Mapping[Any, Any] | None]
    target_ess: float | None
    max_draws: int
    #: None keeps all variables.
    var_names: tuple[str, ...] | None
    #: True for all observed variables, or else their names.
    log_likelihood: bool | tuple[str, ...]
    #: None if no marginal likelihood is wanted.
    marginal_effort: Effort | None
    coords: Mapping[str, Any] | None
    dims: Mapping[str, str | Sequence[str]] | None
    progress_bar: bool | None
    warns: bool
    bambi_options: dict[str, bool]
    kernel_options: dict[str, Any]


def _entropy(seed: Any) -> Any:
    if seed is None:
        return None
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(8))
    if isinstance(seed, numbers.Integral) and int(seed) >= 0:
        return int(seed)
    if isinstance(seed, jax.Array) and seed.size <= 2:
        return np.ravel(jax.random.key_data(seed)).tolist()
    raise ValueError(
        "random_seed must be a whole number of at least 0, one for each chain, a NumPy Generator "
        f"or a JAX key, but is {seed!r}. Leave it out for a new seed."
    )


def _for_each_chain(name: str, values: Any, chains: int) -> list[Any]:
    if len(values) != chains:
        raise ValueError(
            f"{name} has {len(values)} entries for {chains} chains. Give one for each chain, or a "
            "single one."
        )
    return list(values)


def _seeds(seed: Any, chains: int) -> np.ndarray:
    if isinstance(seed, list | tuple | range | np.ndarray):
        each = _for_each_chain("random_seed", seed, chains)
        return np.stack([np.random.SeedSequence(_entropy(x)).generate_state(3) for x in each])
    return np.random.SeedSequence(_entropy(seed)).generate_state(3 * chains).reshape(chains, 3)


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _marginal_effort(wanted: Any, progress_bar: bool | None) -> Effort | None:
    effort = Effort(progress_bar=progress_bar)
    if not isinstance(wanted, Mapping):
        return effort if wanted else None
    if wanted.keys() - {"tolerance", "max_gradients"}:
        raise ValueError(
            f"log_marginal_likelihood takes 'tolerance' and 'max_gradients', not {list(wanted)}."
        )
    return effort.updated(**wanted)


def read_request(named: Mapping[str, Any], options: Mapping[str, Any]) -> Request:
    """Check a call's arguments: all that ``sample`` names but the model's, and the others."""
    translated, kernel_options, ignored = habits.translate(options, named)
    for labels in translated.keys() & {"coords", "dims"}:
        translated[labels] = {**(translated[labels] or {}), **(named[labels] or {})}
    given = {**named, **translated}
    if ignored:
        warnings.warn(
            f"These arguments had no effect, since ILA tunes itself: {', '.join(ignored)}.",
            stacklevel=3,
        )
    draws, chains = check_count("draws", given["draws"]), check_count("chains", given["chains"])
    cores, max_draws, initvals = given["cores"], given["max_draws"], given["initvals"]
    if initvals is None or isinstance(initvals, Mapping):
        initvals = [initvals] * chains
    observed = given["log_likelihood"]
    return Request(
        draws=draws,
        tune=check_count("tune", given["tune"], least=0),
        cores=_available_cores() if cores is None else check_count("cores", cores),
        seeds=_seeds(given["random_seed"], chains),
        initvals=_for_each_chain("initvals", initvals, chains),
        target_ess=check_positive("target_ess", given["target_ess"]),
        max_draws=check_count(
            "max_draws", _MAX_GROWTH * draws if max_draws is None else max_draws, draws
        ),
        var_names=check_names("var_names", given["var_names"]),
        log_likelihood=tuple(observed) if isinstance(observed, list | tuple) else bool(observed),
        marginal_effort=_marginal_effort(given["log_marginal_likelihood"], given["progress_bar"]),
        coords=given["coords"],
        dims=given["dims"],
        progress_bar=given["progress_bar"],
        warns=bool(given["compute_convergence_checks"]),
        bambi_options={k: bool(given[k]) for k in ("omit_offsets", "include_response_params")},
        kernel_options=kernel_options,
    )
