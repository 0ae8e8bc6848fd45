"""Fit a model's map without sampling, and measure how well it whitens the effects."""

import numpy as np

from numpyro_ila import ILA
from numpyro_ila.fitting import candidates
from numpyro_ila.search.effects import best_effects
from numpyro_ila.transforms.interface import Turn
from numpyro_ila.transforms.reading import Survey
from numpyro_ila.transforms.target import HostTarget


def fitter_of(model, **options):
    """Also return the name of each coordinate's site."""
    kernel = ILA(model, **options)
    bound = kernel._checked((), {}).given((), {}, None)
    return kernel._fitter(bound), np.repeat(sorted(bound.like), bound.sites.sizes)


def fitted_candidate(model, **options):
    fitter, names = fitter_of(model, **options)
    task, rng = fitter.task(0, fitter.analysis), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        guess = rng.uniform(-1, 1, task.dim)
        target, analysis = HostTarget(fitter.evaluator), task.analysis
        survey = Survey(target, lambda effects: best_effects(target, guess, effects, rng).x, rng)
        kinds = [*analysis.kinds(Turn.FIRST), *analysis.kinds(Turn.LAST)]
        proposal = next(filter(None, (analysis.propose(kind, survey) for kind in kinds)), None)
        candidate = proposal and candidates.under_stage(task, proposal, survey, guess, rng)
    assert candidate is not None, task.analysis.reason.name
    return candidate, names


def recentred(model, **options):
    candidate, names = fitted_candidate(model, **options)
    return candidate.target, names


def differences(function, x, width):
    steps = width * np.eye(x.size)
    return (function(x + steps) - function(x - steps)) / (2 * width)


def assert_white(model, precision, **options):
    """Given any hyperparameters, the effects are standard normal. Return those sites' names."""
    target, names = recentred(model, **options)
    inner = target.transforms.recentring.effects
    x = np.random.default_rng(1).uniform(-1.5, 1.5, (20, names.size))
    atol = 0.05 if precision == "float32" else 1e-3
    np.testing.assert_allclose(target(x).grad[:, inner], x[:, inner], atol=atol)
    return set(names[~inner])


def assert_bijection(target, dim):
    """Check the inverse, the log Jacobian and the gradient, in float64."""
    x = np.random.default_rng(0).uniform(-1, 1, dim)
    point, shown = target(x), target.model_point(x)
    np.testing.assert_allclose(target.from_model(shown.x), x, atol=1e-6)
    log_det = np.linalg.slogdet(differences(target.to_model, x, 1e-5))[1]
    np.testing.assert_allclose(shown.energy - point.energy, log_det, atol=1e-4)
    slopes = differences(lambda xs: target(xs).energy, x, 1e-5)
    np.testing.assert_allclose(point.grad, slopes, atol=1e-4, rtol=1e-5)
