"""Whether batches of a subsampled plate stand in well for all its rows."""

import math

import jax
import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.jax_tools.compilation import run_briefly
from numpyro_ila.model.posterior import Problem

#: The share of a coordinate's variance that batches may add. It widens an sd by 3%.
_MAX_NOISE = 0.06
#: How many sds new data may have moved a coordinate, given the others, since the expansion.
_MAX_DRIFT = 0.05


def added_variance(chains: Chains) -> np.ndarray:
    """A batch shifts the mean by its error in the force, and a chain has time to follow."""
    monitor = chains.state.monitor
    return np.mean(monitor.batch_noise / monitor.num_draws[:, None], axis=0)


def noise(chains: Chains, problem: Problem) -> Check:
    assert problem.plate is not None
    site, added = chains.worst(added_variance(chains))
    # The noise falls as one over the batch size. Aim at half the limit.
    enough = 100 * math.ceil(problem.plate.batch_size * min(2 * added / _MAX_NOISE, 1e9) / 100)
    remedy = (
        f"Use subsample_size={enough}" if enough < problem.plate.size / 2 else "Do not subsample"
    )
    message = f"The noise of the batches adds {added:.0%} to the variance of {site}. {remedy}."
    return Check("batch_noise", site, added / _MAX_NOISE, message)


def stale_expansion(chains: Chains, problem: Problem) -> Check:
    """A run that was resumed on new data still holds the expansion of the old."""
    expansion = chains.chain(0).adapt_state.expansion
    with_prior = run_briefly(problem.coordinates(False).target(None), expansion.centre).grad
    gap = (
        np.asarray(with_prior - jax.grad(problem.row_sum().prior)(expansion.centre))
        - expansion.grad
    )
    curvature = np.abs(np.diagonal(expansion.hessian))
    site, drift = chains.worst(np.abs(gap) / np.sqrt(np.where(curvature > 0, curvature, np.inf)))
    message = (
        f"The data are not those that the run was set up on, which shows in {site}. A subsampled "
        "run cannot resume on new data: set mcmc.post_warmup_state = None, and run again."
    )
    return Check("stale_expansion", site, drift / _MAX_DRIFT, message)
