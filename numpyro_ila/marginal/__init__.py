"""The log marginal likelihood of a model, from a finished run.

A run's fitted coordinates make the posterior nearly Gaussian, with a known Jacobian. ``bridge``
reads that Gaussian, ``annealing`` runs paths between it and the posterior in both directions, and
``bennett`` joins their weights into an estimate. ``comparison`` turns several into Bayes factors.
"""

import json
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from numpyro_ila.diagnostics import diagnose_run, fitter_for, ila_chains
from numpyro_ila.diagnostics.report import Problem, Report
from numpyro_ila.kernel import ILA
from numpyro_ila.marginal.annealing import Bridge, Paths, anneal
from numpyro_ila.marginal.bennett import Ratio, bennett
from numpyro_ila.marginal.bridge import bridge_for
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.options import check_count, check_positive
from numpyro_ila.run import Run

_TOLERANCE, _MAX_GRADIENTS = 0.05, 500_000
#: The standard error can be trusted once about so many paths carry the estimate.
_LEAST_OVERLAP = 50
#: The exact steps that rid a draw of the unadjusted step's bias. Each removes a third of it.
_EXACT_STEPS = 12
_LEAST_DRAWS = 20
_ATTRIBUTE = "log_marginal_likelihood"


@dataclass(frozen=True, repr=False)
class MarginalLikelihood:
    """What :func:`~numpyro_ila.log_marginal_likelihood` found."""

    #: The natural log of the marginal likelihood.
    estimate: float
    standard_error: float
    #: Why the two may not be trusted. Each is a string with the attributes ``kind`` and ``site``.
    problems: list[Problem]
    #: The annealing steps of each path, and the gradients that the whole estimate took.
    num_steps: int
    num_gradients: int

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        head = f"Log marginal likelihood: {self.estimate:.3f} ± {self.standard_error:.2g}"
        lines = (
            textwrap.fill(p, 99, initial_indent="- ", subsequent_indent="  ") for p in self.problems
        )
        return "\n".join([head + ("" if self.ok else ", not to be trusted:"), *lines])

    def as_attributes(self) -> dict[str, str]:
        """Encode it as attributes of an ArviZ result, which netCDF can store."""
        problems = [[problem.kind, problem.site, problem] for problem in self.problems]
        return {_ATTRIBUTE: json.dumps(vars(self) | {"problems": problems})}

    @classmethod
    def from_attributes(cls, attrs: dict[str, Any]) -> "MarginalLikelihood":
        if _ATTRIBUTE not in attrs:
            raise ValueError(
                "This result holds no marginal likelihood. Pass log_marginal_likelihood=True to "
                "numpyro_ila.sample, or give an MCMC that has run with ILA."
            )
        fields = json.loads(attrs[_ATTRIBUTE])
        return cls(**fields | {"problems": [Problem.of(*each) for each in fields["problems"]]})


def refuse_unsuitable(bound: BoundPosterior) -> None:
    """Raise an error if the model has no marginal likelihood, or none that can be estimated."""
    if bound.sites is None:
        return
    if bound.sites.improper:
        raise ValueError(
            f"The prior of '{min(bound.sites.improper)}' is improper, so the model has no marginal "
            "likelihood. Give it a proper prior."
        )
    if bound.plate is not None:
        raise ValueError(
            f"The plate '{bound.plate.name}' is subsampled, so its likelihood is only estimated. "
            "Remove subsample_size and run again."
        )


def _is_good(ratio: Ratio, tolerance: float) -> bool:
    return ratio.standard_error <= tolerance and ratio.overlap >= _LEAST_OVERLAP


def _annealed_ratio(
    bridge: Bridge,
    draws: Paths,
    num_chains: int,
    tolerance: float,
    max_gradients: int,
    progress: Any,
    rng: np.random.Generator,
) -> tuple[Ratio, int]:
    """Lengthen the paths until the estimate is good. Also return their number of steps."""
    count, num_points = len(draws.u), 1
    while True:
        times = np.arange(1, num_points) / num_points
        forward = anneal(bridge, bridge.gaussian_draws(count, rng), times, rng, progress.update)[1]
        backward = anneal(bridge, draws, times[::-1], rng, progress.update)[1]
        ratio = bennett(forward, backward.reshape(num_chains, -1))
        progress.set_postfix_str(f"error {ratio.standard_error:.2g}", refresh=False)
        affordable = (max_gradients - bridge.target.meter.num_grads) // (2 * count)
        if _is_good(ratio, tolerance) or affordable < 1.5 * num_points:
            return ratio, num_points - 1
        # The variance falls about as one over the length, once the paths overlap at all.
        growth = np.clip(2 * (ratio.standard_error / tolerance) ** 2, 3, 8)
        num_points = int(min(growth * num_points, affordable))


