"""Records that both kinds of move share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.target import Point, Target


class Iterate(NamedTuple):
    """A displacement δ, the point x + L δ, and Lᵀ∇f there."""

    delta: Array
    point: Point
    pulled: Array


class Frame(NamedTuple):
    """The target in preconditioned coordinates δ about an origin: the position is x + L δ."""

    target: Target
    preconditioner: Preconditioner
    #: A diagonal estimate of Lᵀ H L.
    curvature: Array
    origin: Iterate

    @classmethod
    def at(
        cls, target: Target, preconditioner: Preconditioner, curvature: Array, point: Point
    ) -> "Frame":
        origin = Iterate(jnp.zeros_like(point.x), point, preconditioner.pull(point.grad))
        return cls(target, preconditioner, curvature, origin)

    def evaluate(self, delta: Array) -> Iterate:
        point = self.target(self.origin.point.x + self.preconditioner.push(delta))
        return Iterate(delta, point, self.preconditioner.pull(point.grad))


class Edge(NamedTuple):
    """Where a trajectory met a density or a gradient that was not finite, if it did."""

    is_met: Array
    #: Whether it met NaN. Otherwise it met a density of zero.
    is_nan: Array
    x: Array

    def updated(self, new: "Edge") -> "Edge":
        x = jnp.where(new.is_met, new.x, self.x)
        return Edge(is_met=self.is_met | new.is_met, is_nan=self.is_nan | new.is_nan, x=x)

    @classmethod
    def none(cls, like: Array) -> "Edge":
        return cls(is_met=jnp.zeros((), bool), is_nan=jnp.zeros((), bool), x=jnp.zeros_like(like))


class Move(NamedTuple):
    """The result of one θ-step, or of one trajectory with its Metropolis test."""

    #: Where the chain now is: the origin, after a failed solve or a rejection.
    end: Iterate
    diverging: Array
    num_grads: Array
    residual: Array
    energy_error: Array
    accept_prob: Array
    #: The potential plus the kinetic energy, at the end.
    hamiltonian: Array
    #: The chance of a rejection that a shorter step would have avoided.
    step_rejection: Array
    #: What the next θ-step must add to make up for this one's inexact solve.
    carry: Array
    edge: Edge

    @classmethod
    def staying(cls, origin: Iterate) -> "Move":
        """Return a move that leaves the chain at ``origin``."""
        zero = jnp.zeros_like(origin.point.energy)
        return cls(
            end=origin,
            diverging=jnp.zeros((), bool),
            num_grads=jnp.zeros((), jnp.int32),
            residual=zero,
            energy_error=zero,
            accept_prob=zero,
            hamiltonian=origin.point.energy,
            step_rejection=zero,
            carry=jnp.zeros_like(origin.delta),
            edge=Edge.none(origin.delta),
        )


def trapezoid_work(start: Iterate, end: Iterate) -> Array:
    return (start.pulled + end.pulled) @ (end.delta - start.delta) / 2


def finite_or_zero(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)
