"""Checks whether the draws of a parameter end where its posterior goes on.

That happens at the neck of a funnel. Every chain turns back at about the same place, so R-hat and
ESS look fine, and the gradient there is too noisy for Stein's identities to tell.

Shift the outermost draws along one coordinate until all lie beyond the last draw. By importance
sampling, the ratios of the new densities to the old add up to the number of draws that belong
there. Independent draws leave out the mass of only about one.
"""

import math

import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.run import Run
from numpyro_ila.tolerances import NEGLIGIBLE_MASS
from numpyro_ila.transforms.interface import FEW
from numpyro_ila.transforms.target import HostTarget

#: The check reads so many draws, and fewer than the most if they would hold over so many numbers.
_LEAST_DRAWS, _MOST_DRAWS, _MAX_NUMBERS = 400, 4000, 4 * 10**6
#: So many draws of each tail are shifted. The tail is missed if it lacks the second number.
_NUM_SHIFTED, _MAX_MISSING = 100, NEGLIGIBLE_MASS * _MOST_DRAWS
#: Ratios are capped, so that no single draw decides.
_MAX_RATIO = 3
#: A first estimate takes only one in this many, which is enough for most tails.
_STRIDE = 10


def num_missing(model: HostTarget, draws: np.ndarray, index: int, sign: int) -> float:
    """Estimate a lower bound on the number of draws that one tail of a coordinate lacks.

    :param sign: -1 for the lower tail, and 1 for the upper.
    """
    outermost = draws[np.argsort(-sign * draws[:, index])[:_NUM_SHIFTED]].astype(float)
    shift = (outermost[0] - outermost[-1]) * (np.arange(draws.shape[1]) == index)

    def estimate(z: np.ndarray) -> float:
        log_ratios = model.in_model(z).energy - model.in_model(z + shift).energy
        return _NUM_SHIFTED * np.nan_to_num(np.exp(log_ratios)).clip(0, _MAX_RATIO).mean()

    rough = estimate(outermost[_STRIDE // 2 :: _STRIDE])
    return rough if rough < _MAX_MISSING / 4 else estimate(outermost)


def missed_tail(run: Run, chains: Chains, fitter: Fitter) -> list[Check]:
    """Check both tails of the coordinates of the smallest sites, which hold the hyperparameters.

    The unadjusted step rejects nothing, and has checks of its own.
    """
    bound, coordinates = fitter.bound, fitter.coordinates
    if not chains.adjusted.all() or run.is_postprocessed or run.missing_sites(bound):
        return []
    wanted = np.clip(_MAX_NUMBERS // bound.flat.size, _LEAST_DRAWS, _MOST_DRAWS)
    draws = np.concatenate(run.spaced_positions(bound, math.ceil(wanted / run.num_chains)))
    draws = draws[np.isfinite(draws).all(1)]
    order = coordinates.smallest_first
    checked = order[~(coordinates.is_periodic | coordinates.is_masked)[order]][:FEW]
    if len(draws) < _LEAST_DRAWS or not checked.size:
        return []
    model = HostTarget(fitter.evaluator)
    count, index, sign = max(
        (num_missing(model, draws, index, sign), index, sign)
        for index in checked
        for sign in (-1, 1)
    )
    site = chains.name(index)
    message = (
        f"The chains miss the {'upper' if sign > 0 else 'lower'} tail of {site}: about "
        f"{count / len(draws):.1%} of its posterior lies just beyond all draws, as in the "
        f"neck of a funnel. {chains.remedy()}"
    )
    return [Check("missed_tail", site, count / _MAX_MISSING, message)]
