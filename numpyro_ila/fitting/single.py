"""Fits one mode: the Laplace approximation, a pilot if that is not enough, and the kind of step."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from numpyro_ila.fitting import score
from numpyro_ila.fitting.budget import Budget
from numpyro_ila.fitting.candidates import Candidate
from numpyro_ila.fitting.pilot import run_pilot
from numpyro_ila.fitting.task import Fit, Task
from numpyro_ila.fitting.window import Limits
from numpyro_ila.geometry.choice import identity_like
from numpyro_ila.geometry.interface import Imposed
from numpyro_ila.search.basin import Basin, Outcome
from numpyro_ila.step.lengths import unbiased_step
from numpyro_ila.step.size import identity_step_size, minimise_mismatch
from numpyro_ila.step.tuning import HIGH_REJECTION
from numpyro_ila.transforms.target import HostTarget

#: A target that takes this many moves to decorrelate is not treated as Gaussian.
_FEW_MOVES = 6
#: The step size at which a trajectory of a quarter period takes two steps. With one step it would
#: be an independence sampler, which sticks in any tail heavier than a Gaussian's.
_TWO_STEPS = 0.7
#: The Laplace approximation needs no pilot if its curvatures are within this ratio.
_WELL_CONDITIONED = 4


def is_gaussian_at_mode(task: Task, target: HostTarget, basin: Basin, rng: Generator) -> bool:
    """Return whether draws from the Laplace approximation show a nearly Gaussian posterior.

    Such draws miss the tail of a scale towards zero, so under a conditional map the pilot decides.
    """
    if basin.outcome != Outcome.FOUND:
        return False
    if target.transforms.recentring is not None and task.has_pilot:
        return False
    draws = basin.draws(score.num_probes(target.cost, task.dim), rng)
    return score.is_nearly_gaussian(target, draws, basin.preconditioner, task.coordinates.is_log)


def fit_candidate(
    task: Task, candidate: Candidate, budget: Budget, cost_to_beat: float, rng: Generator
) -> tuple[Fit, Basin]:
    """Fit one parameterisation. Also return the basin used, which may lie away from the mode."""
    is_nearly_gaussian = is_gaussian_at_mode(task, candidate.target, candidate.basin, rng)
    keeps_its_mode = not task.options.adapts and np.isfinite(candidate.basin.elbo)
    if not (is_nearly_gaussian or keeps_its_mode):
        candidate = candidate.with_typical_basin(rng)
    fit = laplace_fit(task, candidate.target, candidate.basin, rng)._replace(
        is_nearly_gaussian=is_nearly_gaussian
    )
    if candidate.proposal is not None and candidate.proposal.has_kinks:
        fit = fit._replace(rejection_target=HIGH_REJECTION)
    limits = Limits(cost_to_beat=cost_to_beat)
    return finish_fit(
        task, candidate.target, candidate.basin, fit, budget, rng, limits
    ), candidate.basin


def _geometry(task: Task, target: HostTarget, basin: Basin, rng: Generator) -> Imposed:
    """Return the preconditioner to use, with the Hessian's diagonal and spectrum under it.

    Without a usable mode there is no Hessian, so the basin's preconditioner is assumed to whiten.
    """
    ones = np.ones(task.dim)
    has_mode = basin.outcome <= Outcome.UNFINISHED
    whitening = basin.preconditioner
    if task.options.fits_preconditioner:
        spectrum = whitening.spectrum(target, basin.centre, rng) if has_mode else ones[:1]
        return Imposed(preconditioner=whitening, curvature=ones, spectrum=spectrum)
    factor = ones if task.fixed_factor is None else task.fixed_factor
    if has_mode:
        return whitening.under(factor, target, basin.centre, rng)
    imposed = identity_like(whitening).under(factor, target, basin.centre, rng)
    return imposed._replace(curvature=ones, spectrum=ones[:1])


def _heuristic_step(spectrum: np.ndarray, theta: float) -> float:
    if spectrum.size == 1:
        return identity_step_size(theta) / spectrum[0]
    return float(minimise_mismatch(spectrum, theta))


def laplace_fit(task: Task, target: HostTarget, basin: Basin, rng: Generator) -> Fit:
    """Fit as the paper does: take the Hessian at the mode, and the step size ĥ from its
    spectrum."""
    preconditioner, curvature, spectrum = _geometry(task, target, basin, rng)
    step = task.options.step_size or _heuristic_step(spectrum, task.options.theta)
    return Fit(
        transforms=target.transforms,
        preconditioner=preconditioner,
        curvature=curvature,
        extremes=np.array([spectrum.min(), spectrum.max()]),
        centre=basin.centre,
        max_step=step,
        step_size=step,
        draws=None if basin.outcome <= Outcome.UNFINISHED else basin.centre[None],
    )


def finish_fit(
    task: Task,
    target: HostTarget,
    basin: Basin,
    fit: Fit,
    budget: Budget,
    rng: Generator,
    limits: Limits,
) -> Fit:
    """Finish a Laplace fit: run a pilot if it needs one, and choose its step."""
    options = task.options
    is_well_conditioned = (
        not options.refits or fit.extremes[1] < _WELL_CONDITIONED * fit.extremes[0]
    )
    if task.has_pilot and not (fit.is_nearly_gaussian and is_well_conditioned):
        longest = _TWO_STEPS if options.fits_preconditioner else fit.max_step
        piloted = run_pilot(task, target, fit, budget, limits._replace(max_step=longest), rng)
        fit = _reassessed(task, target, basin, piloted, rng)
    return _with_step(task, fit)


def _may_hide_a_tail(task: Task, fit: Fit) -> bool:
    """Return whether a stage, or an angle's far side, may hold a tail that set-up never saw."""
    return bool(fit.transforms.stages or task.coordinates.is_periodic.any())


