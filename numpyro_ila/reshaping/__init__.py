"""Two bijections that warm-up fits, for the shapes that scale parameters give a posterior and no
preconditioner can take out. They stand in front of any recentring. Pure mathematics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.reshaping.rescaling import Rescaling
from numpyro_ila.reshaping.warp import Warp
from numpyro_ila.target import Point, Target


class Reshaping(NamedTuple):
    """From u to x, in this order. They move different coordinates."""

    rescaling: Rescaling | None
    warp: Warp | None

    @property
    def parts(self) -> list[Rescaling | Warp]:
        return [part for part in (self.rescaling, self.warp) if part is not None]

    def place(self, u: Array) -> tuple[Array, Array]:
        """x, and the log Jacobian."""
        total = jnp.zeros((), u.dtype)
        for part in self.parts:
            u, log_det = part.place(u)
            total += log_det
        return u, total

    def locate(self, x: Array) -> Array:
        for part in reversed(self.parts):
            x = part.locate(x)
        return x

    def evaluate(self, target: Target, u: Array) -> Point:
        (x, log_det), pull_back = jax.vjp(self.place, u)
        point = target(x)
        (grad,) = pull_back((point.grad, -jnp.ones_like(log_det)))
        return Point(u, point.energy - log_det, grad, point.in_model)
