"""Check whether NaN or an overflow cuts off a part of the posterior.

A trajectory that meets such a point is rejected, so the chain never passes it. That is harmless if
the density has vanished there anyway, or if the model sets it to zero on purpose.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.failures import FLOAT64
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.jax_tools.compilation import run_compiled
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.search.descent import is_finite
from numpyro_ila.tolerances import NEGLIGIBLE_MASS
from numpyro_ila.transforms.target import HostTarget

#: Up to this share of the draws may meet an edge. A tail of more mass is met more often.
_MAX_SHARE = NEGLIGIBLE_MASS / 10
_NUM_BISECTIONS = 30
#: An edge is out of reach if its energy is this far above that of every recent draw.
_OUT_OF_REACH = 8


def _bisect(is_valid: Callable[[float], bool]) -> tuple[float, float]:
    """Narrow down where in [0, 1] a condition stops holding."""
    low, high = 0.0, 1.0
    for _ in range(_NUM_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_valid(middle) else (low, middle)
    return low, high


def _first_failure(
    graph: Graph, inside: np.ndarray, outside: np.ndarray
) -> tuple[str, bool] | None:
    """Find the first operation that is finite at one point and not at the other.

    :return: its name and whether it overflowed, or None if only the gradient fails.
    """
    results = [
        (node.name, value)
        for node in graph.nodes
        for value in node.outputs
        if jnp.issubdtype(getattr(graph.avals[value], "dtype", bool), jnp.floating)
    ]

    def summarise(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        arrays = graph.run([value for _, value in results], {graph.inputs[0]: z})
        failures = [jnp.sum(~jnp.isfinite(x)) for x in arrays]
        sizes = [jnp.max(jnp.abs(x), initial=0, where=jnp.isfinite(x)) for x in arrays]
        return jnp.stack(failures), jnp.stack(sizes)

    program = stage(summarise, inside)
    with jax.debug_nans(False), jax.debug_infs(False):
        (before, sizes), (after, _) = jax.device_get(
            [run_compiled(program, z) for z in (inside, outside)]
        )
    failed = np.flatnonzero(after > before)
    if not failed.size:
        return None
    return results[failed[0]][0], bool(sizes[failed[0]] > np.finfo(inside.dtype).max ** 0.9)


def _cause(graph: Graph, model: HostTarget, inside: np.ndarray, outside: np.ndarray) -> str | None:
    """Explain why the model fails at ``outside``. None if it sets the density to zero there."""
    failure = _first_failure(graph, inside.astype(model.dtype), outside.astype(model.dtype))
    wider = "" if model.dtype == np.float64 else f", or use {FLOAT64}"
    if failure is not None and failure[1]:
        return (
            f"an overflow in {failure[0]}. Compute on the log scale, as logits=, softplus and "
            f"logsumexp do{wider}."
        )
    if model.in_model(outside).energy == np.inf:
        return None
    if failure is None:
        return (
            "a gradient that is NaN, because it overflows or because jnp.where hides a NaN. Make "
            f"both branches of any jnp.where finite{wider}."
        )
    return (
        f"an argument of {failure[0]} that is outside its domain. If that is a bound, put it in "
        "the site's support. If it is rounding, add a small jitter or use more precision."
    )


def cut_off_tail(chains: Chains, model: HostTarget, graph: Callable[[], Graph]) -> list[Check]:
    """Examine the last point at which each chain met a density that was not finite."""
    monitor = chains.state.monitor
    share = monitor.num_edges.sum() / monitor.num_draws.sum()
    for index in np.flatnonzero(monitor.num_edges * (share > _MAX_SHARE)).tolist():
        target = chains.target(model, index)
        draws = target.to_model(monitor.kept[index].astype(float))
        start, end = draws[0], target.to_model(monitor.edge[index].astype(float))
        if not np.isfinite(end).all() or is_finite(model.in_model(end)):
            continue

        def is_valid(z: np.ndarray) -> bool:
            return bool(is_finite(model.in_model(z)))

        shares = _bisect(lambda t: is_valid(start + t * (end - start)))  # noqa: B023
        inside, outside = start + np.c_[list(shares)] * (end - start)
        edge = target(target.from_model(inside)).energy
        if not edge < target(monitor.kept[index].astype(float)).energy.max() + _OUT_OF_REACH:
            continue
        # At the edge itself, a square root is still finite and only its gradient is not.
        cause = _cause(graph(), model, inside, outside + (end - outside) / 1000)
        if cause is not None:
            order = np.arange(start.size) / start.size
            last = _bisect(lambda t: is_valid(np.where(order < t, end, start)))[0]  # noqa: B023
            site = chains.name(min(round(last * start.size), start.size - 1))
            message = (
                f"{share:.1%} of the draws met NaN or an overflow along {site}, where the density "
                f"is still high, so a tail is cut off. The likely cause is {cause}"
            )
            return [Check("nan", site, share / _MAX_SHARE, message)]
    return []
