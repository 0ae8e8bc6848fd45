"""L from a sparse factor of the Hessian, stretched along a few directions for low-rank terms."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import FLATTEST, Fit, Imposed
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.geometry.sparsity.decoupling import decoupled
from numpyro_ila.geometry.sparsity.factor import Factor, Layout, factorise
from numpyro_ila.geometry.window import Window, log_scales
from numpyro_ila.jax_tools.host import on_host
from numpyro_ila.target import Point, Target

#: The directions to keep if the target has low-rank terms.
RANK = 8
_NUM_PROBES = 32
#: Without the Hessian's support, a dense row's scale is at most this many conditional sds. Nor
#: does one window change the size of the differences by more than this factor.
_MAX_WIDENING = 20


def _substitute(y: Array, targets: Array, sources: Array, values: Array, reverse: bool) -> Array:
    """A triangular solve, one entry at a time. XLA compiles the loop to a few ns an entry."""

    def eliminate(y: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, None]:
        into, source, value = entry
        read = partial(jax.lax.dynamic_index_in_dim, y, allow_negative_indices=False)
        new = read(into) - value * read(source)
        return jax.lax.dynamic_update_index_in_dim(
            y, new, into, 0, allow_negative_indices=False
        ), None

    return jax.lax.scan(eliminate, y, (targets, sources, values), reverse=reverse)[0]


# Batched, each entry would be a scatter and take a thousand times as long.
_forward = sequential_vmap(lambda y, at, values: _substitute(y, at[0], at[1], values, False))
_backward = sequential_vmap(lambda y, at, values: _substitute(y, at[1], at[0], values, True))


_FACTORISE = {flag: on_host(partial(factorise, partial=flag)) for flag in (False, True)}


class Sparse(NamedTuple):
    """L = M⁻ᵀ diag(scale) S, where M is unit triangular and S has a unit diagonal scale."""

    layout: Layout
    #: The fields of a :class:`Factor`.
    multipliers: Array
    border: Array
    scale: Array
    stretches: LowRank
    #: Each coordinate's sd given all others. It sets the size of the differences.
    conditional: Array

    @classmethod
    def identity(cls, layout: Layout, directions: Array, like: Array) -> "Sparse":
        """``directions`` has an entry for each direction to keep."""
        ones, zeros = jnp.ones_like(like), jnp.zeros(layout.filled.shape[1], like.dtype)
        border = jnp.zeros((layout.border.size, like.size), like.dtype)
        return cls(layout, zeros, border, ones, LowRank.diagonal(ones, len(directions)), ones)

    def _push_factor(self, u: Array) -> Array:
        y = self.scale * u
        y += y[self.layout.border] @ self.border
        return _backward(y, self.layout.filled, self.multipliers)

    def _pull_factor(self, grad: Array) -> Array:
        y = _forward(grad, self.layout.filled, self.multipliers)
        return self.scale * jnp.asarray(y).at[self.layout.border].add(self.border @ y)

    def push(self, u: Array) -> Array:
        return self._push_factor(self.stretches.push(u))

    def pull(self, grad: Array) -> Array:
        return self.stretches.pull(self._pull_factor(grad))

    def variances(self, weights: Array) -> Array:
        """An estimate from random probes, plus three standard errors. Warm-up lengthens its
        trajectories for whichever coordinate seems widest, so none may be underrated."""

        def add(i: Array, sums: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(0), i)
            ratio = self.push(jax.random.rademacher(key, weights.shape, weights.dtype)) / self.scale
            return sums + jnp.stack([ratio**2, ratio**4]) / _NUM_PROBES

        mean, square = jax.lax.fori_loop(
            0, _NUM_PROBES, add, jnp.zeros((2, weights.size), weights.dtype)
        )
        error = jnp.sqrt(jnp.maximum(square - mean**2, 0) / _NUM_PROBES)
        return weights * self.scale**2 * (mean + 3 * error)

    def log_det(self) -> Array:
        return jnp.sum(jnp.log(self.scale)) + self.stretches.log_det()

    def widened(self, factors: Array) -> "Sparse":
        return self._replace(scale=self.scale * factors)

    @property
    def _has_low_rank_terms(self) -> bool:
        return self.stretches.stretch.shape[-1] > 0

    def _entries(self, target: Target, x: Array, width: Array | float) -> Array:
        """The measured entries of the sparse part of H(x)."""
        layout, offset = self.layout, width * self.conditional
        sparse_part = decoupled(target, x) if self._has_low_rank_terms else target
        # Dividing by the offsets as rounded keeps the digits that a smooth field's factor needs.
        ends = jnp.stack([x + offset, x - offset])

        def probe(colour: Array) -> Array:
            moved = jnp.where(layout.colours == colour, ends, x)
            grads = jax.lax.map(lambda y: sparse_part(y).grad, moved)
            return grads[0] - grads[1]

        rows, columns = layout.measured
        changes = jax.lax.map(probe, layout.palette)[layout.colours[columns], rows]
        entries = changes / (ends[0] - ends[1])[columns]
        # As for any Hessian, an overflow means that the coordinate is far too long.
        shorter = jnp.where(rows == columns, -1e4 / self.conditional[rows] ** 2, 0)
        return jnp.where(jnp.isfinite(entries), entries, shorter)

    def _factorised(self, entries: Array) -> tuple["Sparse", Array]:
        shapes = Factor(self.multipliers, self.border, self.scale), jax.ShapeDtypeStruct((), bool)
        factor, positive = _FACTORISE[self._has_low_rank_terms](shapes, self.layout, entries)
        diagonal = jnp.maximum(jnp.abs(entries[: self.scale.size]), FLATTEST / self.conditional**2)
        return self._replace(**factor._asdict(), conditional=diagonal**-0.5), positive

    def _stretched(self, target: Target, x: Array, key: Array) -> "Sparse":
        """Find the directions from the low-rank terms alone, taking the rest as whitened."""
        if not self._has_low_rank_terms:
            return self
        sparse_part, rows = decoupled(target, x), ~self.layout.dense

        def whitened(u: Array) -> Point:
            y = x + rows * self._push_factor(u)
            return Point(
                u, u[0], u + self._pull_factor(rows * (target(y).grad - sparse_part(y).grad))
            )

        found = self.stretches.renew_directions(whitened, jnp.zeros_like(x), key, 0.01)[0]
        return self._replace(stretches=found)

    def whiten(self, target: Target, x: Array, width: Array, key: Array) -> Fit:
        new, positive = self._factorised(self._entries(target, x, width))
        change = 2 * jnp.max(jnp.abs(jnp.log(new.scale / self.scale)))
        return Fit(new._stretched(target, x, key), self.whitening_cost, change, positive)

    def spectrum(self, target: Target, x: Array, key: Array) -> tuple[np.ndarray, int]:
        return np.ones(1, x.dtype), 0

    def under(self, root: Array, target: Target, x: Array, key: Array) -> Imposed:
        return LowRank.diagonal(self.conditional).under(root, target, x, key)

    def products(self, centred: Array) -> Array:
        return centred**2

    def squares(self, sums: Array) -> Array:
        return sums

    def curvatures(self, target: Target, x: Array) -> tuple[Array, int]:
        """Differences of a whole sd also see the curvature of kinks."""
        rows, columns = self.layout.measured
        entries = self._entries(target, x, 1)
        # A difference that ran up an exponential must not outweigh the rest of its window.
        limit = _MAX_WIDENING**2 / (self.conditional[rows] * self.conditional[columns])
        wild = jnp.abs(entries) > limit
        return jnp.where(wild, jnp.where(rows == columns, limit, 0), entries), self._probing_cost

    def refit(self, window: Window, extremes: Array, target: Target, x: Array, key: Array) -> Fit:
        """Factorise the window's mean Hessian. A dense row's pivot is a small difference of large
        and noisy sums, so its scale comes from the draws."""
        mean = window.curvatures / jnp.maximum(window.num_curvatures, 1)
        new, positive = self._factorised(mean)
        drawn = self.scale * jnp.exp(log_scales(window.moments.at[1].add(window.unseen)))
        # In a straight tail the gradient hardly varies, and the spread is the better guide.
        drawn = jnp.minimum(drawn, 2 * self.scale * jnp.sqrt(window.moments[0] / window.length))
        # A marginal sd is at least the conditional one, and a drifting chain overrates it.
        widest = jnp.maximum(_MAX_WIDENING * new.conditional, jnp.where(positive, new.scale, 0))
        drawn = jnp.clip(drawn, jnp.minimum(new.conditional, self.scale), widest)
        scale = jnp.where(self.layout.dense, drawn, new.scale)
        conditional = jnp.minimum(new.conditional, _MAX_WIDENING * self.conditional)
        new = new._replace(scale=scale, conditional=jnp.minimum(conditional, scale * _MAX_WIDENING))
        return Fit(new._stretched(target, x, key), self._stretching_cost, extremes=extremes)

    @property
    def _probing_cost(self) -> int:
        return curvature.GRADS_PER_PRODUCT * self.layout.palette.shape[-1]

    @property
    def _stretching_cost(self) -> int:
        return 2 * self.stretches.lanczos_cost if self._has_low_rank_terms else 0

    @property
    def num_curvatures(self) -> int:
        return self.layout.measured.shape[-1]

    @property
    def whitening_cost(self) -> int:
        return self._probing_cost + self._stretching_cost

    @property
    def limitation(self) -> str:
        return ""
