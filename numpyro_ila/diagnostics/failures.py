"""Checks for steps that failed: invalid starts, unsolved equations, instability and rounding."""

from collections.abc import Iterator

import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.jax_tools.arrays import take
from numpyro_ila.model.sites import Args, Kwargs
from numpyro_ila.search.basin import Outcome
from numpyro_ila.step.size import stability_limit
from numpyro_ila.tolerances import MAX_LAST_DIGIT

#: A failed solve biases a chain at once. A divergence is a rejection, and only marks a place
#: that the chain enters too seldom.
_MAX_FAILURE_RATE, _MAX_DIVERGENCE_RATE = 0.001, 0.005
_MIN_MOVE_RATE = 0.05
#: JAX keeps the float32 copies that it made of NumPy data, so switching midway is not enough.
FLOAT64 = "float64 (restart Python and call numpyro.enable_x64() first)"


def more_digits(dtype: np.dtype) -> str:
    return "Centre and scale the data." if dtype == np.float64 else f"Use {FLOAT64}."


def invalid_start(chains: Chains, args: Args, kwargs: Kwargs) -> Check:
    chain = take(chains.state, np.argmax(chains.state.search.outcome == Outcome.INVALID))
    message = chains.posterior.given(args, kwargs, chain.z).explain_invalid(chain.search.guess)
    return Check("invalid_start", "", np.inf, message)


def _failed_steps(chains: Chains) -> Check:
    monitor, options = chains.state.monitor, chains.options
    rate, site = monitor.num_failures.sum() / monitor.num_draws.sum(), chains.roughest_site()
    what, remedy = "a solve that failed", chains.remedy()
    limit = _MAX_FAILURE_RATE
    if chains.adjusted.all():
        what, limit = "a trajectory that diverged", _MAX_DIVERGENCE_RATE
    elif options.theta == 0:
        what = "a NaN or infinite potential"
    elif options.tol is not None:
        remedy = "a larger tol or max_iter."
        remedy = (
            f"Use {remedy}" if monitor.centre.dtype == np.float64 else f"Use {FLOAT64}, or {remedy}"
        )
    message = f"{rate:.1%} of the draws met {what}. Suspect {site}. {remedy}"
    return Check("failed_solves", site, rate / limit, message)


def _frozen(chains: Chains) -> Check:
    monitor, site = chains.state.monitor, chains.roughest_site()
    rate = np.min(monitor.num_moved / monitor.num_draws)
    message = (
        f"A chain is stuck: it moved in {rate:.1%} of its draws. Suspect {site}. {chains.remedy()}"
    )
    return Check("stuck", site, _MIN_MOVE_RATE / max(rate, 1e-9), message)


def _unstable(chains: Chains) -> Check:
    geometry, theta = chains.state.fitted, chains.options.theta
    limit = float(stability_limit(geometry.extremes.max(), theta))
    step, site = chains.state.adapt_state.step_size.max(), chains.worst(1 / geometry.scale)[0]
    message = (
        f"The step {step:.3g} is unstable for theta={theta:g}, and {site} explodes. "
        f"Use a step_size well below the limit of {limit:.4g}, or theta=0.5."
    )
    return Check("unstable", site, step / limit, message)


def _rounding(chains: Chains) -> Check:
    state = chains.state
    eps = np.finfo(state.potential_energy.dtype).eps
    site, coarseness = chains.worst(eps * np.abs(chains.moments()[0]) / state.fitted.scale)
    offset = state.fitted.energy_offset
    energy = eps * np.abs(state.potential_energy - offset).max()
    what = f"the values of {site}" if coarseness > energy else "the log density"
    dtype = state.potential_energy.dtype
    message = f"{dtype} is too coarse for {what}. {more_digits(dtype)}"
    return Check("rounding", site, max(coarseness, energy) / MAX_LAST_DIGIT, message)


def checks(chains: Chains) -> Iterator[Check]:
    if chains.options.theta < 0.5 and not chains.adjusted.all():
        yield _unstable(chains.only(~chains.adjusted))
    yield _failed_steps(chains)
    yield _frozen(chains)
    yield _rounding(chains)
