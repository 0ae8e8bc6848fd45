"""Read from a finished run what annealing needs: its Gaussian, and its draws in the same terms."""

import numpy as np
from numpy.random import Generator

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.marginal.annealing import Bridge, Component, Paths
from numpyro_ila.run import Run
from numpyro_ila.search.descent import is_finite
from numpyro_ila.transforms.target import HostTarget

#: There are up to so many paths each way, and fewer if they would hold over the second number.
_MAX_PATHS, _MAX_NUMBERS, _LEAST_PATHS = 1000, 10**7, 200
#: This share of the chosen draws only place the Gaussian, since it must not depend on the rest.
_FOR_THE_CENTRE = 0.2
_MAX_STEP = 0.5


def _chosen_draws(run: Run, chains: Chains, fitter: Fitter) -> np.ndarray:
    """Pick evenly spaced draws of each chain, as flat unconstrained positions."""
    bound = fitter.bound
    if missing := run.missing_sites(bound):
        raise ValueError(f"The run kept no draws of '{missing[0]}'. Run it again, with all sites.")
    num_paths = np.clip(_MAX_NUMBERS // bound.flat.size, _LEAST_PATHS, _MAX_PATHS)
    count = int(num_paths / (1 - _FOR_THE_CENTRE) / run.num_chains + 1)
    draws = run.spaced_positions(bound, max(count, 2)).astype(float)
    last, ends = draws[:, -1], chains.positions
    if run.is_postprocessed and not (last.shape == ends.shape and np.allclose(last, ends, 0, 0.01)):
        raise ValueError(
            "This MCMC's postprocess_fn has changed its draws, so they cannot be traced back to "
            "the density. Run it again without postprocess_fn."
        )
    return draws


def _valid(x: np.ndarray) -> np.ndarray:
    """Replace each draw that rounding has put on a bound by the last valid one before it."""
    is_valid = np.isfinite(x).all(1)
    sources = np.maximum.accumulate(np.where(is_valid, np.arange(len(x)), is_valid.argmax()))
    return x[sources]


def bridge_for(run: Run, chains: Chains, fitter: Fitter, rng: Generator) -> tuple[Bridge, Paths]:
    """Return the bridge, and draws of the posterior on it. Those of each chain are in order."""
    chain = chains.chain(0)
    fitted, target = chain.fitted, chains.target(HostTarget(fitter.evaluator), 0)
    draws = _chosen_draws(run, chains, fitter)
    x = _valid(target.from_model(np.concatenate(draws))).reshape(draws.shape)
    early, late = (
        np.concatenate(part) for part in np.split(x, [max(int(_FOR_THE_CENTRE * len(x[0])), 1)], 1)
    )

    if fitted.modes is None:
        whitening = fitted.preconditioner.widened(fitted.curvature**-0.5)
        points = target(early)
        # For a Gaussian, each draw minus its Newton step is the mean itself. Elsewhere the plain
        # mean may be less noisy, so each coordinate takes the best blend of the two.
        steps = np.where(is_finite(points)[:, None], whitening.push(whitening.pull(points.grad)), 0)
        blend = np.sum((early - early.mean(0)) * steps, 0) / (len(early) * steps.var(0) + 1e-300)
        components = [Component(np.mean(early - blend.clip(0, 1) * steps, 0), whitening, 1.0)]
    else:
        modes = fitted.modes
        weights = modes.proposal / modes.proposal.sum()
        components = list(map(Component, modes.centres, map(Dense, modes.roots), weights))
    step_size = min(chain.step_size * fitted.curvature.max(), _MAX_STEP)
    bridge = Bridge(target=target, components=components, modes=fitted.modes, step_size=step_size)
    return bridge, bridge.whitened(late, rng)
