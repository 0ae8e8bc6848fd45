"""What set-up can already tell of the bias, so that the step compiles only what it runs."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.options import Options
from numpyro_ila.step import jumps
from numpyro_ila.target import Target

#: The target is probed on this many chords through the mode, each of this many panels. They reach
#: this multiple of a Laplace draw, and so cross a jump 1.3 sds out 49 times in 50.
_CHORDS, _PANELS, _REACH = 8, 4, 1.5
PROBING_COST = _CHORDS * (2 * _PANELS + 1)
#: Below the first bend, which a regression on 60 rows has, warm-up kept ĥ on all of 20 random
#: regressions. Above the second, the paper's step puts tail quantiles about 0.2 sd off.
_STRAIGHT, _BENT = 0.6, 1.1


class Shape(NamedTuple):
    has_jump: Array
    #: The sd of what the Laplace approximation misses in the worst coordinate's whitened slope.
    bend: Array

    @property
    def needs_correction(self) -> Array:
        return self.has_jump | (self.bend > _BENT)


def probe(target: Target, mode: Array, preconditioner: Preconditioner, key: Array) -> Shape:
    def chord(noise: Array) -> tuple[Array, Array]:
        offset = preconditioner.push(noise)
        points = jumps.along(target, mode - offset, mode + offset, _PANELS)
        pulled = jax.lax.map(preconditioner.pull, points.grad[:: 2 * _PANELS])
        return jumps.remainders(points, 2 * offset)[0], pulled - jnp.stack([-noise, noise])

    noises = _REACH * jax.random.normal(key, (_CHORDS, mode.size), mode.dtype)
    gaps, surprises = jax.lax.map(chord, noises)
    return Shape(jnp.max(gaps) > jumps.NEGLIGIBLE_JUMP, jnp.max(jnp.std(surprises, axis=(0, 1))))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Verdict:
    """Part of a state's structure, so all chains of a fit must share it."""

    name: Literal["open", "gaussian", "exact"] = "open"

    @classmethod
    def of(cls, options: Options, shape: Shape, adjusted: Array) -> "Verdict":
        """``adjusted`` is the first state's choice. Only for concrete values."""
        if options.adjusted == "auto" and adjusted:
            return cls("exact")
        plain = options.fits_preconditioner and options.theta == 0.5 and not shape.has_jump
        return cls("gaussian" if plain and shape.bend < _STRAIGHT else "open")

    def narrow(self, options: Options) -> Options:
        """The options, with the choices made that this verdict settles."""
        if self.name == "open" or options.adjusted is True:
            return options
        if self.name == "exact":
            return options._replace(adjusted=options.adjusted == "auto")
        one = 1 if options.step_size is None else None
        return options._replace(
            adjusted=False, adapt_preconditioner=False, steps_per_draw=options.steps_per_draw or one
        )
