"""One call of :func:`numpyro_ila.sample`, in steps.

All that can be refused is refused before the first draw. After it every step is optional, so that
an error or Ctrl-C still returns the draws.
"""

import contextlib
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from numpyro_ila.diagnostics import diagnose_run, saved
from numpyro_ila.diagnostics.report import Check, Report
from numpyro_ila.frontend import convergence, result
from numpyro_ila.frontend.adapter import Adapter, Labels, Values
from numpyro_ila.initialization import seeded_states
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.jax_tools.arrays import take
from numpyro_ila.kernel import ILA
from numpyro_ila.loop import Sampler
from numpyro_ila.marginal.estimate import Effort, MarginalLikelihood
from numpyro_ila.marginal.prior import log_prior_constant, marginal_likelihood
from numpyro_ila.run import Run
from numpyro_ila.target import unflatten_rows
from numpyro_ila.transforms.reading import listed

_NOT_DIAGNOSED = Check(
    "not_diagnosed", "", np.inf, "The diagnosis did not finish, so these draws are unchecked."
)


class Request(NamedTuple):
    """The checked arguments of :func:`~numpyro_ila.sample` that the kernel does not take."""

    draws: int
    tune: int
    cores: int
    target_ess: float | None
    max_draws: int
    log_likelihood: bool
    #: None if no marginal likelihood is wanted.
    marginal_effort: Effort | None
    labels: Labels
    progress_bar: bool | None


class Job:
    """The chains of one call, and what has been computed from their draws so far."""

    def __init__(
        self, adapter: Adapter, kernel: ILA, fitter: Fitter, request: Request, seeds: np.ndarray
    ) -> None:
        """Set the chains up. This raises any error that the model or the request must cause."""
        self._began = time.perf_counter()
        self._adapter, self._request = adapter, request
        self._data = adapter.data_groups()
        self._rehearse(fitter)
        states = seeded_states(
            fitter, seeds, [None] * len(seeds), request.tune, request.progress_bar
        )
        self.sampler = Sampler(kernel, fitter, states, request.cores)
        if mismatch := self._density_check():
            raise ValueError(mismatch.message)
        if request.marginal_effort is not None:
            prior = adapter.prior_in_doubt(take(self.sampler.last_state(), 0).fitted.unused)
            self._prior_constant = log_prior_constant(prior, request.marginal_effort)

        self.report = Report.of("not diagnosed", [_NOT_DIAGNOSED])
        #: What fell short or is missing, as sentences.
        self.problems: list[str] = []
        self._values: tuple[int, Values] = 0, {}
        self._log_likelihood: Values = {}
        self._evidence: MarginalLikelihood | None = None

    def _rehearse(self, fitter: Fitter) -> None:
        """Build a result from one point, so that what would fail after the draws fails now."""
        adapter = self._adapter
        point = unflatten_rows(fitter.bound.like, np.zeros((1, 1, fitter.bound.flat.size)))
        if not point:
            raise ValueError("The model has no continuous latent variable, so nothing to sample.")
        groups = {"posterior": adapter.constrained(point)}
        if self._request.log_likelihood:
            groups["log_likelihood"] = adapter.log_likelihood(point)
        self._built(groups)
        if adapter.notes:
            warnings.warn("\n".join(dict.fromkeys(adapter.notes)), stacklevel=4)

    def _built(self, groups: dict[str, Values]) -> Any:
        adapter, request = self._adapter, self._request
        timing = {"sampling_time": time.perf_counter() - self._began, "tuning_steps": request.tune}
        return adapter.finished(
            result.build(groups | self._data, request.labels, timing, adapter.notes)
        )

    def _density_check(self) -> Check | None:
        state = self.sampler.last_state()
        return self._adapter.check_density(state.z, -state.potential_energy)

    @property
    def values(self) -> Values:
        """The constrained draws so far."""
        if self._values[0] != self.sampler.num_draws:
            self._values = (
                self.sampler.num_draws,
                self._adapter.constrained(self.sampler.positions()),
            )
        return self._values[1]

    @property
    def _run(self) -> Run:
        samples = self._adapter.samples(self.sampler.positions(), self.values)
        return self.sampler.run(samples, self.values)

    def _draw(self) -> None:
        sampler, request = self.sampler, self._request
        disable = None if request.progress_bar is None else not request.progress_bar
        with tqdm(desc="sampling", unit=" draws", disable=disable) as sampler.progress:
            sampler.run_until(request.draws)
            while request.target_ess is not None:
                status = convergence.measure({k: self.values[k] for k in sampler.fitter.bound.like})
                if status.has_reached(request.target_ess):
                    return
                if sampler.num_draws >= request.max_draws:
                    self.problems.append(status.shortfall(request.target_ess, request.max_draws))
                    return
                needed = status.draws_needed(request.target_ess, sampler.num_draws)
                sampler.run_until(min(needed, request.max_draws))

    def _diagnose(self, **options: int) -> None:
        report = diagnose_run(self._run, **options)
        checks = [*report.checks, *filter(None, [self._density_check()])]
        names = {"num_samples": "draws", "num_warmup": "tune"}
        self.report = Report.of(report.summary, checks).renaming(names)

    def _add_log_likelihood(self) -> None:
        self._log_likelihood = self._adapter.log_likelihood(self.sampler.positions())

    def _add_marginal_likelihood(self) -> None:
        effort = self._request.marginal_effort
        assert effort is not None
        self._evidence = marginal_likelihood(self._run, self.report, self._prior_constant, effort)
        self.problems += [each for each in self._evidence.problems if each.kind != "diagnosis"]

    def _result(self) -> Any:
        found = self._built(
            {
                "posterior": self.values,
                "sample_stats": self.sampler.statistics(),
                "log_likelihood": self._log_likelihood,
            }
        )
        attrs = saved.as_attributes(self.report, found.posterior)
        result.add_attributes(
            found, attrs | (self._evidence.as_attributes() if self._evidence else {})
        )
        return found

    def _attempt(self, name: str, step: Callable[[], None]) -> None:
        """Run a step. Once there are draws, its error becomes a problem of the result."""
        try:
            step()
        except Exception as error:
            if not self.sampler.num_draws:
                raise
            self.problems.append(f"An error ended the {name}: {error!r:.500}")

    def complete(self) -> Any:
        """Draw, diagnose, and return the ArviZ result with as much as could be computed."""
        steps = {"draws": self._draw, "diagnosis": self._diagnose}
        if self._request.log_likelihood:
            steps["log likelihood"] = self._add_log_likelihood
        if self._request.marginal_effort is not None:
            steps["marginal likelihood"] = self._add_marginal_likelihood
        try:
            for name in list(steps):
                self._attempt(name, steps[name])
                del steps[name]
            return self._result()
        except KeyboardInterrupt:
            if not self.sampler.num_draws:
                raise
        if steps.pop("draws", None):
            # Without its searches the diagnosis is quick. A second Ctrl-C ends it too.
            with contextlib.suppress(KeyboardInterrupt):
                self._attempt("diagnosis", partial(self._diagnose, num_searches=0))
                steps["search for missed modes"] = steps.pop("diagnosis")
        missing = f" The result lacks the {listed(list(steps))}." if steps else ""
        self.problems.append(
            f"Sampling was interrupted after {self.sampler.num_draws} draws a chain.{missing}"
        )
        return self._result()
