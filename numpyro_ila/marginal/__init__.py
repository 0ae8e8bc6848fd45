"""The log marginal likelihood of a model, from a finished run.

A run's fitted coordinates make the posterior nearly Gaussian, with a known Jacobian. ``bridge``
reads that Gaussian, ``annealing`` runs paths between it and the posterior in both directions,
``bennett`` joins their weights, and ``estimate`` lengthens the paths as needed. ``prior`` does the
same for a prior that may not be normalised. ``comparison`` turns estimates into Bayes factors.
"""

import warnings
from dataclasses import replace
from typing import Any

from numpyro_ila.diagnostics import diagnose_run, fitter_for, ila_chains
from numpyro_ila.diagnostics.report import Problem
from numpyro_ila.kernel import ILA
from numpyro_ila.marginal.estimate import Effort, MarginalLikelihood
from numpyro_ila.marginal.prior import log_prior_constant, marginal_likelihood
from numpyro_ila.model.normalisation import prior_in_doubt
from numpyro_ila.run import Run

__all__ = ["MarginalLikelihood", "log_marginal_likelihood"]


def _stored(result: Any, tolerance: float | None, max_gradients: int | None) -> MarginalLikelihood:
    """Return a result's estimate. It has no model, so other arguments cannot change that."""
    found = MarginalLikelihood.stored_in(result)
    remedy = "A result keeps no model, so pass log_marginal_likelihood={{'{}': {}}} to sample."
    if max_gradients is not None:
        advice = remedy.format("max_gradients", max_gradients)
        warnings.warn(f"max_gradients has no effect on a stored estimate. {advice}", stacklevel=3)
    if tolerance is None or found.standard_error <= tolerance:
        return found
    advice = remedy.format("tolerance", f"{tolerance:g}")
    message = f"The stored estimate's error is above the tolerance of {tolerance:g}. {advice}"
    warnings.warn(message, stacklevel=3)
    return replace(found, problems=[*found.problems, Problem.of("tolerance", "", message)])


def log_marginal_likelihood(
    mcmc: Any,
    *,
    tolerance: float | None = None,
    max_gradients: int | None = None,
    progress_bar: bool | None = None,
) -> MarginalLikelihood:
    """Estimate log p(data), the log of the likelihood averaged over the prior.

    Paths are annealed from the run's fitted Gaussian to the posterior and back, and lengthened
    until the error is small enough. The same run always gives the same estimate.

    :param mcmc: an ``MCMC`` that has run with :class:`~numpyro_ila.ILA`. Or a result of
        ``sample(..., log_marginal_likelihood=True)``, whose stored estimate is returned.
    :param tolerance: the standard error to reach. None is 0.05.
    :param max_gradients: about the most gradients to spend on that. None is 500,000.
    :param progress_bar: whether to show progress. None shows it on a terminal or in a notebook,
        once it has taken two seconds.
    :return: a record with ``estimate``, ``standard_error``, ``problems`` and ``ok``.
    :raises ValueError: if a prior is improper, or the likelihood is scaled or subsampled.
    """
    effort = Effort(progress_bar=progress_bar).updated(tolerance, max_gradients)
    if hasattr(mcmc, "attrs"):
        return _stored(mcmc, tolerance, max_gradients)
    run = Run.of(mcmc, "log_marginal_likelihood")
    if not isinstance(run.kernel, ILA):
        raise ValueError(
            f"log_marginal_likelihood reads runs of ILA alone, not of {type(run.kernel).__name__}. "
            "Run the whole model with ILA(model)."
        )
    if not (blocks := ila_chains(run)):
        raise ValueError("The model has no continuous latent site. Use its log density instead.")
    fitter = fitter_for(run, blocks[0])
    run = run._replace(fitter=fitter)
    prior = prior_in_doubt(fitter.bound, blocks[0].chain(0).fitted.unused)
    return marginal_likelihood(run, diagnose_run(run), log_prior_constant(prior, effort), effort)
