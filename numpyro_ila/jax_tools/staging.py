"""Pass functions that close over data into ``jax.jit``, without embedding the data.

A model may use its arguments as concrete values, so they cannot simply become arguments of a
compiled function. :func:`stage` traces the closure and lifts out the arrays it captured. The
result is a pytree that compares by what it computes: chains and runs share one compilation,
and a change to the model or its data is never missed.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal


def _content(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    # A view, because newer JAX keeps even a large data set inside the jaxpr.
    return hashlib.blake2b(np.ravel(value).view(np.uint8).data).digest()


def _unprinted(item: Any) -> Iterator[Hashable]:
    """What a jaxpr's text leaves out: embedded arrays and host callbacks."""
    if isinstance(item, tuple | list):
        for part in item:
            yield from _unprinted(part)
    elif hasattr(item, "eqns"):
        yield from map(_content, getattr(item, "consts", ()))
        yield from _unprinted(item.eqns)
    elif isinstance(item, JaxprEqn):
        yield from (_content(v.val) for v in item.invars if isinstance(v, Literal))
        yield item.params.get("callback")
        yield from _unprinted(list(item.params.values()))


@dataclass(frozen=True)
class _Computation:
    fingerprint: Hashable
    out_tree: Any
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function, whose leaves are the arrays that it closed over."""

    data: list[Any]
    computation: _Computation = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.computation.jaxpr, self.data, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.computation.out_tree, outputs)


def stage(function: Callable[..., Any], *example_args: Any) -> Staged:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example_args)
    jaxpr = closed.jaxpr
    fingerprint = (str(jaxpr), *_unprinted(jaxpr.eqns))
    return Staged(list(closed.consts), _Computation(fingerprint, jax.tree.structure(shapes), jaxpr))


@jax.jit
def run_compiled(function: Staged, *args: Any) -> Any:
    return function(*args)
