"""Cross-validation by refits. A fold is the same compiled model, with some rows masked out."""

import inspect
import numbers
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp
from tqdm.auto import tqdm

from numpyro_ila.diagnostics.report import Report
from numpyro_ila.frontend import SamplingWarning, sample
from numpyro_ila.frontend.adapter import IS_KEPT, Adapter
from numpyro_ila.frontend.dispatch import adapter_for
from numpyro_ila.frontend.habits import nearest
from numpyro_ila.frontend.job import Job, kernel_for, origin
from numpyro_ila.frontend.request import Request, read_request
from numpyro_ila.initialization.shared import carried_over
from numpyro_ila.options import check_count
from numpyro_ila.transforms.target import HostTarget

#: A row's score is reported if it rests on fewer effective draws. Its error is then over 0.3.
_FEW_DRAWS = 10


def _observed(adapter: Adapter, request: Request, name: str | None) -> tuple[str, tuple[int, ...]]:
    """Return the name of the variable to predict, and the shape of its rows."""
    fitter = adapter.fitter(kernel_for(adapter, request))
    if fitter.bound.plate is not None:
        raise ValueError("A subsampled model cannot be cross-validated. Remove subsample_size.")
    shapes = {k: x.shape[2:] for k, x in adapter.log_likelihood(origin(fitter)).items()}
    if not shapes or (name is not None and name not in shapes):
        raise ValueError(
            f"The model has no observed variable{f' {name!r}' if name else ''}."
            f"{nearest(name or '', shapes)} A likelihood that is written as a factor or a "
            "Potential has no rows to leave out. Write it as an observed distribution."
        )
    if name is None and len(shapes) > 1:
        raise ValueError(f"The model observes {list(shapes)}. Choose one with var_name.")
    name = name or next(iter(shapes))
    if np.prod(shapes[name]) < 2:
        raise ValueError(
            f"The likelihood of '{name}' does not split into rows, since it is one joint density. "
            "Write it with latent effects, given which the rows are independent."
        )
    return name, shapes[name]


