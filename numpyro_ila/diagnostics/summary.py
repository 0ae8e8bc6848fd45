"""The first lines of a report: how the chains ran, and what structure they used."""

import numpy as np

from numpyro_ila.diagnostics.chains import Chains, listed
from numpyro_ila.recentring.dependence import as_mask
from numpyro_ila.recentring.hierarchy import Hierarchy, Reason
from numpyro_ila.recentring.map import ConditionalMap
from numpyro_ila.run import Run

#: Draws are called expensive from this many gradients each.
_EXPENSIVE = 30
#: A site is named for that if it is this share as far from Gaussian as the worst site.
_NAMED, _MAX_NAMED = 0.3, 4
_REASONS = {
    Reason.TOO_EXPENSIVE: "they form one dense block that is too large to factorise at every step",
    Reason.TRACED: "the data are traced, as under jax.jit, so that their groups cannot be read",
    Reason.NO_REVERSE_DERIVATIVE: "a while_loop on the way to them has no reverse derivative",
    Reason.NO_MODE: "their conditional posterior has no clear mode",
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
    line = (
        f"{run.num_chains} x {run.num_kept:,} draws, {kind}, "
        f"step size {span}, {grads:.1f} gradients a draw"
    )
    visits = blocks[0].state.monitor.visits
    if visits is None:
        return line
    shares = ", ".join(f"{share:.1%}" for share in visits.sum(0) / visits.sum())
    return f"{line}, {visits.shape[1]} modes with shares {shares}"


def _hyperparameters_by_site(chains: Chains, hierarchy: Hierarchy) -> dict[str, list[str]]:
    """For each site of effects, name the sites of its hyperparameters."""
    dim = chains.positions.shape[1]
    found: dict[str, set[str]] = {}
    for scaling in hierarchy.scalings:
        if not (scaling.is_noise and hierarchy.has_effects):
            sizes = {k: x.sum() for k, x in chains.by_site(as_mask(scaling.effects, dim)).items()}
            names = chains.sites_of(as_mask(scaling.hyperparameters, dim))
            # The effects' mean is scaled along with them, and is smaller.
            for site in (k for k, size in sizes.items() if size == max(sizes.values())):
                found.setdefault(site, set()).update(names)
    return {site: sorted(names) for site, names in found.items()}


def _level_of_each_site(chains: Chains, fitted: ConditionalMap) -> dict[str, int]:
    sizes = [block.width * block.num_groups for block in fitted.structure.blocks]
    levels = np.full(fitted.centre.size + 1, -1)
    levels[fitted.indices.coordinates.index] = np.repeat(np.arange(len(sizes)), sizes)
    # A few of a site's coordinates may be in the root, as a series' first is.
    parts = chains.by_site(levels[:-1]).items()
    return {site: int(np.median(x)) for site, x in parts if x.size}


def _recentred_line(chains: Chains, fitted: ConditionalMap, hierarchy: Hierarchy) -> str:
    blocks = fitted.structure.blocks
    given, level_of = (
        _hyperparameters_by_site(chains, hierarchy),
        _level_of_each_site(chains, fitted),
    )
    phrases = []
    for site, names in given.items():
        block = blocks[level_of[site]]
        parents = [k for k in block.ancestors if blocks[k].num_groups > 1][:1]
        above = [other for other in given if level_of[other] in parents]
        notes = []
        if block.num_groups > 1:
            notes.append(
                f"{block.num_groups:,} {'steps' if block.lag or block.num_states else 'groups'}"
            )
        if above:
            notes.append(f"nested in {listed(above)}")
        subject = f"{site} ({', '.join(notes)})" if notes else site
        phrases.append(f"{subject} given {listed(names)}")
    return f"Recentred: {'; '.join(phrases)}."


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


def structure_lines(chains: Chains, hierarchy: Hierarchy | None) -> list[str]:
    """Say which sites were recentred, which were not and why, and what made draws expensive."""
    lines = []
    transforms = chains.chain(0).fitted.transforms
    fitted = transforms.conditional_map
    reason = _why_not_recentred(chains)
    if fitted is not None and fitted.prior_weight and hierarchy is not None:
        lines.append(_recentred_line(chains, fitted, hierarchy))
    elif hierarchy is not None and hierarchy.has_effects and reason is not None:
        sites = list(_hyperparameters_by_site(chains, hierarchy))
        lines.append(f"Not recentred: {listed(sites)}, because {reason}.")
    elif reason == _REASONS[Reason.INTERNAL_ERROR]:
        lines.append(f"Nothing was recentred, because {reason}.")
    if transforms.non_centred is not None and transforms.non_centred.any():
        lines.append(
            f"Non-centred by their priors: {listed(chains.sites_of(transforms.non_centred))}."
        )
    if chains.gradients_a_draw > _EXPENSIVE and chains.options.steps_per_draw is None:
        lines.append(
            f"Draws are expensive, because the posterior is far from Gaussian in "
            f"{listed(_hardest_sites(chains))}."
        )
    return lines
