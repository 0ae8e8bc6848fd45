"""Anneal between a run's fitted Gaussian and its posterior, as in Neal's annealed importance
sampling.

All is in whitened coordinates u, where the Gaussian is standard. With the *excess* energy
r(u) = -log(posterior / Gaussian), the path at time t has the potential ½ |u|² + t r(u). In NumPy,
on the gradient that set-up has already compiled.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.interface import Density, Preconditioner
from numpyro_ila.step.jumps import Modes
from numpyro_ila.step.trajectory import integrator_step


class Component(NamedTuple):
    """The Gaussian of one mode."""

    centre: np.ndarray
    whitening: Preconditioner
    weight: float


class Paths(NamedTuple):
    """Points with a row each. Every path keeps to the component that it began in."""

    components: np.ndarray
    u: np.ndarray


class Bridge(NamedTuple):
    """A posterior, and a mixture of Gaussians that resembles it."""

    target: Density
    components: list[Component]
    #: With several components, these share each point's density out among them.
    modes: Modes | None
    step_size: float

    def excess(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """Compute r and its gradient. Where either is not finite, r is infinite."""
        excess, grad = np.zeros(len(paths.u)), np.zeros_like(paths.u)
        for number in np.unique(paths.components):
            (centre, whitening, weight), rows = self.components[number], paths.components == number
            u = paths.u[rows]
            point = self.target(centre + whitening.push(u))
            log_gaussian = (
                -(np.vecdot(u, u) + u.shape[1] * np.log(2 * np.pi)) / 2 - whitening.log_det()
            )
            excess[rows] = point.energy + log_gaussian + np.log(weight)
            if self.modes is not None:
                excess[rows] -= self.modes.log_responsibilities(point.x)[:, number]
            grad[rows] = whitening.pull(point.grad) - u
        is_valid = np.isfinite(excess) & np.isfinite(grad).all(1)
        return np.where(is_valid, excess, np.inf), np.where(is_valid[:, None], grad, 0)

    def gaussian_draws(self, count: int, rng: Generator) -> Paths:
        weights = [component.weight for component in self.components]
        u = rng.standard_normal((count, self.components[0].centre.size))
        return Paths(components=rng.choice(len(weights), count, p=weights), u=u)

    def whitened(self, x: np.ndarray, rng: Generator) -> Paths:
        """Assign draws of the posterior to components, and whiten them."""
        numbers = np.zeros(len(x), int)
        if self.modes is not None:
            logs = self.modes.log_responsibilities(x)
            numbers = np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)
        u = np.zeros_like(x)
        for number in np.unique(numbers):
            centre, whitening, _ = self.components[number]
            u[numbers == number] = whitening.solve(x[numbers == number] - centre)
        return Paths(components=numbers, u=u)


def anneal(
    bridge: Bridge, paths: Paths, times: np.ndarray, rng: Generator, on_step: Callable[[int], None]
) -> tuple[Paths, np.ndarray]:
    """Take one Metropolis-adjusted step at each of the ``times``, keeping some of the momentum.

    :param on_step: is told of each batch of gradients.
    :return: the paths' ends, and their log weights: minus the mean of r over the points visited.
    """
    u, momentum = paths.u, rng.standard_normal(paths.u.shape)
    excess, grad = bridge.excess(paths)
    on_step(len(u))
    total = excess.copy()

    def evaluate(t: float, move: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        new_u = u + move
        new_excess, new_grad = bridge.excess(paths._replace(u=new_u))
        return (new_u, new_excess, new_grad), new_u + t * new_grad

    for t in times:
        epsilon = bridge.step_size**0.5 * rng.uniform(0.8, 1.2)
        kept = np.exp(-epsilon)
        momentum = kept * momentum + np.sqrt(1 - kept**2) * rng.standard_normal(u.shape)
        (new_u, new_excess, new_grad), final = integrator_step(
            partial(evaluate, t), momentum, u + t * grad, epsilon, 0.5, 1.0
        )
        squares = np.vecdot(new_u - u, new_u + u) + np.vecdot(final - momentum, final + momentum)
        is_accepted = t * (new_excess - excess) + squares / 2 < rng.exponential(size=len(u))
        excess = np.where(is_accepted, new_excess, excess)
        rows = is_accepted[:, None]
        u, grad = np.where(rows, new_u, u), np.where(rows, new_grad, grad)
        momentum = np.where(rows, final, -momentum)
        total += excess
        on_step(len(u))
    return paths._replace(u=u), -total / (len(times) + 1)
