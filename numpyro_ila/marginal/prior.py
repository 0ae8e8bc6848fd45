"""Estimates the constant of a prior that may not be normalised, by sampling the prior alone."""

import numpy as np

from numpyro_ila.diagnostics import diagnose_run
from numpyro_ila.diagnostics.report import Report
from numpyro_ila.initialization import seeded_states
from numpyro_ila.jax_tools.compilation import for_each_draw, run_compiled
from numpyro_ila.kernel import ILA
from numpyro_ila.loop import Sampler
from numpyro_ila.marginal.estimate import Effort, MarginalLikelihood, log_constant
from numpyro_ila.model.normalisation import PartOfPrior
from numpyro_ila.model.starts import init_near_median
from numpyro_ila.run import Run

_CHAINS, _DRAWS = 4, 1000
#: These leave the estimate as sound as its error says. Heavy tails, common in priors, cause them.
_HARMLESS = ("spread_mixing", "stein")


def _exactly(value: float) -> MarginalLikelihood:
    return MarginalLikelihood(
        estimate=value, standard_error=0.0, problems=[], num_steps=0, num_gradients=0
    )


def log_prior_constant(prior: PartOfPrior | None, effort: Effort) -> MarginalLikelihood:
    """Estimate the log of the integral of the prior, with half of the variance that is allowed.

    :raises ValueError: if that fails, as it does for an improper prior.
    """
    if prior is None:
        return _exactly(0.0)
    kernel = ILA(prior.model, adjusted=True, init_strategy=init_near_median)
    fitter = kernel.fitter((), {})
    bound = fitter.bound
    if not bound.flat.size:
        return _exactly(-float(run_compiled(bound.potential, np.zeros(0, bound.flat.dtype))))
    seeds = np.random.SeedSequence(0).generate_state(3 * _CHAINS).reshape(_CHAINS, 3)
    states, _ = seeded_states(fitter, seeds, [None] * _CHAINS, _DRAWS, False)
    sampler = Sampler(kernel, fitter, states, cores=1)
    sampler.run_until(_DRAWS)
    positions = sampler.positions()
    run = sampler.run(for_each_draw(bound.constrainer(), positions), positions)
    report = diagnose_run(run)
    report = Report.of(report.summary, [c for c in report.checks if c.kind not in _HARMLESS])
    if not report.ok:
        raise ValueError(
            f"The prior of {', '.join(map(repr, prior.names))} is not known to be normalised, and "
            "it may be improper, since sampling it alone failed. So the model's marginal "
            f"likelihood is unknown. Give it a proper prior. The failure: {report.problems[0]}"
        )
    return log_constant(run, report, effort._replace(tolerance=effort.tolerance / 2**0.5))


def marginal_likelihood(
    run: Run, report: Report, prior_constant: MarginalLikelihood, effort: Effort
) -> MarginalLikelihood:
    """Estimate a run's marginal likelihood: its density's integral over that of its prior."""
    left = np.sqrt(max(1 - (prior_constant.standard_error / effort.tolerance) ** 2, 0.5))
    joint = log_constant(run, report, effort._replace(tolerance=left * effort.tolerance))
    return MarginalLikelihood(
        estimate=joint.estimate - prior_constant.estimate,
        standard_error=float(np.hypot(joint.standard_error, prior_constant.standard_error)),
        problems=joint.problems + prior_constant.problems,
        num_steps=joint.num_steps,
        num_gradients=joint.num_gradients + prior_constant.num_gradients,
    )
