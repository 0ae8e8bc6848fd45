"""``sample``: one call from a NumPyro, PyMC or Bambi model to an ArviZ result.

``request``           Checks the arguments. ``habits`` translates those of PyMC and Bambi.
``adapter``           What ``sample`` needs to know of a model. ``from_numpyro``, ``from_pymc`` and
                      ``from_bambi`` each provide it, and ``dispatch`` picks among them.
``job``               The steps of one call: set-up, the draws, the diagnosis and the result.
``convergence``       How many more draws ``target_ess`` or slow mixing needs.
``result``            Builds the result for the installed ArviZ.
``pymc_sampler``      Lets ``sample`` stand in for ``pymc.sample``.
``cross_validation``  Refits a model with some rows left out.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from numpyro_ila.frontend.dispatch import adapter_for
from numpyro_ila.frontend.job import Job
from numpyro_ila.frontend.request import read_request


class SamplingWarning(UserWarning):
    """The draws of :func:`~numpyro_ila.sample` have a problem, which the message describes."""


def sample(
    model: Any = None,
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
    log_likelihood: bool | Sequence[str] = False,
    log_marginal_likelihood: bool | Mapping[str, Any] = False,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, str | Sequence[str]] | None = None,
    progress_bar: bool | None = None,
    var_names: Sequence[str] | None = None,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None = None,
    compute_convergence_checks: bool = True,
    omit_offsets: bool = True,
    include_response_params: bool = False,
    **options: Any,
) -> Any:
    """Sample a model's posterior with :class:`~numpyro_ila.ILA`, check it, and return it for ArviZ.

    Problems are raised as a :class:`~numpyro_ila.SamplingWarning`, and ``diagnose(result)`` gives
    the whole report. Once there are draws, Ctrl-C or an error returns them with a warning.

    :param model: a NumPyro model, a ``pymc.Model`` or a ``bambi.Model``. None is the PyMC model of
        the enclosing ``with`` block.
    :param model_args: the positional arguments of a NumPyro model.
    :param model_kwargs: its keyword arguments.
    :param draws: the draws of each chain. With ``target_ess``, the least number.
    :param tune: the warm-up of each chain, which is not kept.
    :param chains: the number of chains.
    :param cores: how many chains run at once. None uses all cores. The draws do not depend on it.
    :param random_seed: a whole number, one for each chain, a NumPy ``Generator`` or a JAX key.
        None takes a new seed.
    :param target_ess: if given, draw until every parameter has this bulk and tail effective sample
        size, and an R-hat of at most 1.01.
    :param max_draws: the most draws a chain for ``target_ess``. None is 20 times ``draws``.
    :param log_likelihood: whether to store the pointwise log likelihood, as ``arviz.loo`` needs.
        A list names the observed variables.
    :param log_marginal_likelihood: whether to estimate that too. Read it from the result with
        :func:`~numpyro_ila.log_marginal_likelihood`. A dict gives that function's arguments.
    :param coords: the labels of dimensions, beside those that the model has.
    :param dims: the names of variables' dimensions, beside those from plates or from PyMC.
    :param progress_bar: whether to show progress. None shows it on a terminal or in a notebook.
    :param var_names: the variables to keep. The diagnosis still covers all parameters.
    :param initvals: constrained initial values of some variables, or such a dict for each chain.
    :param compute_convergence_checks: whether the diagnosis warns. It is stored in any case.
    :param omit_offsets: for Bambi, whether to drop the standardised group effects.
    :param include_response_params: for Bambi, whether to add the likelihood's parameters.
    :param options: any other arguments of :class:`~numpyro_ila.ILA`, or of ``pymc.sample``.
    :return: an ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under ArviZ 1.

    **Example**

    .. code-block:: python

        result = numpyro_ila.sample(model, (x, y), random_seed=0)
        print(arviz.summary(result))
    """
    named = dict(locals())
    for name in "model", "model_args", "model_kwargs", "options":
        del named[name]
    request = read_request(named, options)
    adapter = adapter_for(model, model_args, model_kwargs, request.bambi_options)
    with adapter.settings():
        job = Job.set_up(adapter, request)
        found = job.complete()
    if job.problems or (request.warns and not job.report.ok):
        warnings.warn("\n".join([*job.problems, str(job.report)]), SamplingWarning, stacklevel=2)
    return found
