"""``sample``: one call from a NumPyro, PyMC or Bambi model to an ArviZ result.

``adapter``      What ``sample`` needs to know of a model. ``from_numpyro``, ``from_pymc`` and
                 ``from_bambi`` each provide it, and ``dispatch`` picks among them.
``job``          The steps of one call: set-up, the draws, the diagnosis and the result.
``convergence``  How many more draws ``target_ess`` needs.
``result``       Builds the result for the installed ArviZ.
"""

import numbers
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from numpyro_ila.frontend import result as result
from numpyro_ila.frontend.dispatch import adapter_for
from numpyro_ila.frontend.job import Job, Request
from numpyro_ila.kernel import ILA
from numpyro_ila.marginal.estimate import Effort
from numpyro_ila.options import check_count, check_positive

#: Unless ``max_draws`` is given, ``target_ess`` may multiply the draws by this.
_MAX_GROWTH = 20


class SamplingWarning(UserWarning):
    """The draws of :func:`~numpyro_ila.sample` have a problem, which the message describes."""


def _entropy(random_seed: Any) -> Any:
    if random_seed is None:
        return None
    if isinstance(random_seed, np.random.Generator):
        return int(random_seed.integers(2**31))
    if isinstance(random_seed, numbers.Integral) and int(random_seed) >= 0:
        return int(random_seed)
    if isinstance(random_seed, jax.Array) and random_seed.size <= 2:
        return np.ravel(jax.random.key_data(random_seed)).tolist()
    raise ValueError(
        "random_seed must be a whole number of at least 0, a NumPy Generator or a JAX key, but is "
        f"{random_seed!r}. Leave it out for a new seed."
    )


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


def sample(
    model: Any,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    target_ess: float | None = None,
    max_draws: int | None = None,
    log_likelihood: bool = False,
    log_marginal_likelihood: bool | Mapping[str, Any] = False,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, str | Sequence[str]] | None = None,
    progress_bar: bool | None = None,
    **kernel_options: Any,
) -> Any:
    """Sample a model's posterior with :class:`~numpyro_ila.ILA`, check it, and return it for ArviZ.

    Problems are raised as a :class:`~numpyro_ila.SamplingWarning`, and ``diagnose(result)`` gives
    the whole report. Once there are draws, Ctrl-C or an error returns them with a warning.

    :param model: a NumPyro model, a ``pymc.Model`` or a ``bambi.Model``.
    :param model_args: the positional arguments of a NumPyro model.
    :param model_kwargs: its keyword arguments.
    :param draws: the draws of each chain. With ``target_ess``, the least number.
    :param tune: the warm-up of each chain, which is not kept.
    :param chains: the number of chains.
    :param cores: how many chains run at once. None uses all cores. The draws do not depend on it.
    :param random_seed: a whole number, a NumPy ``Generator`` or a JAX key. None takes a new seed.
    :param target_ess: if given, draw until every parameter has this bulk and tail effective sample
        size, and an R-hat of at most 1.01.
    :param max_draws: the most draws a chain for ``target_ess``. None is 20 times ``draws``.
    :param log_likelihood: whether to store the pointwise log likelihood, as ``arviz.loo`` needs.
    :param log_marginal_likelihood: whether to estimate that too. Read it from the result with
        :func:`~numpyro_ila.log_marginal_likelihood`. A dict gives that function's arguments.
    :param coords: the labels of dimensions, beside those that the model has.
    :param dims: the names of variables' dimensions, beside those from plates or from PyMC.
    :param progress_bar: whether to show progress. None shows it on a terminal or in a notebook.
    :param kernel_options: any other arguments of :class:`~numpyro_ila.ILA`.
    :return: an ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under ArviZ 1.

    **Example**

    .. code-block:: python

        result = numpyro_ila.sample(model, (x, y), random_seed=0)
        print(arviz.summary(result))
    """
    draws, chains = check_count("draws", draws), check_count("chains", chains)
    tune = check_count("tune", tune, least=0)
    cores = _available_cores() if cores is None else check_count("cores", cores)
    target_ess = check_positive("target_ess", target_ess)
    max_draws = (
        _MAX_GROWTH * draws if max_draws is None else check_count("max_draws", max_draws, draws)
    )
    marginal_effort = _marginal_effort(log_marginal_likelihood, progress_bar)
    adapter = adapter_for(model, model_args, model_kwargs)
    kernel = ILA(
        adapter.model, progress_bar=progress_bar, **adapter.kernel_options | kernel_options
    )

    # BLAS's threads would compete with the chains for cores, and their number changes the rounding.
    with adapter.precision(), threadpool_limits(1, "blas"):
        seeds = (
            np.random.SeedSequence(_entropy(random_seed))
            .generate_state(3 * chains)
            .reshape(chains, 3)
        )
        fitter = adapter.fitter(kernel)
        request = Request(
            draws=draws,
            tune=tune,
            cores=cores,
            target_ess=target_ess,
            max_draws=max_draws,
            log_likelihood=bool(log_likelihood),
            marginal_effort=marginal_effort,
            labels=adapter.labels().updated(coords, dims),
            progress_bar=progress_bar,
        )
        job = Job(adapter, kernel, fitter, request, seeds)
        found = job.complete()
    if job.problems or not job.report.ok:
        warnings.warn("\n".join([*job.problems, str(job.report)]), SamplingWarning, stacklevel=2)
    return found
