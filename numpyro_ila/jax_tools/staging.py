"""Pass functions that close over data into ``jax.jit``, without embedding the data.

A model may use its arguments as concrete values, so they cannot simply become arguments of a
compiled function. :func:`stage` traces the closure and lifts out the arrays it captured. The
result is a pytree that compares by what it computes: chains and runs share one compilation,
and a change to the model or its data is never missed.
"""

import itertools
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from numpyro_ila.jax_tools.identity import jaxpr_key
from numpyro_ila.jax_tools.internals import dce_jaxpr, edited, embeds_constants, eval_jaxpr
from numpyro_ila.jax_tools.price import can_be_batched, compile_price, is_pure, price

#: Six copies of data this size take as much memory as JAX itself.
_LARGE_BYTES = 50 * 2**20
#: How many traces to remember.
_KEPT = 16


@dataclass(frozen=True, eq=False)
class _Computation:
    jaxpr: Any
    out_tree: Any

    @cached_property
    def key(self) -> tuple[int, Hashable]:
        key = self.out_tree, jaxpr_key(self.jaxpr)
        return hash(key), key

    @cached_property
    def price(self) -> float:
        return price(self.jaxpr)

    @cached_property
    def compile_price(self) -> float:
        return compile_price(self.jaxpr)

    @cached_property
    def is_pure(self) -> bool:
        return is_pure(self.jaxpr)

    @cached_property
    def can_be_batched(self) -> bool:
        return can_be_batched(self.jaxpr)

    def __hash__(self) -> int:
        return self.key[0]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Computation) and self.key == other.key)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function, whose leaves are the arrays that it closed over.

    Differentiate it before it goes into ``jax.jit``, not inside: see :func:`jaxpr_key`.
    """

    data: list[Any]
    computation: _Computation = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        jaxpr = self.computation.jaxpr
        consts, lifted = self.data[: len(jaxpr.constvars)], self.data[len(jaxpr.constvars) :]
        outputs = eval_jaxpr(jaxpr, consts, *lifted, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.computation.out_tree, outputs)

    def reading(self, variables: list[Any]) -> Callable[..., list[Any]]:
        """A function of the same arguments that returns these variables of the jaxpr."""
        jaxpr = edited(self.computation.jaxpr, outvars=variables)
        return Staged(self.data, _Computation(jaxpr, jax.tree.structure([0] * len(variables))))


def stage(function: Callable[..., Any], *example_args: Any) -> Staged:
    """Trace ``function``, and drop whatever its result does not need."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example_args)
    jaxpr = dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)[0]
    read = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars} | set(map(id, jaxpr.outvars))
    data = {v: x for v, x in zip(jaxpr.constvars, closed.consts, strict=True) if id(v) in read}
    computation = _Computation(jaxpr.replace(constvars=list(data)), jax.tree.structure(shapes))
    return Staged(list(data.values()), computation)


def _shapes(tree: Any) -> tuple[Any, ...]:
    types = map(jax.typeof, jax.tree.leaves(tree))
    return tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)


@lru_cache(_KEPT)
def _stage_shapes(
    function: Callable[..., Any], structure: Any, shapes: tuple[Any, ...], num_lifted: int
) -> tuple[Staged, list[bool]]:
    """Also return which of the first ``num_lifted`` leaves it reads. It takes only those."""
    staged = stage(function, *jax.tree.unflatten(structure, shapes))
    jaxpr = staged.computation.jaxpr
    read = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars} | set(map(id, jaxpr.outvars))
    is_read = [id(variable) in read for variable in jaxpr.invars[:num_lifted]]
    inputs = [*itertools.compress(jaxpr.invars, is_read), *jaxpr.invars[num_lifted:]]
    computation = _Computation(edited(jaxpr, invars=inputs), staged.computation.out_tree)
    return Staged(staged.data, computation), is_read


def stage_over(function: Callable[..., Any], first: Any, *example_args: Any) -> Staged:
    """``function`` with its first argument given, which is a pytree of staged functions.

    The trace is remembered without their data, so chains, the step and the diagnosis share it.
    """
    lifted = jax.tree.leaves(first)
    arguments = first, *example_args
    staged, is_read = _stage_shapes(
        function, jax.tree.structure(arguments), _shapes(arguments), len(lifted)
    )
    return Staged([*staged.data, *itertools.compress(lifted, is_read)], staged.computation)


def dependencies(
    function: Callable[[dict[str, Any]], dict[str, Any]], inputs: dict[str, Any]
) -> dict[str, set[str]]:
    """For each entry of the result, the names of the input arrays that it is computed from."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
    owners = [name for name in sorted(shapes) for _ in jax.tree.leaves(shapes[name])]
    found = {}
    for name in shapes:
        used = dce_jaxpr(closed.jaxpr, [owner == name for owner in owners])[1]
        found[name] = {key for key, is_used in zip(sorted(inputs), used, strict=True) if is_used}
    return found


def warn_if_embedded(function: Callable[..., Any]) -> None:
    """Warn if the program being traced will get large data as constants, which JAX copies."""
    arrays = [x for x in jax.tree.leaves(function) if not isinstance(x, jax.core.Tracer)]
    size = sum(getattr(x, "size", 0) * getattr(x, "dtype", np.dtype(bool)).itemsize for x in arrays)
    if size > _LARGE_BYTES and embeds_constants():
        warnings.warn(
            f"JAX will copy {size / 2**20:,.0f} MiB of data into the compiled step several times. "
            "Pass the data as arguments of the model, and give MCMC jit_model_args=True "
            "and progress_bar=False.",
            stacklevel=2,
        )
