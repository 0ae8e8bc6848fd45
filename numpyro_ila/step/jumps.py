"""Metropolis jumps between separate modes.

A point belongs to the mode under whose Gaussian it is likeliest. A jump carries it to the same
place in another mode's frame, and its test gives each mode its true mass, whatever the Laplace
approximation said. Steps use their own mode's frame, and may not leave its region.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.jax_tools.control_flow import select, when
from numpyro_ila.step.frame import Frame, Move
from numpyro_ila.target import is_finite


class Modes(NamedTuple):
    centres: AnyArray
    #: Each mode's L, its inverse, and its log determinant.
    roots: AnyArray
    inverses: AnyArray
    log_dets: AnyArray
    #: The Laplace shares. They sum to 1.
    shares: AnyArray

    def whitened(self, x: AnyArray) -> AnyArray:
        """x in the frame of each mode."""
        return (self.inverses @ (x[..., None, :] - self.centres)[..., None])[..., 0]

    def region(self, x: AnyArray) -> AnyArray:
        xp, distances = namespace(x), (self.whitened(x) ** 2).sum(-1)
        return xp.argmax(xp.log(self.shares) - self.log_dets - distances / 2, axis=-1)

    @property
    def proposal(self) -> AnyArray:
        """Half by mass, and half evenly, in case the masses are off."""
        return (self.shares + 1 / self.shares.size) / 2

    def log_ratio(self, old: AnyArray, new: AnyArray, rise: AnyArray) -> AnyArray:
        logs = self.log_dets - namespace(self.shares).log(self.proposal)
        return logs[new] - logs[old] - rise

    def jump(self, frame: Frame, wanted: Array, key: Array) -> tuple[Frame, Array]:
        """The frame of the mode that the chain is in afterwards, and whether it took a gradient."""
        point, (choice, test) = frame.origin.point, jax.random.uniform(key, (2,), self.shares.dtype)
        old, new = self.region(point.x), jnp.sum(jnp.cumsum(self.proposal)[:-1] < choice)
        x = self.centres[new] + self.roots[new] @ self.whitened(point.x)[old]
        tried = wanted & (new != old) & (self.region(x) == new)
        end = when(tried, lambda _: frame.target(x), point)
        ratio = self.log_ratio(old, new, end.energy - point.energy)
        point, mode = select(
            tried & is_finite(end) & (jnp.log(test) < ratio), (end, new), (point, old)
        )
        return Frame.at(frame.target, Dense(self.roots[mode]), frame.curvature, point), tried

    def confined(self, frame: Frame, move: Move) -> Move:
        inside = self.region(move.end.point.x) == self.region(frame.origin.point.x)
        return move._replace(
            end=select(inside, move.end, frame.origin), accept_prob=inside * move.accept_prob
        )