def _labels(argument: str, labels: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Number the labels of all observations, which may be given for the first axis alone."""
    numbered = np.unique(np.asarray(labels), return_inverse=True)[1].ravel()
    if numbered.size not in (np.prod(shape), shape[0]):
        raise ValueError(
            f"{argument} has {numbered.size} labels for observations of shape {shape}. Give one "
            "label for each observation."
        )
    return np.repeat(numbered, np.prod(shape) // numbered.size)


class _Folds:
    """Refits a model without some rows. Its public methods are those that ArviZ calls."""

    def __init__(
        self, adapter: Adapter, request: Request, name: str, shape: tuple[int, ...]
    ) -> None:
        self._adapter, self._name, self._shape = adapter, name, shape
        self._whole = Job.set_up(adapter, request)
        self._whole.draw()
        self._whole.diagnose()
        self._request = request._replace(progress_bar=False, initvals=[None] * len(request.seeds))
        self._rng = np.random.default_rng(request.seeds.ravel())
        self.progress: Any = None
        self.reports: list[Report] = []
        self.problems = [f"The fit to all rows: {x}" for x in self._problems_of(self._whole)]
        #: For each row that was left out, the effective number of draws behind its score.
        self.effective_draws = np.full(np.prod(shape), np.inf)
        self.is_interrupted = False

    @staticmethod
    def _problems_of(job: Job) -> list[str]:
        return [*job.problems, *job.report.problems[:1]]

    def _log_likelihood(self, job: Job) -> np.ndarray:
        found = self._adapter.log_likelihood(job.sampler.positions())[self._name]
        return found.reshape(*found.shape[:2], -1).astype(float)

    def whole_result(self) -> Any:
        """Return the draws and the log likelihood of the fit to all rows, with one axis of rows."""
        import arviz

        job, axes = (
            self._whole,
            self._adapter.labels().updated(self._request.coords, self._request.dims),
        )
        row = (axes.dims.get(self._name) or [None])[0] if len(self._shape) == 1 else None
        return arviz.from_dict(
            {
                "posterior": {f"z{k}": x for k, x in enumerate(job.sampler.positions().values())},
                "log_likelihood": {"y": self._log_likelihood(job)},
            },
            dims={"y": [row or "row"]},
            coords={row: axes.coords[row]} if row in axes.coords else None,
        )

    def _fitted(self, rows: np.ndarray) -> Job:
        """Fit without these rows. If the whole fit's tuning does not serve, set up anew."""
        whole, number = self._whole, len(self.reports) + 1
        is_kept = ~np.isin(np.arange(self.effective_draws.size), rows).reshape(self._shape)
        bound = whole.sampler.fitter.bound
        bound = replace(bound, kwargs={**(bound.kwargs or {}), IS_KEPT: is_kept})
        fitter, fit = replace(whole.sampler.fitter, bound=bound), whole.shared.fit
        assert fit.search is not None
        with np.errstate(all="ignore"):
            flat = HostTarget(fitter.evaluator).find_unused(
                ~fitter.coordinates.is_masked, fit.search.mode
            )
        cause = flat is not None and f"Nothing else informs {fitter.analysis.model.sites[flat][0]}."
        # The paper's step must be checked anew, and is quick to set up.
        for is_thorough in (False, True)[not fit.adjusted :] * (not cause):
            seeds = self._rng.integers(2**32, size=self._request.seeds.shape, dtype=np.uint32)
            shared = carried_over(fitter, whole.shared, is_thorough)
            job = Job(
                self._adapter, whole.kernel, fitter, self._request._replace(seeds=seeds), shared
            )
            job.draw()
            job.diagnose(is_whole=False)
            cause = next((problem for problem in job.report.problems if "improper" in problem), "")
            if job.report.ok or not whole.report.ok:
                break
        if cause:
            raise ValueError(
                f"Fold {number} leaves the posterior improper. {cause} Give every effect a proper "
                "prior, or choose folds that keep some rows of each group."
            )
        return job

    def score(self, rows: np.ndarray) -> np.ndarray:
        """Return the log likelihood of some rows under a fit to the others. NaN after Ctrl-C."""
        if not self.is_interrupted:
            try:
                job = self._fitted(rows)
                found = self._log_likelihood(job)[..., rows]
                logs = 2 * logsumexp(found, (0, 1)) - logsumexp(2 * found, (0, 1))
                self.effective_draws[rows] = np.exp(np.nan_to_num(logs))
                self.reports.append(job.report)
                self.problems += [f"Fold {len(self.reports)}: {x}" for x in self._problems_of(job)]
                self.progress.update()
                return found
            except KeyboardInterrupt:
                self.is_interrupted = True
        return np.full((1, 1, rows.size), np.nan)

    def all_problems(self) -> list[str]:
        problems, few = list(self.problems), np.flatnonzero(self.effective_draws < _FEW_DRAWS)
        if few.size:
            worst = self.effective_draws.argmin()
            problems.append(
                f"The scores of {few.size} rows rest on a few draws, and are likely too low. Row "
                f"{worst} has {self.effective_draws[worst]:.1f} effective draws. Take more draws."
            )
        if self.is_interrupted:
            problems.append(
                f"Cross-validation was interrupted after {len(self.reports)} folds. The rows of "
                "the others have the score NaN."
            )
        return problems


def _wrapper(folds: _Folds, whole: Any) -> Any:
    """Present the folds to ArviZ."""
    import xarray
    from arviz import SamplingWrapper

    class Wrapper(SamplingWrapper):
        def sel_observations(self, idx: Any) -> tuple[np.ndarray, None]:
            return np.atleast_1d(idx), None

        def sample(self, rows: np.ndarray) -> np.ndarray:
            return folds.score(rows)

        def get_inference_data(self, log_likelihood: np.ndarray) -> np.ndarray:
            return log_likelihood

        def log_likelihood__i(self, _: None, log_likelihood: np.ndarray) -> Any:
            return xarray.DataArray(log_likelihood, dims=("chain", "draw", "left_out"))

    return Wrapper(model=None, idata_orig=whole)


def _loo(wrapper: Any, progress: Any, max_refits: int) -> tuple[Any, list[str]]:
    """Run PSIS-LOO, and refit for the rows with the highest Pareto k."""
    import arviz

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        found = arviz.loo(wrapper.idata_orig, pointwise=True)
    high = np.sort(found.pareto_k.values[found.pareto_k.values > found.good_k])[::-1]
    progress.total = min(high.size, max_refits)
    threshold = high[max_refits] if high.size > max_refits else found.good_k
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "reloo is an experimental")
        found = arviz.reloo(wrapper, loo_orig=found, k_threshold=threshold, pointwise=True)
    num_left = int((found.pareto_k > found.good_k).sum())
    message = (
        f"{num_left} rows still have too high a Pareto k after max_refits={max_refits}. Raise "
        "that, or use folds=10."
    )
    return found, [message] * bool(num_left)