def _problems(ratio: Ratio, report: Report, tolerance: float, max_gradients: int) -> list[Problem]:
    problems = []
    for problem in report.problems[:1]:
        if problem.kind == "mirror_modes":
            message = f"The estimate lacks the mass of images that were not sampled. {problem}"
            problems.append(Problem.of("mirror_modes", problem.site, message))
        else:
            problems.append(
                Problem.of("diagnosis", problem.site, f"The run has a problem. {problem}")
            )
    more = f"Raise max_gradients above {max_gradients:,}, or take more draws."
    if ratio.overlap < _LEAST_OVERLAP:
        message = (
            "The paths from the fitted Gaussian and from the posterior hardly overlap, so the "
            f"marginal likelihood may be further off than its error says. {more}"
        )
        problems.append(Problem.of("overlap", "", message))
    elif ratio.standard_error > tolerance:
        message = f"The marginal likelihood's error is above the tolerance of {tolerance:g}. {more}"
        problems.append(Problem.of("tolerance", "", message))
    return problems


def estimate_for(
    run: Run,
    report: Report | None = None,
    tolerance: float = _TOLERANCE,
    max_gradients: int = _MAX_GRADIENTS,
    progress_bar: bool | None = None,
) -> MarginalLikelihood:
    """Estimate a run's marginal likelihood. ``report`` is its diagnosis, if that has been made."""
    if not isinstance(run.kernel, ILA):
        raise ValueError(
            f"log_marginal_likelihood reads runs of ILA alone, not of {type(run.kernel).__name__}. "
            "Run the whole model with ILA(model)."
        )
    if not (blocks := ila_chains(run)):
        raise ValueError("The model has no continuous latent site. Use its log density instead.")
    (chains,) = blocks
    fitter = fitter_for(run, chains)
    refuse_unsuitable(fitter.bound)
    report = report or diagnose_run(run._replace(fitter=fitter))
    if run.num_kept < _LEAST_DRAWS or chains.is_migrated:
        raise ValueError(
            "The run has too few draws, or was stored by a release whose coordinates no longer "
            "exist. Run it again, with num_samples=1000."
        )

    rng = np.random.default_rng([*chains.state.cursor.key_mark, 1])
    meter = fitter.evaluator.meter
    meter.num_grads = 0
    disable = None if progress_bar is None else not progress_bar
    progress = tqdm(
        desc="marginal likelihood",
        unit=" gradients",
        leave=False,
        disable=disable,
        delay=0 if progress_bar else 2,
    )
    with np.errstate(all="ignore"), progress:
        bridge, draws = bridge_for(run, chains, fitter, rng)
        if not chains.adjusted.all():
            draws = anneal(bridge, draws, np.ones(_EXACT_STEPS), rng, progress.update)[0]
        ratio, num_steps = _annealed_ratio(
            bridge, draws, run.num_chains, tolerance, max_gradients, progress, rng
        )

    # Coordinates that the model never reads were given an unnormalised standard normal.
    unused = chains.chain(0).fitted.transforms.unused
    estimate = ratio.log_ratio - (0 if unused is None else unused.sum()) * np.log(2 * np.pi) / 2
    rounding = np.finfo(fitter.dtype).eps * (abs(np.nan_to_num(estimate)) + draws.u.shape[1])
    ratio = ratio._replace(standard_error=float(np.hypot(ratio.standard_error, rounding)))
    return MarginalLikelihood(
        estimate=float(estimate),
        standard_error=ratio.standard_error,
        problems=_problems(ratio, report, tolerance, max_gradients),
        num_steps=num_steps,
        num_gradients=meter.num_grads,
    )


def log_marginal_likelihood(
    mcmc: Any,
    *,
    tolerance: float = _TOLERANCE,
    max_gradients: int = _MAX_GRADIENTS,
    progress_bar: bool | None = None,
) -> MarginalLikelihood:
    """Estimate log p(data), the log of the normalising constant of a run's posterior.

    Paths are annealed from the run's fitted Gaussian to the posterior and back, and lengthened
    until the error is small enough. The same run always gives the same estimate.

    :param mcmc: an ``MCMC`` that has run with :class:`~numpyro_ila.ILA`. Or a result of
        ``sample(..., log_marginal_likelihood=True)``, whose stored estimate is returned.
    :param tolerance: the standard error to reach.
    :param max_gradients: about the most gradients to spend on that.
    :param progress_bar: whether to show progress. None shows it on a terminal or in a notebook,
        once it has taken two seconds.
    :return: a record with ``estimate``, ``standard_error``, ``problems`` and ``ok``.
    :raises ValueError: if a prior is improper, or the likelihood is subsampled.
    """
    if hasattr(mcmc, "attrs"):
        return MarginalLikelihood.from_attributes(mcmc.attrs)
    return estimate_for(
        Run.of(mcmc, "log_marginal_likelihood"),
        tolerance=check_positive("tolerance", tolerance) or _TOLERANCE,
        max_gradients=check_count("max_gradients", max_gradients),
        progress_bar=progress_bar,
    )
