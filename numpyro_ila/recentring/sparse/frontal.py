"""Eliminates the variables of a sparse quadratic one by one, by the frontal method. Pure JAX.

The front W is a small dense matrix, whose last slot stands for the constant 1. Eliminating a
variable expresses it as c · v, where v holds the variables left in the front. For a free variable
that is its conditional mean, and for a determined one its rule. With r its row and d its pivot,
either substitution adds h cᵀ + c hᵀ to W, where h = r + d c / 2.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.recentring.blocks import positive_pivot

_at = partial(jax.lax.dynamic_index_in_dim, axis=0, keepdims=False, allow_negative_indices=False)


class Schedule(NamedTuple):
    """For each variable in the order of elimination: its slot, and whether it is free."""

    slots: Array
    is_free: Array


def _substitution(total: Array, row: Array, rule: Array, slot: Array, is_free: Array) -> Array:
    """Return c for one variable, from its ``row`` as given and its ``total`` row in the front."""
    pivot = positive_pivot(_at(total, slot), _at(row, slot))
    return jnp.where(jnp.arange(row.size) == slot, 0, jnp.where(is_free, -total / pivot, rule))


@jax.custom_vjp
def _eliminate(schedule: Schedule, rows: Array, rules: Array) -> Array:
    """Return each variable's row of the front, at its elimination."""

    def step(front: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        row, rule, slot, is_free = inputs
        total = _at(front, slot) + row
        c = _substitution(total, row, rule, slot, is_free)
        h = total + _at(total, slot) / 2 * c
        stays = jnp.arange(row.size) != slot
        return jnp.where(stays[:, None] & stays, front + h[:, None] * c + c[:, None] * h, 0), total

    return jax.lax.scan(step, jnp.zeros(rows.shape[1:] * 2, rows.dtype), (rows, rules, *schedule))[
        1
    ]


def _is_own(schedule: Schedule, like: Array) -> Array:
    return jnp.arange(like.shape[1]) == schedule.slots[:, None]


def _own_entries(schedule: Schedule, rows: Array) -> Array:
    return jnp.sum(jnp.where(_is_own(schedule, rows), rows, 0), axis=1)


def _pivots_and_substitutions(
    schedule: Schedule, rows: Array, rules: Array, totals: Array
) -> tuple[Array, Array]:
    """Compute for all variables at once what the elimination did for each."""
    pivots = positive_pivot(_own_entries(schedule, totals), _own_entries(schedule, rows))
    pivots = jnp.where(schedule.is_free, pivots, 1)
    found = jnp.where(schedule.is_free[:, None], -totals / pivots[:, None], rules)
    return pivots, jnp.where(_is_own(schedule, rows), 0, found)


def _eliminate_forwards(
    schedule: Schedule, rows: Array, rules: Array
) -> tuple[Array, tuple[Schedule, Array, Array]]:
    totals = _eliminate(schedule, rows, rules)
    c = _pivots_and_substitutions(schedule, rows, rules, totals)[1]
    residuals = totals + _own_entries(schedule, totals)[:, None] * c
    return totals, (schedule, c, jnp.where(_is_own(schedule, rows), 0, residuals))


def _eliminate_backwards(
    saved: tuple[Schedule, Array, Array], cotangents: Array
) -> tuple[None, Array, Array]:
    """Carry the cotangent of W, plus its transpose, back through the steps.

    Autodiff would store a whole front for each step, and takes five times as long.
    """
    schedule, substitutions, residuals = saved

    def step(carried: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        cotangent, both, slot = inputs
        is_own = jnp.arange(cotangent.size) == slot
        by_row, by_rule = jnp.sum(both[:, :, None] * carried, axis=1)
        by_row = cotangent + jnp.where(is_own, jnp.sum(both[0] * by_row) / 2, by_row)
        across = by_row * (1 + is_own)
        carried = jnp.where(is_own[:, None], across, jnp.where(is_own, across[:, None], carried))
        return carried, jnp.stack([by_row, by_rule])

    inputs = cotangents, jnp.stack([substitutions, residuals], axis=1), schedule.slots
    zeros = jnp.zeros(cotangents.shape[1:] * 2, cotangents.dtype)
    found = jax.lax.scan(step, zeros, inputs, reverse=True)[1]
    is_used = ~schedule.is_free[:, None] & ~_is_own(schedule, cotangents)
    return None, found[:, 0], jnp.where(is_used, found[:, 1], 0)


_eliminate.defvjp(_eliminate_forwards, _eliminate_backwards)


class Factorisation(NamedTuple):
    """A Gaussian as a chain of conditionals, from the last variable eliminated to the first."""

    schedule: Schedule
    #: Each free variable's conditional precision, and 1 for the others.
    pivots: Array
    substitutions: Array

    @classmethod
    def of(cls, schedule: Schedule, rows: Array, rules: Array) -> "Factorisation":
        """Factorise a quadratic.

        :param rows: each variable's row of the Hessian, over itself and the later variables and
            in their slots. The last slot holds the gradient at zero.
        :param rules: each determined variable as a linear function of the same slots.
        """
        totals = _eliminate(schedule, rows, rules)
        return cls(schedule, *_pivots_and_substitutions(schedule, rows, rules, totals))

    def _means(self, offsets: Array, follows: Array) -> Array:
        """Return c · v for each variable, whose value is its offset, plus that if it follows."""
        size = self.substitutions.shape[1]

        def step(values: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            c, slot, offset, follows = inputs
            mean = jnp.sum(c * values)
            return jnp.where(jnp.arange(size) == slot, offset + follows * mean, values), mean

        one = jnp.zeros(size, offsets.dtype).at[-1].set(1)
        inputs = self.substitutions, self.schedule.slots, offsets, follows.astype(offsets.dtype)
        return jax.lax.scan(step, one, inputs, reverse=True)[1]

    def forward(self, x: Array) -> Array:
        """Return all variables, from standard normal x. It is zero at the determined ones."""
        noise = x * jax.lax.rsqrt(self.pivots)
        return noise + self._means(noise, jnp.ones_like(x))

    def inverse(self, u: Array) -> Array:
        """Return x at the free variables, from their values. u is zero at the others."""
        return (u - self._means(u, ~self.schedule.is_free)) * jnp.sqrt(self.pivots)

    def log_det(self) -> Array:
        """Return the log Jacobian of :meth:`forward`."""
        return -jnp.sum(jnp.log(self.pivots)) / 2