def cross_validate(
    model: Any = None,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    folds: Any = 10,
    var_name: str | None = None,
    groups: Any = None,
    max_refits: int = 100,
    **options: Any,
) -> Any:
    """Estimate how well a model predicts rows that it has not seen, by refitting without them.

    Every fold is diagnosed, and problems are raised as a :class:`~numpyro_ila.SamplingWarning`.
    Ctrl-C returns the finished folds. It needs ArviZ 1.

    :param model: as for :func:`~numpyro_ila.sample`, with ``model_args`` and ``model_kwargs``.
    :param folds: a number of random folds, or a label for each observation. ``"loo"`` is PSIS-LOO,
        with exact refits for the rows whose Pareto k is too high.
    :param var_name: the observed variable to predict, if there are several.
    :param groups: with a number of folds, a label for each observation. A group stays in one fold.
    :param max_refits: the most refits for ``"loo"``.
    :param options: any other arguments of :func:`~numpyro_ila.sample`.
    :return: ArviZ's pointwise ELPD result, for ``arviz.compare``. It also has ``problems``, the
        ``diagnoses`` and ``seconds`` of the folds, and ``mcse``, the Monte Carlo error of the
        refitted rows' sum.
    """
    import arviz

    if not hasattr(arviz, "loo_kfold"):
        raise ImportError(
            f"cross_validate needs ArviZ 1, and this is {arviz.__version__}. Under Python 3.12 or "
            "later, run: pip install --upgrade 'arviz>=1'"
        )
    is_count, is_loo = isinstance(folds, numbers.Integral), isinstance(folds, str)
    if (is_loo and folds != "loo") or (groups is not None and not is_count):
        raise ValueError(
            "folds must be a number, 'loo' or a label for each observation, and only a number "
            "goes with groups."
        )
    parameters = inspect.signature(sample).parameters.values()
    named = {p.name: options.pop(p.name, p.default) for p in parameters if p.kind == p.KEYWORD_ONLY}
    request = read_request(named, options)._replace(var_names=(), log_likelihood=False)
    if request.marginal_effort is not None:
        raise ValueError("cross_validate gives no marginal likelihood. Ask sample for that.")
    max_refits = check_count("max_refits", max_refits, least=0)
    adapter = adapter_for(model, model_args, model_kwargs, request.bambi_options)
    disable = None if request.progress_bar is None else not request.progress_bar

    with adapter.settings(), tqdm(desc="cross-validation", unit=" folds", disable=disable) as bar:
        name, shape = _observed(adapter, request, var_name)
        split: dict[str, Any] = {}
        if is_count:
            split["group_by"] = None if groups is None else _labels("groups", groups, shape)
            split["k"] = bar.total = check_count("folds", folds, least=2)
            most = np.prod(shape) if groups is None else split["group_by"].max() + 1
            if folds > most:
                raise ValueError(f"There are {folds} folds for {most} rows or groups. Use fewer.")
        elif not is_loo:
            split["folds"] = _labels("folds", folds, shape)
            bar.total = check_count("the number of folds", split["folds"].max() + 1, least=2)
        adapter.allow_leaving_out(name, shape)
        fits = _Folds(adapter, request._replace(progress_bar=False), name, shape)
        fits.progress, began = bar, time.perf_counter()
        wrapper = _wrapper(fits, fits.whole_result())
        if is_loo:
            found, problems = _loo(wrapper, bar, max_refits)
        else:
            found, problems = (
                arviz.loo_kfold(wrapper.idata_orig, wrapper, pointwise=True, **split),
                [],
            )

    found.problems, found.diagnoses = [*fits.all_problems(), *problems], fits.reports
    found.mcse = float(
        np.sqrt(np.sum(np.maximum(1 / fits.effective_draws - 1 / found.n_samples, 0)))
    )
    found.warning, found.seconds = bool(found.problems), time.perf_counter() - began
    if found.problems and (request.warns or fits.is_interrupted):
        warnings.warn("\n".join(found.problems), SamplingWarning, stacklevel=2)
    return found
