"""Checks that the model's log density is the one the chains saw, and is not rounding noise."""

import jax
import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.failures import more_digits
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.jax_tools.compilation import run_compiled
from numpyro_ila.jax_tools.staging import Staged, stage
from numpyro_ila.search import rounding
from numpyro_ila.target import Point
from numpyro_ila.tolerances import SAME_ENERGY
from numpyro_ila.transforms.target import HostTarget

#: Two compilations of one model agree within so many times its rounding.
_ROUNDINGS = 50
#: Rounding explains a gap of up to this many units in the last place of the largest term.
_ULPS = 8
#: In sds.
_TAILS = np.outer([-1, 1], np.linspace(2.5, 4.5, 9)).reshape(-1, 1)


def cancellation(model: HostTarget, evaluate: Staged, z: np.ndarray) -> float:
    """Estimate how far rounding in the intermediate values may move the potential at z."""
    dtype = model.dtype
    inputs = z.astype(dtype), np.int32(model.stride)
    energy = stage(lambda *inputs: evaluate(*inputs).energy, *inputs)
    variables = [v for eqn in energy.computation.jaxpr.eqns for v in eqn.outvars]
    every = energy.reading([v for v in variables if getattr(v.aval, "dtype", None) == dtype])
    with jax.debug_nans(False), jax.debug_infs(False):
        terms = [*run_compiled(stage(every, *inputs), *inputs), z * model.in_model(z).grad]
    sizes = (np.linalg.norm(t[np.isfinite(t)].astype(float)) for t in map(np.asarray, terms))
    return _ULPS * np.finfo(dtype).eps * max(sizes)


def _mismatch(model: HostTarget, points: Point, energies: np.ndarray) -> np.ndarray:
    """Compare the points' energies with stored ones, in units of what rounding could explain."""
    noise = rounding.noise(model, points, np.random.default_rng(0))
    slack = SAME_ENERGY + _ROUNDINGS * (noise + rounding.last_digits(model, points.energy))
    return np.abs(points.energy - energies) / slack


def stale_model(chains: Chains, model: HostTarget, evaluate: Staged) -> Check:
    """Check that the model's data have not changed since NumPyro compiled the step with them."""
    points = model.in_model(chains.positions)
    energies = chains.state.potential_energy
    # A chain that has exploded has nothing to compare.
    gaps = _mismatch(model, points, energies)[np.isfinite(energies)]
    # Rounding can turn the density to NaN under one chain. Under all of them, it is the data.
    severity = np.nan_to_num(np.fmax.reduce(gaps), nan=np.inf, posinf=np.inf) if gaps.size else 0
    if 1 < severity < np.inf:
        # One compilation may have folded huge constants, and so rounded them otherwise.
        gap = np.nanmax(np.abs(points.energy - energies))
        severity = min(severity, gap / cancellation(model, evaluate, chains.positions[0]))
    site = chains.worst(np.abs(points.grad - chains.gradients) * chains.state.fitted.scale)[0]
    message = (
        f"The model's log density is not the one that these draws were made under, which shows in "
        f"{site}. Data that it reads have changed since NumPyro compiled the step. Make a new "
        "MCMC, or pass the data as arguments of the model."
    )
    return Check("stale_model", site, severity, message)


def stale_fit(chains: Chains, model: HostTarget) -> Check:
    """Check that the data are those that the chains' coordinates were fitted to."""
    search = chains.chain(0).search
    gap = _mismatch(model, model.in_model(search.mode), search.energy)
    message = (
        "The run was resumed on other data than its coordinates were fitted to. Set "
        "mcmc.post_warmup_state = None and run again, to fit them anew."
    )
    return Check("stale_fit", "", float(np.nan_to_num(gap)), message)


def _where_steps_failed(chains: Chains) -> np.ndarray:
    """Return points in both tails of the least Gaussian coordinate, where proposals reach."""
    means, sds = (each[0] for each in chains.moments())
    roughness = np.nan_to_num(chains.state.monitor.roughness.by_coordinate).sum(0)
    return means + _TAILS * sds * (np.arange(means.size) == roughness.argmax())


def rounding_noise(chains: Chains, model: HostTarget, has_failed_steps: bool) -> Check:
    """Check for rounding noise at the recent draws, and at the places where steps failed."""
    rng = np.random.default_rng(0)
    kept = list(chains.state.monitor.kept.astype(float))
    if has_failed_steps:
        kept[0] = np.vstack([kept[0], _where_steps_failed(chains)])
    zs = np.vstack([chains.target(model, k).to_model(xs) for k, xs in enumerate(kept)])
    noises = np.nan_to_num(rounding.noise(model, model.in_model(zs), rng))
    site = ""
    if noises.max() > rounding.MAX_NOISE:
        worst = model.in_model(zs[noises.argmax()])
        numbers = chains.by_site(np.arange(zs.shape[1]))
        masks = {name: np.isin(np.arange(zs.shape[1]), own) for name, own in numbers.items()}
        site = max(masks, key=lambda name: float(rounding.noise(model, worst, rng, masks[name])))
    message = (
        f"{model.dtype} is too coarse for the log density: rounding moves it by {noises.max():.2g} "
        f"along {site}. {more_digits(model.dtype)}"
    )
    return Check("rounding", site, noises.max() / rounding.MAX_NOISE, message)
