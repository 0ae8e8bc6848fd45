"""The first lines of a report: how the chains ran, and what structure they used."""

import numpy as np
from numpyro.infer import MCMC

from numpyro_ila.diagnostics.chains import Chains, listed
from numpyro_ila.surrogate.flow import as_mask
from numpyro_ila.surrogate.map import Structure
from numpyro_ila.surrogate.roles import Roles

#: A fit is dear from this many gradients a draw.
_DEAR = 30
#: A site is to blame if its worst element is this share as rough as the worst of all.
_BLAMED, _MAX_BLAMED = 0.3, 4


def first_line(mcmc: MCMC, blocks: list[Chains]) -> str:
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
        f"{mcmc.num_chains} x {mcmc.num_samples // mcmc.thinning:,} draws, {kind}, "
        f"step size {span}, {grads:.1f} gradients a draw"
    )
    visits = blocks[0].state.monitor.visits
    if visits is None:
        return line
    shares = ", ".join(f"{share:.1%}" for share in visits.sum(0) / visits.sum())
    return f"{line}, {visits.shape[1]} modes with shares {shares}"


def _level_of_each_site(chains: Chains, structure: Structure) -> dict[str, int]:
    sizes = [block.width * block.num_groups for block in structure.blocks]
    levels = np.full(chains.positions.shape[1], -1)
    levels[structure.indices.coordinates.index] = np.repeat(np.arange(len(sizes)), sizes)
    return {site: int(x.max(initial=-1)) for site, x in chains.by_site(levels).items()}


def _effects(chains: Chains, structure: Structure, roles: Roles) -> list[str]:
    """A phrase for each site that a hyperparameter scales."""
    dim = chains.positions.shape[1]
    governors: dict[str, list[str]] = {}
    for scaling in roles.scalings:
        if not (scaling.is_noise and roles.is_hierarchy):
            sizes = {k: x.sum() for k, x in chains.by_site(as_mask(scaling.effects, dim)).items()}
            # The effects' mean is scaled along with them, and is smaller.
            for site in (k for k, size in sizes.items() if size == max(sizes.values())):
                governors.setdefault(site, []).extend(
                    chains.sites_of(as_mask(scaling.hyperparameters, dim))
                )
    level_of = _level_of_each_site(chains, structure)
    phrases = []
    for site, names in governors.items():
        block = structure.blocks[level_of[site]]
        parents = [k for k in block.ancestors if structure.blocks[k].num_groups > 1][:1]
        above = [other for other in governors if level_of[other] in parents]
        notes = []
        if block.num_groups > 1:
            notes.append(f"{block.num_groups:,} {'steps' if block.lag else 'groups'}")
        if above:
            notes.append(f"nested in {listed(above)}")
        subject = f"{site} ({', '.join(notes)})" if notes else site
        phrases.append(f"{subject} given {listed(sorted(set(names)))}")
    return phrases


def structure_lines(chains: Chains, roles: Roles | None) -> list[str]:
    """``roles`` are needed only if the chains have a surrogate."""
    lines = []
    transforms = chains.chain(0).fitted.transforms
    surrogate = transforms.surrogate
    if surrogate is not None and surrogate.prior_weight and roles is not None:
        lines.append(
            f"Recentred effects: {'; '.join(_effects(chains, surrogate.structure, roles))}."
        )
    if transforms.non_centred is not None and transforms.non_centred.any():
        lines.append(
            f"Non-centred by their priors: {listed(chains.sites_of(transforms.non_centred))}."
        )
    if chains.gradients_a_draw > _DEAR and chains.options.steps_per_draw is None:
        by_site = chains.by_site(chains.state.monitor.roughness.by_coordinate.sum(0))
        worst = {site: np.nan_to_num(x).max(initial=0) for site, x in by_site.items()}
        ranked = sorted(worst, key=lambda site: -worst[site])[:_MAX_BLAMED]
        blamed = [site for site in ranked if worst[site] >= _BLAMED * worst[ranked[0]]]
        lines.append(f"Draws are dear, because no map could straighten {listed(blamed)}.")
    return lines
