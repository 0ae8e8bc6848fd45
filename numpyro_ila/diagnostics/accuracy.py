"""Evidence that the draws come from the wrong distribution, which R-hat and ESS cannot see."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.sampling.monitor import BATCH_LENGTH
from numpyro_ila.step import bias

_MAX_ENERGY_ERROR = 0.2
_MAX_THETA_BIAS = 0.04
#: The sizes of Stein's statistics of orders 3 and 4 that go with errors near 0.1 sd.
_STEIN_LIMITS = np.array([0.3, 0.8])[:, None]
_FALSE_ALARM_RATE = 0.002
_MIN_BATCHES = 4


def _theta_bias(chains: Chains) -> Check:
    """Check θ's bias. On a Gaussian, it divides a variance by 1 + h (θ - ½) λ / 2."""
    theta, errors = chains.options.theta, []
    for index in range(len(chains.state.i)):
        state = chains.chain(index)
        geometry = state.fitted
        factor = np.maximum(1 + state.step_size * (theta - 0.5) * geometry.curvature / 2, 1e-9)
        variances = geometry.preconditioner.variances(1 / (geometry.curvature * factor))
        errors.append(np.abs(np.sqrt(variances) / geometry.scale - 1))
    site, error = chains.worst(np.array(errors))
    message = (
        f"theta={theta:g} biases the spread of {site}: it is about {error:.0%} too "
        f"{'narrow' if theta > 0.5 else 'wide'}. Use theta=0.5, or a smaller step_size."
    )
    return Check("theta_bias", site, error / _MAX_THETA_BIAS, message)


def _energy_error(chains: Chains) -> Check:
    monitor = chains.state.monitor
    roughness = jax.tree.map(lambda x: x.sum(0) / monitor.num_draws.sum(), monitor.roughness)
    error, site = float(bias.worst_error(roughness.energy_error, roughness)), chains.roughest_site()
    message = (
        f"The step is too long for how far {site} is from Gaussian, so expect bias (energy error "
        f"{error:.2g}, limit {_MAX_ENERGY_ERROR}). {chains.remedy()}"
    )
    return Check("energy_error", site, error / _MAX_ENERGY_ERROR, message)


def _stein(chains: Chains) -> Check:
    """Test identities that hold under the posterior, with errors from batch means."""
    monitor, per_chain = chains.state.monitor, chains.num_batches
    totals = monitor.totals.astype(float)
    # The identities hold for the true diagonal of L Lᵀ, of which a scale may be only an estimate.
    # The one of order 2 measures that error. At θ = ½ it shows no bias in any case.
    error = totals[:, 2, None] / (BATCH_LENGTH * per_chain)
    raw = totals[:, 3:5]
    corrected = raw - np.c_[[2, 3]] * error * totals[:, :2]
    # In units of the draws' sd, the statistic of order k scales as sd^(k - 2).
    relative_sd = chains.moments()[1] / chains.state.fitted.scale
    unit = BATCH_LENGTH * np.maximum(1 + error, 0.1) * np.stack([relative_sd, relative_sd**2], 1)
    mean, raw_mean = (np.mean(sums / unit, axis=0) / per_chain for sums in (corrected, raw))
    square = np.mean(monitor.total_squares[:, 3:5] / unit**2, axis=0) / per_chain
    dof = per_chain * len(unit) - 1
    standard_error = np.sqrt(np.maximum(square - raw_mean**2, 0) / dof)
    critical = stats.t.isf(_FALSE_ALARM_RATE / (2 * mean.size), dof)
    # To fail, a statistic must be both large enough to matter and clear of its noise.
    limits = _STEIN_LIMITS / 2 + np.maximum(_STEIN_LIMITS / 2, critical * standard_error)
    site, severity = chains.worst(np.abs(mean) / limits)
    cause = "the chain misses a tail" if chains.adjusted.all() else "a sign of bias"
    message = (
        f"The draws of {site} do not match the posterior's gradient: {cause}. {chains.remedy()}"
    )
    return Check("stein", site, severity, message)


def checks(chains: Chains) -> Iterator[Check]:
    """Check the bias of unadjusted chains, and Stein's identities."""
    if not chains.adjusted.all():
        unadjusted = chains.only(~chains.adjusted)
        if chains.options.theta != 0.5:
            yield _theta_bias(unadjusted)
        yield _energy_error(unadjusted)
    if chains.num_batches >= _MIN_BATCHES:
        with np.errstate(all="ignore"):
            stein = _stein(chains)
        yield stein
