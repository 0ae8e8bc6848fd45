"""Read from a finished run what annealing needs: its Gaussian, and its draws in the same terms."""

from typing import Any

import jax
import numpy as np
from numpy.random import Generator

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.jax_tools.compilation import map_rows
from numpyro_ila.marginal.annealing import Bridge, Component, Paths
from numpyro_ila.model import potential
from numpyro_ila.run import Run
from numpyro_ila.search.descent import is_finite
from numpyro_ila.target import flatten
from numpyro_ila.transforms.target import HostTarget

#: There are up to so many paths each way, and fewer if they would hold over the second number.
_MAX_PATHS, _MAX_NUMBERS, _LEAST_PATHS = 1000, 10**7, 200
#: This share of the chosen draws only place the Gaussian, since it must not depend on the rest.
_FOR_THE_CENTRE = 0.2
_MAX_STEP = 0.5


def _chosen_draws(run: Run, fitter: Fitter) -> np.ndarray:
    """Pick evenly spaced draws of each chain, as flat unconstrained positions."""
    bound, samples = fitter.bound, run.samples
    if bound.sites is not None:
        if missing := [name for name in bound.like if name not in samples]:
            raise ValueError(
                f"The run kept no draws of '{missing[0]}'. Run it again, with all sites."
            )
        samples = {name: samples[name] for name in bound.like}

    def unconstrained(values: Any) -> jax.Array:
        if bound.sites is None:
            return flatten(values)
        return flatten(potential.unconstrain(bound.model, bound.sites, values))

    num_paths = np.clip(_MAX_NUMBERS // bound.flat.size, _LEAST_PATHS, _MAX_PATHS)
    length = len(jax.tree.leaves(samples)[0][0])
    count = int(min(num_paths / (1 - _FOR_THE_CENTRE) / run.num_chains + 1, length))
    picked = np.linspace(0, length - 1, count).astype(int)
    rows = jax.tree.map(lambda x: np.concatenate(np.asarray(x)[:, picked]), samples)
    return map_rows(unconstrained, rows).astype(float).reshape(run.num_chains, count, -1)


def _valid(x: np.ndarray) -> np.ndarray:
    """Replace each draw that rounding has put on a bound by the last valid one before it."""
    is_valid = np.isfinite(x).all(1)
    sources = np.maximum.accumulate(np.where(is_valid, np.arange(len(x)), is_valid.argmax()))
    return x[sources]


def bridge_for(run: Run, chains: Chains, fitter: Fitter, rng: Generator) -> tuple[Bridge, Paths]:
    """Return the bridge, and draws of the posterior on it. Those of each chain are in order."""
    chain = chains.chain(0)
    fitted, target = chain.fitted, chains.target(HostTarget(fitter.evaluator), 0)
    draws = _chosen_draws(run, fitter)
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
