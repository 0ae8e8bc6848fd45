"""Say whether a run can be trusted, and what to do if not."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from numpyro_ila.diagnostics import (
    accuracy,
    batches,
    continuity,
    edges,
    failures,
    mixing,
    modes,
    peaks,
    potential,
    saturation,
    saved,
    summary,
    tails,
)
from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import SYMPTOMS, Check, Problem, Report
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.jax_tools.arrays import take
from numpyro_ila.kernel import ILA
from numpyro_ila.run import Run
from numpyro_ila.search.basin import Outcome
from numpyro_ila.transforms.target import HostTarget

__all__ = ["Check", "Problem", "Report", "diagnose"]

#: Short of this severity, a symptom needs more draws and not a deeper cause.
_TROUBLED = 2


def _ila_chains(
    kernel: Any, state: Any, num_chains: int, in_block: bool = False
) -> Iterator[Chains]:
    if isinstance(kernel, ILA):
        yield Chains.collect(kernel, state, num_chains, in_block)
    for index, (block, _) in enumerate(getattr(kernel, "blocks", ())):
        yield from _ila_chains(block, state.block_states[index], num_chains, True)


def ila_chains(run: Run) -> list[Chains]:
    """Return the chains of each ILA kernel in the run that had something to sample."""
    blocks = list(_ila_chains(run.kernel, run.state, run.num_chains))
    if not blocks:
        raise ValueError(
            f"diagnose reads runs of ILA, not of {type(run.kernel).__name__}. "
            "Use mcmc.print_summary() or ArviZ for that."
        )
    return [c.with_angles(run) for c in blocks if c.state.search.mode.size]


def _failed(checks: list[Check]) -> set[str]:
    return {check.kind for check in checks if not check.passed}


def _symptoms(run: Run, blocks: list[Chains]) -> list[Check]:
    """Run the checks that need only the draws and the monitor's sums."""
    checks = [check for chains in blocks for check in accuracy.checks(chains)]
    if blocks[0].state.monitor.batch_noise is not None:
        bound = blocks[0].posterior.given(run.args, run.kwargs, None)
        checks.append(batches.noise(blocks[0], bound))
    advice = mixing.Advice(
        num_samples=run.num_samples,
        hard_target=blocks[0].remedy(),
        settings=blocks[0].slow_remedy(),
    )
    kurtosis = {name: k for chains in blocks for name, k in chains.kurtosis().items()}
    angles = {name for chains in blocks for name in chains.angles}
    return [*checks, *mixing.checks(run.reported, run.state.z, kurtosis, advice, angles)]


def _with_continuity(
    checks: list[Check], chains: Chains, fitter: Fitter, model: HostTarget
) -> list[Check]:
    """Add the checks for jumps. One beyond the draws is named only to explain another problem."""
    is_exact = chains.adjusted.all()
    found = continuity.findings(chains, model, fitter.bound.evaluate, bool(_failed(checks)))
    for check, is_inside in found:
        if check.kind == "rounding":
            is_named = is_inside
        else:
            is_named = (is_inside and not is_exact) or bool(_failed(checks) - {"stein"})
            is_named |= "stein" in _failed(checks) and not is_exact
            if is_exact:
                # Stein's identities hold only where the gradient tells the whole story.
                checks = [other for other in checks if other.kind != "stein"]
        if is_named and check.kind not in _failed(checks):
            checks = [*checks, check]
    return checks


def _with_causes(
    checks: list[Check], chains: Chains, fitter: Fitter, num_searches: int
) -> list[Check]:
    """Add the checks that evaluate the model.

    They stop at the first cause found, because later checks would only report its side effects.
    """
    if num_searches <= 0 or chains.is_migrated:
        return [*checks, _failed_search(checks, chains, fitter)]
    model = HostTarget(fitter.evaluator, stride=fitter.bound.rough_stride)
    if fitter.bound.plate is not None:
        checks = [
            *checks,
            batches.stale_expansion(chains, fitter.bound, HostTarget(fitter.evaluator)),
        ]
    else:
        checks = [*checks, potential.stale_model(chains, model, fitter.bound.evaluate)]
        if "stale_model" in _failed(checks):
            return checks
        if _failed(checks):
            checks.append(potential.stale_fit(chains, model))
            causes = peaks.improper(chains, fitter.coordinates, model)
            causes = causes or [_failed_search(checks, chains, fitter)]
            if not causes[0].passed:
                # A chain that runs off meets rounding errors, but those are not its trouble.
                return [*(check for check in checks if check.kind != "rounding"), *causes]
        checks += edges.cut_off_tail(chains, model, lambda: fitter.analysis.model.graph)
        if "rounding" not in _failed(checks):
            checks.append(
                potential.rounding_noise(chains, model, "failed_solves" in _failed(checks))
            )
    if not _failed(checks) & {"rounding", "nan"}:
        checks = _with_continuity(checks, chains, fitter, model)
    checks.append(_failed_search(checks, chains, fitter))
    # Modes are told apart by the spread of the draws, which a stuck or drifting chain lacks.
    if _failed(checks) & {"rounding", "stuck", "map_search"}:
        return checks
    return [*checks, *modes.other_modes(chains, fitter, model, num_searches)]


