"""Steps that did not happen as asked: no valid start, failed solves, instability, rounding."""

from collections.abc import Iterator

import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.model.sites import Args, Kwargs
from numpyro_ila.step.size import stability_limit
from numpyro_ila.warmup.laplace import Outcome

_MAX_FAILURE_RATE = 0.001
_MIN_MOVE_RATE = 0.05
#: The rounding of an energy, or of a coordinate in sds, that the other checks can live with.
_MAX_ROUNDING = 0.1
#: JAX keeps the float32 copies that it made of NumPy data, so switching midway is not enough.
_FLOAT64 = "float64 (restart Python and call numpyro.enable_x64() first)"


def invalid_start(chains: Chains, args: Args, kwargs: Kwargs) -> Check:
    chain = chains.chain(int(np.argmax(chains.state.search.outcome == Outcome.INVALID)))
    message = chains.source.explain_invalid(chain.z, chain.search.guess, args, kwargs)
    return Check("invalid_start", "", np.inf, message)


def _failed_steps(chains: Chains) -> Check:
    monitor, settings = chains.state.monitor, chains.settings
    rate, site = monitor.num_failures.sum() / monitor.num_steps.sum(), chains.roughest_site()
    what, remedy = "solves failed", "a smaller step_size, adjusted=True, or NUTS"
    if settings.adjusted or settings.theta == 0:
        what, remedy = "steps met a NaN or infinite potential", "a smaller step_size, or NUTS"
    elif settings.tol is not None:
        remedy = f"a larger tol or max_iter, {remedy}"
    if monitor.centre.dtype != np.float64:
        remedy = f"{_FLOAT64}, {remedy}"
    message = f"{rate:.1%} of {what}, and the chain stayed in place. Suspect {site}. Use {remedy}."
    return Check("failed_solves", site, rate / _MAX_FAILURE_RATE, message)


def _frozen(chains: Chains) -> Check:
    monitor, site = chains.state.monitor, chains.roughest_site()
    rate = np.min(monitor.num_moves / monitor.num_steps)
    message = (
        f"A chain is stuck: it moved in {rate:.1%} of its steps. Suspect {site}. "
        "Use a longer warm-up, a smaller step_size, float64, or NUTS."
    )
    return Check("stuck", site, _MIN_MOVE_RATE / max(rate, 1e-9), message)


def _unstable(chains: Chains) -> Check:
    geometry, theta = chains.state.adapt_state, chains.settings.theta
    limit = float(stability_limit(geometry.extremes.max(), theta))
    step, site = geometry.step_size.max(), chains.worst(1 / geometry.scale)[0]
    message = (
        f"The step {step:.3g} is unstable for theta={theta:g}, and {site} explodes. "
        f"Use a step_size well below the limit of {limit:.4g}, or theta=0.5."
    )
    return Check("unstable", site, step / limit, message)


def _rounding(chains: Chains) -> Check:
    state = chains.state
    eps = np.finfo(state.potential_energy.dtype).eps
    site, coarseness = chains.worst(eps * np.abs(chains.moments()[0]) / state.adapt_state.scale)
    energy = eps * np.abs(state.potential_energy).max()
    what = f"the values of {site}" if coarseness > energy else "the log density"
    double = state.potential_energy.dtype == np.float64
    remedy = "Centre and scale the data." if double else f"Use {_FLOAT64}."
    message = f"{state.potential_energy.dtype} is too coarse for {what}. {remedy}"
    return Check("rounding", site, max(coarseness, energy) / _MAX_ROUNDING, message)


def checks(chains: Chains) -> Iterator[Check]:
    if chains.settings.theta < 0.5 and not chains.settings.adjusted:
        yield _unstable(chains)
    yield _failed_steps(chains)
    yield _frozen(chains)
    yield _rounding(chains)
