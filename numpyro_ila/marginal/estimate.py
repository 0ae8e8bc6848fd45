"""Estimates the normalising constant of the density that a run sampled."""

import json
import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from numpyro_ila.diagnostics import ila_chains, saved
from numpyro_ila.diagnostics.report import Problem, Report
from numpyro_ila.marginal.annealing import Bridge, Paths, anneal
from numpyro_ila.marginal.bennett import Ratio, bennett
from numpyro_ila.marginal.bridge import bridge_for
from numpyro_ila.options import check_count, check_positive
from numpyro_ila.run import Run

#: The standard error can be trusted once about so many paths carry the estimate.
_LEAST_OVERLAP = 50
#: The exact steps that rid a draw of the unadjusted step's bias. Each removes a third of it.
_EXACT_STEPS = 12
_LEAST_DRAWS = 20
_ATTRIBUTE = "log_marginal_likelihood"


class Effort(NamedTuple):
    """The arguments of :func:`~numpyro_ila.log_marginal_likelihood`."""

    tolerance: float = 0.05
    max_gradients: int = 500_000
    progress_bar: bool | None = None

    def updated(self, tolerance: Any = None, max_gradients: Any = None) -> "Effort":
        """Check the user's values, and take those that are given."""
        if max_gradients is None:
            max_gradients = self.max_gradients
        return self._replace(
            tolerance=check_positive("tolerance", tolerance) or self.tolerance,
            max_gradients=check_count("max_gradients", max_gradients),
        )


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
    def stored_in(cls, result: Any) -> "MarginalLikelihood":
        encoded = saved.attribute(result, _ATTRIBUTE)
        if encoded is None:
            raise ValueError(
                "This result holds no marginal likelihood. Pass log_marginal_likelihood=True to "
                "numpyro_ila.sample, or give an MCMC that has run with ILA."
            )
        fields = json.loads(encoded)
        return cls(**fields | {"problems": [Problem.of(*each) for each in fields["problems"]]})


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


def log_constant(run: Run, report: Report, effort: Effort) -> MarginalLikelihood:
    """Estimate the log of the integral of a run's density, given its fitter and its diagnosis."""
    (chains,), fitter = ila_chains(run), run.fitter
    assert fitter is not None
    tolerance, max_gradients, progress_bar = effort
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
    estimate = ratio.log_ratio - chains.chain(0).fitted.unused.sum() * np.log(2 * np.pi) / 2
    rounding = np.finfo(fitter.dtype).eps * (abs(np.nan_to_num(estimate)) + draws.u.shape[1])
    ratio = ratio._replace(standard_error=float(np.hypot(ratio.standard_error, rounding)))
    return MarginalLikelihood(
        estimate=float(estimate),
        standard_error=ratio.standard_error,
        problems=_problems(ratio, report, tolerance, max_gradients),
        num_steps=num_steps,
        num_gradients=meter.num_grads,
    )
