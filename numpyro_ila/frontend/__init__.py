"""``sample``: one call from a NumPyro, PyMC or Bambi model to an ArviZ result.

``adapter``      What ``sample`` needs to know of a model. ``from_numpyro``, ``from_pymc`` and
                 ``from_bambi`` each provide it, and ``dispatch`` picks among them.
``loop``         Runs the kernel's chains on threads.
``convergence``  How many more draws ``target_ess`` needs.
``result``       Builds the result for the installed ArviZ.
"""

import numbers
import os
import secrets
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from numpyro_ila import marginal
from numpyro_ila.diagnostics import diagnose_run
from numpyro_ila.frontend import convergence, result
from numpyro_ila.frontend.adapter import Adapter
from numpyro_ila.frontend.dispatch import adapter_for
from numpyro_ila.frontend.loop import Sampler
from numpyro_ila.kernel import ILA
from numpyro_ila.options import check_count, check_positive
from numpyro_ila.run import Run

#: Unless ``max_draws`` is given, ``target_ess`` may multiply the draws by this.
_MAX_GROWTH = 20


class SamplingWarning(UserWarning):
    """The draws of :func:`~numpyro_ila.sample` have a problem, which the message describes."""


def _key(random_seed: Any) -> jax.Array:
    if random_seed is None:
        return jax.random.key(secrets.randbits(31))
    if isinstance(random_seed, np.random.Generator):
        return jax.random.key(int(random_seed.integers(2**31)))
    if isinstance(random_seed, numbers.Integral) and 0 <= int(random_seed) < 2**63:
        # Without float64, JAX would drop the seed's upper half.
        words = np.array(divmod(int(random_seed), 2**32), np.uint32)
        return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
    if isinstance(random_seed, jax.Array) and random_seed.size <= 2:
        is_typed = jax.dtypes.issubdtype(random_seed.dtype, jax.dtypes.prng_key)
        return random_seed if is_typed else jax.random.wrap_key_data(random_seed)
    raise ValueError(
        "random_seed must be a whole number of at least 0, a NumPy Generator or a JAX key, but is "
        f"{random_seed!r}. Leave it out for a new seed."
    )


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _draw(
    sampler: Sampler, adapter: Adapter, target_ess: float | None, draws: int, max_draws: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Run the chains. Return their constrained values, and what kept them from their goal."""
    sampler.run_until(draws)
    while True:
        values = adapter.constrained(sampler.positions())
        if sampler.was_interrupted:
            return values, [f"Sampling was interrupted after {sampler.num_draws} draws a chain."]
        if target_ess is None:
            return values, []
        status = convergence.measure({name: values[name] for name in adapter.parameters(values)})
        if status.has_reached(target_ess):
            return values, []
        if sampler.num_draws >= max_draws:
            return values, [status.shortfall(target_ess, max_draws)]
        sampler.run_until(min(status.draws_needed(target_ess, sampler.num_draws), max_draws))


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
    log_marginal_likelihood: bool = False,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    progress_bar: bool | None = None,
    **kernel_options: Any,
) -> Any:
    """Sample a model's posterior with :class:`~numpyro_ila.ILA`, check it, and return it for ArviZ.

    Problems are raised as a :class:`~numpyro_ila.SamplingWarning`, and ``diagnose(result)`` gives
    the whole report. Ctrl-C returns the draws so far.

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
        :func:`~numpyro_ila.log_marginal_likelihood`.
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
    began = time.perf_counter()
    draws, chains = check_count("draws", draws), check_count("chains", chains)
    tune = check_count("tune", tune, least=0)
    cores = _available_cores() if cores is None else check_count("cores", cores)
    target_ess = check_positive("target_ess", target_ess)
    max_draws = (
        _MAX_GROWTH * draws if max_draws is None else check_count("max_draws", max_draws, draws)
    )
    adapter = adapter_for(model, model_args, model_kwargs)
    kernel = ILA(
        adapter.model, progress_bar=progress_bar, **adapter.kernel_options | kernel_options
    )

    # BLAS's threads would compete with the chains for cores, and their number changes the rounding.
    with adapter.precision(), threadpool_limits(1, "blas"):
        key = _key(random_seed)
        fitter = kernel._checked_fitter(adapter.args, adapter.kwargs, None)
        adapter.check(fitter.bound, log_likelihood, log_marginal_likelihood)
        # Bad dimensions must not surface only after the draws have been made.
        labels = adapter.labels().updated(coords, dims)
        sampler = Sampler(kernel, fitter, key, chains, tune, cores)
        disable = None if progress_bar is None else not progress_bar
        with tqdm(desc="sampling", unit=" draws", disable=disable) as sampler.progress:
            values, problems = _draw(sampler, adapter, target_ess, draws, max_draws)
        run = Run(
            kernel=kernel,
            state=sampler.last_state(),
            num_chains=chains,
            num_samples=sampler.num_draws,
            num_kept=sampler.num_draws,
            args=adapter.args,
            kwargs=adapter.kwargs,
            samples=adapter.samples(sampler.positions(), values),
            reported=values,
            fitter=fitter,
        )
        report = diagnose_run(run, num_searches=0) if sampler.was_interrupted else diagnose_run(run)
        report = report.renaming({"num_samples": "draws", "num_warmup": "tune"})
        attrs = report.as_attributes()
        if log_marginal_likelihood and not sampler.was_interrupted:
            evidence = marginal.estimate_for(run, report, progress_bar=progress_bar)
            attrs |= evidence.as_attributes()
            problems += [problem for problem in evidence.problems if problem.kind != "diagnosis"]
        groups = adapter.data_groups() | {"posterior": values, "sample_stats": sampler.statistics()}
        if log_likelihood:
            groups["log_likelihood"] = adapter.log_likelihood(sampler.positions())

    timing = {"sampling_time": time.perf_counter() - began, "tuning_steps": tune}
    found = adapter.finished(result.build(groups, labels, timing, attrs))
    if problems or not report.ok:
        warnings.warn("\n".join([*problems, str(report)]), SamplingWarning, stacklevel=2)
    return found
