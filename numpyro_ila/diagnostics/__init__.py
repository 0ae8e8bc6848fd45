"""Say whether a run can be trusted, and what to do if not."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from numpyro_ila.diagnostics import accuracy, failures, mixing, modes
from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check, Problem, Report
from numpyro_ila.kernel import ILA
from numpyro_ila.warmup.laplace import Outcome

__all__ = ["Check", "Problem", "Report", "diagnose"]


def _ila_chains(kernel: Any, state: Any, num_chains: int) -> Iterator[Chains]:
    if isinstance(kernel, ILA):
        yield Chains.collect(kernel, state, num_chains)
    for index, (block, _) in enumerate(getattr(kernel, "blocks", ())):
        yield from _ila_chains(block, state.block_states[index], num_chains)


def _summary(mcmc: MCMC, blocks: list[Chains]) -> str:
    states = [chains.state for chains in blocks]
    steps = np.concatenate([state.adapt_state.step_size for state in states])
    span = " to ".join(dict.fromkeys(f"{h:.2g}" for h in (steps.min(), steps.max())))
    grads = sum(s.monitor.num_grads.sum() / s.monitor.num_steps.sum() for s in states)
    return (
        f"{mcmc.num_chains} x {mcmc.num_samples // mcmc.thinning:,} draws, "
        f"step size {span}, {grads:.1f} gradients a step"
    )


def diagnose(mcmc: MCMC, *, num_searches: int = 16) -> Report:
    """Check a finished run for failed solves, poor mixing, missed modes and bias.

    It needs no ``extra_fields``. R-hat and ESS cannot see the bias of an unadjusted chain,
    so call this after every fit.

    :param mcmc: an ``MCMC`` that has run with :class:`~numpyro_ila.ILA`, alone or in ``Gibbs``.
    :param num_searches: how many searches to make for modes that the chains missed. Each takes
        at most about 100 gradients. With 0 the model is not evaluated.
    """
    state = getattr(mcmc, "last_state", None)
    if state is None:
        raise ValueError("diagnose needs an MCMC that has run. Call mcmc.run(...) first.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(state)):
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
    summary, alone = _summary(mcmc, blocks), isinstance(mcmc.sampler, ILA)
    for chains in blocks:
        if np.any(chains.state.search.outcome == Outcome.INVALID):
            return Report.of(summary, [failures.invalid_start(chains, mcmc._args, mcmc._kwargs)])
    if not all(np.all(c.state.i > c.state.adapt_state.num_warmup) for c in blocks):
        raise ValueError("This MCMC has only warmed up. Call mcmc.run(...) before diagnose.")

    checks = [check for chains in blocks for check in failures.checks(chains)]
    failed = {check.kind for check in checks if not check.passed}
    # The draws of an exploded chain say nothing about the posterior.
    if "unstable" in failed:
        return Report.of(summary, checks)
    checks += [check for chains in blocks for check in accuracy.checks(chains)]
    checks += mixing.checks(mcmc.get_samples(group_by_chain=True), state.z)
    # A Gibbs block searched one conditional density, which says little about the posterior.
    if alone:
        troubled = not all(check.passed for check in checks)
        checks = [*modes.search_checks(blocks[0], troubled), *checks]
        # Modes are told apart by the spread of the draws, and a stuck chain has none.
        if num_searches > 0 and "stuck" not in failed:
            checks.append(modes.missed_modes(blocks[0], mcmc._args, mcmc._kwargs, num_searches))
    return Report.of(summary, checks)
