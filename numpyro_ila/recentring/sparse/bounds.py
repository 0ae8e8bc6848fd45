"""Coordinates v in which bounded effects are linear, except in a thin layer at their bounds.

A model samples an effect in (0, 1) by its logit u, and a positive one by its log. A line in u would
fit that link only over a short range. Here the effect is v itself, bent away from each bound by a
softplus of a small ``softness``. So the bounds become soft walls, and the rest stays Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.jax_tools.compilation import run_compiled
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.jax_tools.internals import eval_context
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.recentring.dependence import as_mask, as_set
from numpyro_ila.recentring.sparse.links import find_links
from numpyro_ila.recentring.terms import Terms

#: The values of u at which a link is compared with the logistic and the exponential function.
_TRIED = np.array([-1.5, 0, 0.7, 2])


def _log_softplus(t: Array) -> Array:
    return jnp.where(t < -15, t, jnp.log(jax.nn.softplus(jnp.maximum(t, -15))))


def _log_share(v: Array, softness: Array) -> Array:
    """Return the log of the effect in (0, 1)."""
    low, high = _log_softplus(v / softness), _log_softplus((v - 1) / softness)
    return jnp.log(softness) + low + jnp.log(-jnp.expm1(high - low))


def _logit(v: Array, softness: Array) -> tuple[Array, Array]:
    """Return u and log du/dv for an effect in (0, 1)."""
    below, above = _log_share(v, softness), _log_share(1 - v, softness)
    walls = jax.nn.softplus(-v / softness) + jax.nn.softplus((v - 1) / softness)
    return below - above, jnp.log(-jnp.expm1(-1 / softness)) - walls - below - above


def _log(v: Array, softness: Array) -> tuple[Array, Array]:
    """Return u and log du/dv for a positive effect."""
    u = jnp.log(softness) + _log_softplus(v / softness)
    return u, -jax.nn.softplus(-v / softness) - u


def _as_one_operation(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Hide a function's steps from a graph, so that all its curvature counts as one in v."""
    hidden = jax.custom_jvp(function)
    hidden.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return hidden


@dataclass(frozen=True)
class Bounds:
    """The sets of the coordinates that are logits, and that are logs."""

    logits: int = 0
    logs: int = 0

    def _kinds(self, dim: int) -> list[tuple[np.ndarray, Any]]:
        kinds = (self.logits, _logit), (self.logs, _log)
        return [(as_mask(members, dim), function) for members, function in kinds if members]

    def forward(self, v: Array, softness: Array) -> tuple[Array, Array]:
        """Return the model's flat z, and the log Jacobian."""
        total = jnp.zeros((), v.dtype)
        for mask, function in self._kinds(v.size):
            indices = np.flatnonzero(mask)
            u, logs = function(v[indices], softness[indices])
            v, total = v.at[indices].set(u, unique_indices=True), total + logs.sum()
        return v, total

    def effects(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return each bounded effect's distance from its lower bound, and from its upper one."""
        xp, is_logit = namespace(z), as_mask(self.logits, z.shape[-1])
        lower = xp.exp(xp.where(is_logit, -xp.logaddexp(0, -z), z))
        return lower, xp.where(is_logit, xp.exp(-xp.logaddexp(0, z)), np.inf)

    def inverse(self, z: AnyArray, softness: AnyArray) -> AnyArray:
        """Return v, in NumPy or in JAX."""
        if not self.logits | self.logs:
            return z
        xp, (lower, upper) = namespace(z), self.effects(z)
        logs = [xp.log(-xp.expm1(-xp.maximum(x / softness, 1e-30))) for x in (lower, upper)]
        is_bounded = as_mask(self.logits | self.logs, z.shape[-1])
        return xp.where(is_bounded, lower + softness * (logs[0] - logs[1]), z)

    def softness(self, z: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """Choose a softness of one typical conditional sd of the effects, from the sds of z."""
        lower, upper = self.effects(z)
        sds, found = sds * lower * np.minimum(upper, 1), np.ones(z.size)
        for mask, _ in self._kinds(z.size):
            found[mask] = np.median(sds[mask])
        return found

    def far_from_bounds(self, v: np.ndarray, softness: np.ndarray) -> np.ndarray:
        """Return two points like v, whose bounded effects are where they are linear."""
        inside = np.where(as_mask(self.logs, v.size), np.c_[[20, 40]] * softness, v)
        return np.where(as_mask(self.logits, v.size), np.c_[[0.45, 0.55]], inside)

    def graph_in(self, graph: Graph, inner: int, softness: Array) -> Graph:
        """Return the graph of the potential as a function of v."""
        if not self.logits | self.logs:
            return graph
        terms = Terms(graph, inner)

        def potential(v: Array) -> Array:
            views = sorted(terms.used_views, key=lambda view: -graph.size(view))
            given = dict(zip(views, graph.run(views, {graph.inputs[0]: v}), strict=True))
            total, is_counted = jnp.zeros((), v.dtype), np.zeros(v.size, bool)
            for mask, function in self._kinds(v.size):
                to_u, to_logs = (
                    _as_one_operation(lambda *x, k=k, f=function: f(*x)[k]) for k in range(2)
                )
                for view in (view for view in views if mask[terms.views[view]].all()):
                    indices = terms.views[view]
                    if not is_counted[indices].any():
                        total -= to_logs(given[view], softness[indices]).sum()
                    given[view], is_counted[indices] = to_u(given[view], softness[indices]), True
            return graph.run(graph.outputs, given)[0] + total

        return Graph.of(stage(potential, softness))


def find_bounds(terms: Terms) -> Bounds:
    """Find the effects whose every link is linear in their logistic, or in their exponential."""
    graph, links = terms.graph, find_links(terms)
    if not links:
        return Bounds()

    def values(z: Array) -> list[Array]:
        return [x.ravel()[0] for x in graph.run(list(links), {graph.inputs[0]: z})]

    points = np.outer(_TRIED, np.ones(terms.dim)).astype(graph.avals[graph.inputs[0]].dtype)
    with eval_context():
        found = jax.device_get(run_compiled(stage(jax.vmap(values), points), points))

    def members(function: Callable[[np.ndarray], np.ndarray]) -> int:
        fits = others = 0
        for view, y in zip(links.values(), found, strict=True):
            if abs(np.corrcoef(function(_TRIED), y)[0, 1]) > 1 - 1e-5:
                fits |= as_set(terms.views[view])
            else:
                others |= as_set(terms.views[view])
        return fits & ~others

    return Bounds(logits=members(expit), logs=members(np.exp))