def _failed_search(checks: list[Check], chains: Chains, fitter: Fitter) -> Check:
    is_troubled = any(check.severity > _TROUBLED for check in checks if check.kind in SYMPTOMS)
    return peaks.failed_search(chains, fitter.coordinates.is_log, is_troubled)


def fitter_for(run: Run, chains: Chains) -> Fitter:
    """Return what evaluates the run's model. The run must be of ILA alone."""
    if run.fitter is not None:
        return run.fitter
    return run.kernel._fitter(chains.posterior.given(run.args, run.kwargs, take(chains.state.z, 0)))


def diagnose_run(run: Run, num_searches: int = modes.NUM_SEARCHES) -> Report:
    """Check a run. :func:`diagnose` describes the arguments."""
    blocks = ila_chains(run)
    if not blocks:
        return Report.of("no continuous latent site, so nothing was sampled", [])
    lines = [summary.first_line(run, blocks)]
    for chains in blocks:
        if np.any(chains.state.search.outcome == Outcome.INVALID):
            return Report.of(lines[0], [failures.invalid_start(chains, run.args, run.kwargs)])
    if not all(np.all(chains.state.i > chains.state.fitted.num_warmup) for chains in blocks):
        raise ValueError("This MCMC has only warmed up. Call mcmc.run(...) before diagnose.")

    checks = [check for chains in blocks for check in failures.checks(chains)]
    # The draws of an exploded chain say nothing about the posterior, nor about its rounding.
    if "unstable" in _failed(checks):
        return Report.of(lines[0], [check for check in checks if check.kind != "rounding"])
    checks += _symptoms(run, blocks)
    # A Gibbs block knows one conditional density, which says little about the posterior.
    if isinstance(run.kernel, ILA):
        (chains,) = blocks
        fitter = fitter_for(run, chains)
        bound = fitter.bound
        lines += summary.structure_lines(chains, fitter.analysis.model)
        # Probes may end at infinity, and are then simply not evidence.
        with np.errstate(all="ignore"):
            checks = _with_causes(checks, chains, fitter, num_searches)
            if bound.sites is not None and "rounding" not in _failed(checks):
                checks += saturation.clipped(run.samples, bound.sites)
            # Any other cause would also leave a tail out.
            if num_searches > 0 and not chains.is_migrated and _failed(checks) <= SYMPTOMS.keys():
                checks += tails.missed_tail(run, chains, fitter)
    return Report.of("\n".join(lines), checks)


def diagnose(mcmc: Any, *, num_searches: int = modes.NUM_SEARCHES) -> Report:
    """Check a finished run for failed steps, poor mixing, missed modes, cut-off tails and bias.

    It needs no ``extra_fields``. R-hat and ESS cannot see all of these, so call it after every fit.

    :param mcmc: an ``MCMC`` that has run with :class:`~numpyro_ila.ILA`, alone or in ``Gibbs``. Or
        a result of :func:`~numpyro_ila.sample`, whose stored report is returned. If its
        draws were since sliced or changed, that is a problem.
    :param num_searches: how many searches to make at most for modes that the chains missed. Each
        takes about 100 gradients. With 0 the model is not evaluated at all.
    :return: a report with ``ok``, ``problems``, ``checks`` and ``summary``, which prints readably.
    """
    if hasattr(mcmc, "attrs"):
        return saved.read_report(mcmc)
    return diagnose_run(Run.of(mcmc, "diagnose"), num_searches)
