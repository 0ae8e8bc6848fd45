"""Checks that the batches of a subsampled plate represent all its rows well."""

import math

import jax
import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.geometry.curvature import signs
from numpyro_ila.jax_tools.compilation import run_compiled
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.tolerances import MAX_BIAS
from numpyro_ila.transforms.target import HostTarget

#: The share of a coordinate's variance that batches may add. It widens an sd by 3%.
_MAX_NOISE = 0.06
#: The directions in which curvatures are compared, and the sds that the differences reach.
_PROBES, _REACH = 2, 0.25


def added_variance(chains: Chains) -> np.ndarray:
    """Check how much variance the batches' gradient noise adds to the draws."""
    monitor = chains.state.monitor
    return np.mean(monitor.batch_noise / monitor.num_draws[:, None], axis=0)


def noise(chains: Chains, bound: BoundPosterior) -> Check:
    assert bound.plate is not None
    site, added = chains.worst(added_variance(chains))
    # The noise falls as one over the batch size. Aim at half the limit.
    enough = 100 * math.ceil(bound.plate.batch_size * min(2 * added / _MAX_NOISE, 1e9) / 100)
    remedy = f"Use subsample_size={enough}" if enough < bound.plate.size / 2 else "Do not subsample"
    message = f"The noise of the batches adds {added:.0%} to the variance of {site}. {remedy}."
    return Check("batch_noise", site, added / _MAX_NOISE, message)


def stale_expansion(chains: Chains, bound: BoundPosterior, model: HostTarget) -> Check:
    """Check that the likelihood's expansion is for the present data, as it is not after a resume.

    Its gradients are compared with those of all rows, at the centre and in a few directions from
    it.
    """
    expansion = chains.chain(0).fitted.expansion
    assert expansion is not None
    rng = np.random.default_rng(0)
    curvature = np.abs(np.diagonal(expansion.hessian))
    sds = np.where(curvature > 0, curvature, np.inf) ** -0.5
    offsets = np.vstack([0 * sds, _REACH * sds * signs(rng, _PROBES, sds.size) / sds.size**0.25])
    prior = stage(jax.vmap(jax.grad(bound.row_sum().prior)), offsets.astype(model.dtype))

    def rows(z: np.ndarray) -> np.ndarray:
        return model(z).grad - np.asarray(run_compiled(prior, z.astype(model.dtype)))

    centre = np.asarray(expansion.centre)
    above, below = rows(centre + offsets), rows(centre - offsets)
    gaps = np.vstack([above[0] - expansion.grad, (above - below) / 2 - offsets @ expansion.hessian])
    gaps[1:] *= sds.size**0.25 / _REACH
    # A row that was weightless may have gained a slope, where there is no sd to measure it in.
    site, drift = chains.worst(np.abs(gaps) * np.where(curvature > 0, sds, 1))
    message = (
        f"The data are not those that the run was set up on, which shows in {site}. A subsampled "
        "run cannot resume on new data: set mcmc.post_warmup_state = None, and run again."
    )
    return Check("stale_expansion", site, drift / MAX_BIAS, message)