def _may_be_unadjusted(task: Task, fit: Fit) -> bool:
    """Return whether the paper's step is allowed."""
    if task.options.adjusted == "auto":
        return not _may_hide_a_tail(task, fit)
    return not task.options.adjusted


def _reassessed(task: Task, target: HostTarget, basin: Basin, fit: Fit, rng: Generator) -> Fit:
    """Decide whether the target is nearly Gaussian after the pilot, and if so recompute ĥ."""
    options = task.options
    target = replace(target, transforms=fit.transforms)
    whitening = fit.preconditioner if options.fits_preconditioner else basin.preconditioner
    assert fit.draws is not None
    # A direction that mixed slowly in the pilot would mix more slowly still without momentum.
    may_be_gaussian = _may_be_unadjusted(task, fit) and fit.decorrelation_moves < _FEW_MOVES
    fit = fit._replace(
        is_nearly_gaussian=may_be_gaussian
        and score.is_nearly_gaussian(target, fit.draws, whitening, task.coordinates.is_log)
    )
    if options.refits and (fit.is_nearly_gaussian or options.adjusted is False):
        spectrum = fit.preconditioner.spectrum(target, fit.centre, rng)
        fit = fit._replace(extremes=np.array([spectrum.min(), spectrum.max()]))
        if options.step_size is None and options.adapt_step_size:
            fit = fit._replace(max_step=_heuristic_step(spectrum, options.theta))
    return fit


def _with_step(task: Task, fit: Fit) -> Fit:
    """Choose the kind of step, and the longest that is worth taking."""
    options = task.options
    if options.steps_per_draw == 1:
        fit = fit._replace(rejection_target=HIGH_REJECTION)
    if not options.adapt_step_size:
        return fit._replace(adjusted=options.adjusted is True, step_size=fit.max_step)
    if options.adjusted == "auto":
        is_gaussian = fit.is_nearly_gaussian and _may_be_unadjusted(task, fit)
        has_no_bias = is_gaussian and unbiased_step(options.theta, fit.extremes) >= fit.max_step
        adjusted = task.is_block or not has_no_bias
    else:
        adjusted = options.adjusted
    longest = _longest_exact_step(task, fit) if adjusted else _longest_unadjusted_step(task, fit)
    fit = fit._replace(adjusted=adjusted, max_step=longest, step_size=min(fit.step_size, longest))
    if fit.is_nearly_gaussian and not adjusted:
        return fit._replace(step_size=longest, decorrelation_moves=1.0)
    return fit


def _longest_exact_step(task: Task, fit: Fit) -> float:
    options = task.options
    if not options.fits_preconditioner or options.step_size is not None:
        return fit.max_step
    is_gaussian = fit.is_nearly_gaussian and not _may_hide_a_tail(task, fit)
    if is_gaussian or options.steps_per_draw is not None:
        return identity_step_size(options.theta)
    return _TWO_STEPS


def _longest_unadjusted_step(task: Task, fit: Fit) -> float:
    options = task.options
    longest = min(fit.max_step, unbiased_step(options.theta, fit.extremes))
    if not options.fits_preconditioner or options.step_size is not None:
        return longest
    # ĥ fits the widest direction. Beyond this step the stiffest one's spread mixes slower.
    return min(longest, identity_step_size(options.theta) * np.sqrt(2 / fit.extremes.prod()))
