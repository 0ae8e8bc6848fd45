"""Metropolis jumps between separate modes.

The modes form a mixture. Each move first draws the component that the point belongs to, with the
probabilities known as responsibilities. A jump carries the point to the same whitened position in
another component. Its Metropolis test gives each mode its true mass, whatever the mixture's weights
are. The steps that follow use that mode's preconditioner.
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

#: Responsibilities come from Student's t with these degrees of freedom. Gaussian ones change so
#: abruptly that ordinary steps could not cross between modes, even if new data had joined them.
_TAILS = 4


class Jump(NamedTuple):
    #: The coordinates of the mode that the chain is in afterwards.
    frame: Frame
    mode: Array
    took_gradient: Array


def _choice(chances: Array, uniform: Array) -> Array:
    return jnp.sum(jnp.cumsum(chances)[:-1] < uniform)


class Modes(NamedTuple):
    """A mixture with one component for each mode. Arrays have a leading axis of modes."""

    centres: AnyArray
    #: Each mode's L, its inverse, and its log determinant.
    roots: AnyArray
    inverses: AnyArray
    log_dets: AnyArray
    #: The estimated shares of the mass. They sum to 1.
    shares: AnyArray

    def whitened(self, x: AnyArray) -> AnyArray:
        """Return x in the whitened coordinates of each mode."""
        return (self.inverses @ (x[..., None, :] - self.centres)[..., None])[..., 0]

    def log_responsibilities(self, x: AnyArray) -> AnyArray:
        xp = namespace(x)
        squares = (self.whitened(x) ** 2).sum(-1)
        logs = xp.log(self.proposal) - self.log_dets
        logs = logs - (_TAILS + x.shape[-1]) / 2 * xp.log1p(squares / _TAILS)
        logs -= logs.max(-1, keepdims=True)
        return logs - xp.log(xp.exp(logs).sum(-1, keepdims=True))

    @property
    def proposal(self) -> AnyArray:
        """The chance of proposing each mode: half by mass, and half evenly in case the masses are
        off.
        """
        return (self.shares + 1 / self.shares.size) / 2

    def log_ratio(self, old: AnyArray, new: AnyArray, rise: AnyArray) -> AnyArray:
        """Return a jump's log acceptance ratio.

        ``rise`` is the change in f - log responsibility.
        """
        logs = self.log_dets - namespace(self.shares).log(self.proposal)
        return logs[new] - logs[old] - rise

    def jump(self, frame: Frame, wanted: Array, uniforms: Array) -> Jump:
        """Draw the point's mode, and if ``wanted``, try to jump to another."""
        start = frame.origin.point
        for_old, for_new, test = uniforms
        before = self.log_responsibilities(start.x)
        old = _choice(jnp.exp(before), for_old)
        new = _choice(self.proposal, for_new)
        x = self.centres[new] + self.roots[new] @ self.whitened(start.x)[old]
        tried = wanted & (new != old)
        end = when(tried, lambda _: frame.target(x), start)
        rise = end.energy - self.log_responsibilities(x)[new] - (start.energy - before[old])
        accepted = tried & is_finite(end) & (jnp.log(test) < self.log_ratio(old, new, rise))
        point, mode = select(accepted, (end, new), (start, old))
        frame = Frame.at(frame.target, Dense(self.roots[mode]), frame.curvature, point)
        return Jump(frame=frame, mode=mode, took_gradient=tried)

    def confined(self, jump: Jump, move: Move, uniform: Array) -> Move:
        """Accept or reject a move again, for the change in its mode's responsibility."""
        origin = jump.frame.origin
        logs = jax.vmap(self.log_responsibilities)(jnp.stack([origin.point.x, move.end.point.x]))
        chance = jnp.exp(jnp.fmin(logs[1, jump.mode] - logs[0, jump.mode], 0))
        end = select(uniform <= chance, move.end, origin)
        return move._replace(
            end=end,
            hamiltonian=move.hamiltonian + end.point.energy - move.end.point.energy,
            accept_prob=chance * move.accept_prob,
            num_grads=move.num_grads + jump.took_gradient,
        )
