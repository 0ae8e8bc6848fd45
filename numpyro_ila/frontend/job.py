"""One call of :func:`numpyro_ila.sample`, in steps.

All that can be refused is refused before the first draw. After it every step is optional, so that
an error or Ctrl-C still returns the draws.
"""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from numpyro_ila.diagnostics import diagnose_run, saved
from numpyro_ila.diagnostics.report import Check, Report
from numpyro_ila.frontend import convergence, result
from numpyro_ila.frontend.adapter import Adapter, Values
from numpyro_ila.frontend.habits import nearest
from numpyro_ila.frontend.request import Request
from numpyro_ila.initialization import seeded_states
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.initialization.shared import SharedFit
from numpyro_ila.jax_tools.arrays import take
from numpyro_ila.kernel import ILA
from numpyro_ila.loop import Sampler
from numpyro_ila.marginal.estimate import MarginalLikelihood
from numpyro_ila.marginal.prior import log_prior_constant, marginal_likelihood
from numpyro_ila.run import Run
from numpyro_ila.target import unflatten_rows
from numpyro_ila.transforms.reading import listed

_UNCHECKED = "The diagnosis did not finish, so these draws are unchecked."
_NOT_DIAGNOSED = Report.of("not diagnosed", [Check("not_diagnosed", "", np.inf, _UNCHECKED)])
#: The problems that slow mixing causes, and a longer chain then cures.
_SLOW_MIXING = {"mixing", "spread_mixing", "missed_tail"}


def kernel_for(adapter: Adapter, request: Request) -> ILA:
    options = adapter.kernel_options | request.kernel_options
    return ILA(adapter.model, progress_bar=request.progress_bar, **options)


def origin(fitter: Fitter) -> Values:
    """Return one draw of one chain, at zero."""
    point = unflatten_rows(fitter.bound.like, np.zeros((1, 1, fitter.bound.flat.size)))
    if not point:
        raise ValueError("The model has no continuous latent variable, so nothing to sample.")
    return point


def _starts(adapter: Adapter, request: Request) -> list[Values | None]:
    """Convert ``initvals`` to each chain's unconstrained start."""
    if not any(request.initvals):
        return [None] * len(request.initvals)
    distinct = {id(values): values or {} for values in request.initvals}
    starts = {key: adapter.unconstrained(values) for key, values in distinct.items()}
    for name, value in (pair for start in starts.values() for pair in start.items()):
        if not np.isfinite(value).all():
            raise ValueError(f"initvals puts '{name}' outside its support. Give a value inside it.")
    return [starts[id(values)] for values in request.initvals]


def _check_names(argument: str, names: Iterable[str], known: Values) -> None:
    for name in names:
        if not any(each == name or each.startswith(f"{name}.") for each in known):
            raise ValueError(f"{argument} names the unknown {name!r}.{nearest(name, known)}")


def _log_likelihood(adapter: Adapter, request: Request, positions: Values) -> Values:
    found = adapter.log_likelihood(positions)
    if not isinstance(request.log_likelihood, tuple):
        return found
    _check_names("log_likelihood", request.log_likelihood, found)
    return {name: found[name] for name in request.log_likelihood}


def _built(adapter: Adapter, request: Request, groups: dict[str, Values], seconds: float) -> Any:
    labels = adapter.labels().updated(request.coords, request.dims)
    timing = {"sampling_time": seconds, "tuning_steps": request.tune}
    found = adapter.finished(
        result.build(groups | adapter.data_groups(), labels, timing, adapter.notes)
    )
    if request.var_names is not None:
        result.keep_only(found, request.var_names, groups["posterior"])
    return found


def _rehearse(adapter: Adapter, request: Request, fitter: Fitter) -> None:
    """Build a result from one point, so that what would fail after the draws fails now."""
    groups = {"posterior": adapter.constrained(origin(fitter))}
    _check_names("var_names", request.var_names or (), groups["posterior"])
    if request.log_likelihood:
        groups["log_likelihood"] = _log_likelihood(adapter, request, origin(fitter))
    _built(adapter, request, groups, 0.0)
    if adapter.notes:
        warnings.warn("\n".join(dict.fromkeys(adapter.notes)), stacklevel=4)


