"""The first lines of a report: how the chains ran, and what structure they used."""

import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.recentring.hierarchy import Reason
from numpyro_ila.run import Run
from numpyro_ila.transforms.reading import Reading, listed

#: Draws are called expensive from this many gradients each.
_EXPENSIVE = 30
#: A site is named for that if it is this share as far from Gaussian as the worst site.
_NAMED, _MAX_NAMED = 0.3, 4
_REASONS = {
    Reason.TOO_EXPENSIVE: "they form one dense block that is too large to factorise at every step",
    Reason.TRACED: "the data are traced, as under jax.jit, so that their groups cannot be read",
    Reason.NO_REVERSE_DERIVATIVE: "a while_loop on the way to them has no reverse derivative",
    Reason.NO_MODE: "their conditional posterior has no clear mode",
    Reason.PRODUCT_OF_EFFECTS: "they multiply each other",
    Reason.SLOWER: "another parameterisation sampled faster in the pilot run",
    Reason.NOT_NEEDED: "the non-centred form is already fast",
    Reason.INTERNAL_ERROR: "of an internal error, which a warning described. Please report it",
}


def first_line(run: Run, blocks: list[Chains]) -> str:
    """Say how many draws there are, by which kind of step, and at what cost."""
    steps = np.concatenate([chains.state.adapt_state.step_size for chains in blocks])
    span = " to ".join(dict.fromkeys(f"{h:.2g}" for h in (steps.min(), steps.max())))
    grads = sum(chains.gradients_a_draw for chains in blocks)
    adjusted = np.concatenate([chains.adjusted for chains in blocks])
    if adjusted.all():
        kind = "Metropolis-adjusted"
    elif adjusted.any():
        kind = f"{adjusted.sum()} Metropolis-adjusted and {(~adjusted).sum()} unadjusted"
    else:
        kind = "unadjusted"
    thinned = f" thinned from {run.num_samples:,}" if run.num_kept < run.num_samples else ""
    line = (
        f"{run.num_chains} x {run.num_kept:,} draws{thinned}, {kind}, "
        f"step size {span}, {grads:.1f} gradients a draw"
    )
    visits = blocks[0].state.monitor.visits
    if visits is None:
        return line
    shares = ", ".join(f"{share:.1%}" for share in visits.sum(0) / visits.sum())
    return f"{line}, {visits.shape[1]} modes with shares {shares}"


def _why_not_recentred(chains: Chains) -> str | None:
    if not chains.options.fits_preconditioner:
        return "the preconditioner is fixed"
    if not chains.options.recenter:
        return "recenter=False"
    if chains.state.fitted.expansion is not None:
        return "the rows are subsampled"
    return _REASONS.get(Reason(int(chains.state.search.not_recentred.max())))


def _hardest_sites(chains: Chains) -> list[str]:
    by_site = chains.by_site(chains.state.monitor.roughness.by_coordinate.sum(0))
    worst = {site: np.nan_to_num(x).max(initial=0) for site, x in by_site.items()}
    ranked = sorted(worst, key=lambda site: -worst[site])[:_MAX_NAMED]
    return [site for site in ranked if worst[site] >= _NAMED * worst[ranked[0]]]


def structure_lines(chains: Chains, model: Reading) -> list[str]:
    """Say which stages the chains used, what was not recentred and why, and what was expensive."""
    stages = chains.chain(0).fitted.transforms.stages
    lines = [line for stage in stages if (line := stage.describe(model))]
    reason = _why_not_recentred(chains)
    if reason == _REASONS[Reason.INTERNAL_ERROR]:
        lines.insert(0, f"Nothing was recentred, because {reason}.")
    elif reason is not None and model.hierarchy is not None and model.hierarchy.has_effects:
        sites = listed(list(model.hyperparameters_by_site()))
        lines.insert(0, f"Not recentred: {sites}, because {reason}.")
    if chains.gradients_a_draw > _EXPENSIVE and chains.options.steps_per_draw is None:
        lines.append(
            f"Draws are expensive, because the posterior is far from Gaussian in "
            f"{listed(_hardest_sites(chains))}."
        )
    return lines
