"""Say whether a run can be trusted, and what to do if not."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpyro.infer import MCMC

from numpyro_ila.diagnostics import accuracy, batches, continuity, failures, mixing, modes
from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import SYMPTOMS, Check, Problem, Report
from numpyro_ila.fitting.task import Outcome
from numpyro_ila.jax_tools.arrays import take
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.kernel import ILA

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


def _summary(mcmc: MCMC, blocks: list[Chains]) -> str:
    states = [chains.state for chains in blocks]
    steps = np.concatenate([state.adapt_state.step_size for state in states])
    span = " to ".join(dict.fromkeys(f"{h:.2g}" for h in (steps.min(), steps.max())))
    grads = sum(s.monitor.num_grads.sum() / max(s.monitor.num_draws.sum(), 1) for s in states)
    adjusted = np.concatenate([chains.adjusted for chains in blocks])
    kind = f"{adjusted.sum()} Metropolis-adjusted and {(~adjusted).sum()} unadjusted"
    if adjusted.all() or not adjusted.any():
        kind = "Metropolis-adjusted" if adjusted.all() else "unadjusted"
    shares = ""
    if (visits := states[0].monitor.visits) is not None:
        listed = ", ".join(f"{share:.1%}" for share in visits.sum(0) / visits.sum())
        shares = f", {visits.shape[1]} modes with shares {listed}"
    return (
        f"{mcmc.num_chains} x {mcmc.num_samples // mcmc.thinning:,} draws, {kind}, "
        f"step size {span}, {grads:.1f} gradients a draw{shares}"
    )


def _failed(checks: list[Check]) -> set[str]:
    return {check.kind for check in checks if not check.passed}


def _with_causes(checks: list[Check], chains: Chains, mcmc: MCMC, num_searches: int) -> list[Check]:
    """Add the checks that evaluate the model, and those that only explain a failure."""
    setup = mcmc.sampler._setup(
        chains.posterior.given(mcmc._args, mcmc._kwargs, take(chains.state.z, 0))
    )
    probing = num_searches > 0 and not chains.is_migrated
    if probing:
        model = replace(setup.target(), stride=setup.problem.rough_stride)
        if setup.problem.plate is not None:
            checks = [
                *checks,
                batches.stale_expansion(chains, setup.problem, replace(model, stride=1)),
            ]
        for check, inside in continuity.findings(chains, model, setup.programs()["energy"]()):
            if chains.adjusted.all():
                # Stein's identities hold only where the gradient tells the whole story.
                checks = [c for c in checks if c.kind != "stein"]
            harmful = check.kind == "rounding" or (inside and not chains.adjusted.all())
            if (harmful or _failed(checks)) and check.kind not in _failed(checks):
                checks = [*checks, check]
    troubled = any(check.severity > _TROUBLED for check in checks if check.kind in SYMPTOMS)
    checks = [*checks, modes.failed_search(chains, troubled)]
    # Modes are told apart by the spread of the draws, which a stuck or drifting chain lacks.
    if probing and not _failed(checks) & {"stuck", "map_search"}:
        task = setup.task(chains.chain(0).adapt_state.preconditioner, 0)
        checks += modes.other_modes(chains, task, model, num_searches)
    return checks


def diagnose(mcmc: MCMC, *, num_searches: int = 16) -> Report:
    """Check a finished run for failed steps, poor mixing, missed modes, jumps and bias.

    It needs no ``extra_fields``. R-hat and ESS cannot see the bias of an unadjusted chain,
    so call this after every fit.

    :param mcmc: an ``MCMC`` that has run with :class:`~numpyro_ila.ILA`, alone or in ``Gibbs``.
    :param num_searches: how many searches to make for modes that the chains missed. Each takes
        at most about 100 gradients. With 0 the model is not evaluated, so jumps are not
        sought either.
    """
    state = getattr(mcmc, "last_state", None)
    if state is None:
        raise ValueError("diagnose needs an MCMC that has run. Call mcmc.run(...) first.")
    if is_traced(state):
        raise ValueError(
            "diagnose cannot read an MCMC that ran inside jax.jit or jax.vmap. Run it outside, "
            "or return mcmc.get_extra_fields()['diverging'] to see failed steps."
        )
    blocks = list(_ila_chains(mcmc.sampler, state, mcmc.num_chains))
    if not blocks:
        raise ValueError(
            f"diagnose reads runs of ILA, not of {type(mcmc.sampler).__name__}. "
            "Use mcmc.print_summary() or ArviZ for that."
        )
    blocks = [c.with_angles(mcmc._args, mcmc._kwargs) for c in blocks if c.state.search.mode.size]
    if not blocks:
        return Report.of("no continuous latent site, so nothing was sampled", [])
    summary = _summary(mcmc, blocks)
    for chains in blocks:
        if np.any(chains.state.search.outcome == Outcome.INVALID):
            return Report.of(summary, [failures.invalid_start(chains, mcmc._args, mcmc._kwargs)])
    if not all(np.all(c.state.i > c.state.adapt_state.num_warmup) for c in blocks):
        raise ValueError("This MCMC has only warmed up. Call mcmc.run(...) before diagnose.")

    checks = [check for chains in blocks for check in failures.checks(chains)]
    # The draws of an exploded chain say nothing about the posterior, nor about its rounding.
    if "unstable" in _failed(checks):
        return Report.of(summary, [check for check in checks if check.kind != "rounding"])
    checks += [check for chains in blocks for check in accuracy.checks(chains)]
    if blocks[0].state.monitor.batch_noise is not None:
        problem = blocks[0].posterior.given(mcmc._args, mcmc._kwargs, None)
        checks.append(batches.noise(blocks[0], problem))
    advice = mixing.Advice(mcmc.num_samples, blocks[0].remedy(), blocks[0].slow_remedy())
    kurtosis = {name: k for chains in blocks for name, k in chains.kurtosis().items()}
    samples, angles = mcmc.get_samples(group_by_chain=True), {k for c in blocks for k in c.angles}
    checks += mixing.checks(samples, state.z, kurtosis, advice, angles)
    # A Gibbs block knows one conditional density, which says little about the posterior.
    if isinstance(mcmc.sampler, ILA):
        # Probes may end at infinity, and are then simply not evidence.
        with np.errstate(all="ignore"):
            checks = _with_causes(checks, blocks[0], mcmc, num_searches)
    return Report.of(summary, checks)