class Job:
    """The chains of one call, and what has been computed from their draws so far."""

    def __init__(
        self,
        adapter: Adapter,
        kernel: ILA,
        fitter: Fitter,
        request: Request,
        shared: SharedFit | None = None,
    ) -> None:
        """Set the chains up, from the ``shared`` fit if one is given."""
        self._began = time.perf_counter()
        self._adapter, self._request, self.kernel = adapter, request, kernel
        states, self.shared = seeded_states(
            fitter,
            request.seeds,
            _starts(adapter, request),
            request.tune,
            request.progress_bar,
            shared,
        )
        self.sampler = Sampler(kernel, fitter, states, request.cores)
        self.report = _NOT_DIAGNOSED
        #: What fell short or is missing, as sentences.
        self.problems: list[str] = []
        self._values: tuple[int, Values] = 0, {}
        self._log_likelihood: Values = {}
        self._prior_constant: MarginalLikelihood | None = None
        self._evidence: MarginalLikelihood | None = None

    @classmethod
    def set_up(cls, adapter: Adapter, request: Request) -> "Job":
        """Check a model and set its chains up. This raises any error that the call must cause."""
        kernel = kernel_for(adapter, request)
        fitter = adapter.fitter(kernel)
        adapter.wanted = request.var_names
        _rehearse(adapter, request, fitter)
        job = cls(adapter, kernel, fitter, request)
        if mismatch := job._density_check():
            raise ValueError(mismatch.message)
        if request.marginal_effort is not None:
            prior = adapter.prior_in_doubt(take(job.sampler.last_state(), 0).fitted.unused)
            job._prior_constant = log_prior_constant(prior, request.marginal_effort)
        return job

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

    def draw(self) -> None:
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

    def diagnose(self, is_whole: bool = True, **options: int) -> None:
        """Check the draws. ``is_whole`` is False if the chains left some of the data out."""
        report = diagnose_run(self._run, **options)
        mismatch = self._density_check() if is_whole else None
        checks = [*report.checks, *filter(None, [mismatch])]
        names = {"num_samples": "draws", "num_warmup": "tune"}
        self.report = Report.of(report.summary, checks).renaming(names)

    def _thinning_needed(self) -> int:
        """Return how many times as long the chains should be, if slow mixing is all that is wrong.

        The pilot sets the moves for each draw, and is too short to see a rare visit to a slow tail.
        A user who chose the step or a ``target_ess`` has taken charge of the length.
        """
        sampler, request, problems = self.sampler, self._request, self.report.problems
        options = sampler.fitter.options
        is_self_tuned = options.adapt_step_size and options.steps_per_draw is None
        if not is_self_tuned or request.target_ess is not None or sampler.thinning > 1:
            return 1
        if self.problems or not problems or any(p.kind not in _SLOW_MIXING for p in problems):
            return 1
        slow = [k for k in sampler.fitter.bound.like if any(p.site.startswith(k) for p in problems)]
        status = convergence.measure({name: self.values[name] for name in slow})
        return status.thinning_needed(len(request.seeds) * request.draws)

    def _thin(self, factor: int) -> None:
        self.report, self._values = _NOT_DIAGNOSED, (0, {})
        self.sampler.thin(factor)

    def _add_log_likelihood(self) -> None:
        self._log_likelihood = _log_likelihood(
            self._adapter, self._request, self.sampler.positions()
        )

    def _add_marginal_likelihood(self) -> None:
        effort = self._request.marginal_effort
        assert effort is not None
        assert self._prior_constant is not None
        self._evidence = marginal_likelihood(self._run, self.report, self._prior_constant, effort)
        self.problems += [each for each in self._evidence.problems if each.kind != "diagnosis"]

    def _result(self) -> Any:
        groups = {
            "posterior": self.values,
            "sample_stats": self.sampler.statistics(),
            "log_likelihood": self._log_likelihood,
        }
        found = _built(self._adapter, self._request, groups, time.perf_counter() - self._began)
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
        sampling = {"draws": self.draw, "diagnosis": self.diagnose}
        steps = dict(sampling)
        if self._request.log_likelihood:
            steps["log likelihood"] = self._add_log_likelihood
        if self._request.marginal_effort is not None:
            steps["marginal likelihood"] = self._add_marginal_likelihood
        try:
            while steps:
                name = next(iter(steps))
                self._attempt(name, steps[name])
                del steps[name]
                if name == "diagnosis" and (factor := self._thinning_needed()) > 1:
                    steps = sampling | steps
                    self._thin(factor)
            return self._result()
        except KeyboardInterrupt:
            if not self.sampler.num_draws:
                raise
        if steps.pop("draws", None):
            # Without its searches the diagnosis is quick. A second Ctrl-C ends it too.
            with contextlib.suppress(KeyboardInterrupt):
                self._attempt("diagnosis", partial(self.diagnose, num_searches=0))
                steps["search for missed modes"] = steps.pop("diagnosis")
        missing = f" The result lacks the {listed(list(steps))}." if steps else ""
        self.problems.append(
            f"Sampling was interrupted after {self.sampler.num_draws} draws a chain.{missing}"
        )
        return self._result()
