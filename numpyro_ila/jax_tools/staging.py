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
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from numpyro_ila.jax_tools.cost import can_be_batched, compile_cost, contains, cost, is_pure
from numpyro_ila.jax_tools.identity import jaxpr_key
from numpyro_ila.jax_tools.internals import (
    dce_jaxpr,
    edited,
    embeds_constants,
    eval_jaxpr,
    inputs_of,
)

#: Six copies of data this size take as much memory as JAX itself.
_LARGE_BYTES = 50 * 2**20
#: How many traces, and compilations of a function, to keep. Each compilation holds hundreds of
#: memory mappings, and Linux allows a process 65,530, so a loop over data sets would run out.
CACHE_SIZE = 12
#: Scalars of these sizes stay in the graph, where they show a square and let XLA simplify.
_IN_FORMULAS = (0, 0.5, 1, 2)


@dataclass(frozen=True, eq=False)
class _Computation:
    jaxpr: Any
    out_tree: Any

    @cached_property
    def key(self) -> tuple[int, Hashable]:
        key = self.out_tree, jaxpr_key(self.jaxpr)
        return hash(key), key

    @cached_property
    def cost(self) -> float:
        return cost(self.jaxpr)

    @cached_property
    def compile_cost(self) -> float:
        return compile_cost(self.jaxpr)

    @cached_property
    def is_pure(self) -> bool:
        return is_pure(self.jaxpr)

    @cached_property
    def can_be_batched(self) -> bool:
        return can_be_batched(self.jaxpr)

    @cached_property
    def has_while_loop(self) -> bool:
        return any(contains(eqn, "while") for eqn in self.jaxpr.eqns)

    def __hash__(self) -> int:
        return self.key[0]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Computation) and self.key == other.key)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function, whose leaves are the arrays that it closed over.

    Its jaxpr has no constants. The inputs are ``data``, followed by the function's arguments.
    Differentiate it before it goes into ``jax.jit``, not inside: see :func:`jaxpr_key`.
    """

    data: list[Any]
    computation: _Computation = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        outputs = eval_jaxpr(self.computation.jaxpr, [], *self.data, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.computation.out_tree, outputs)

    def reading(self, variables: list[Any]) -> Callable[..., list[Any]]:
        """Return a function of the same arguments whose results are these jaxpr variables."""
        jaxpr = edited(self.computation.jaxpr, outvars=variables)
        return Staged(self.data, _Computation(jaxpr, jax.tree.structure([0] * len(variables))))

    def without_debug_calls(self) -> "Staged":
        """Drop the operations that have no result, such as ``jax.debug.print``."""
        jaxpr = self.computation.jaxpr
        kept = [eqn for eqn in jaxpr.eqns if eqn.outvars]
        if len(kept) == len(jaxpr.eqns):
            return self
        effects = set().union(*(eqn.effects for eqn in kept))
        jaxpr = edited(jaxpr, eqns=kept, effects=effects)
        return Staged(self.data, _Computation(jaxpr, self.computation.out_tree))


def _without_unread(jaxpr: Any, count: int) -> tuple[Any, list[bool]]:
    """Drop those of the first ``count`` inputs that nothing reads, and say which were kept."""
    inputs = inputs_of(jaxpr)
    read = {id(atom) for eqn in jaxpr.eqns for atom in eqn.invars} | set(map(id, jaxpr.outvars))
    is_read = [id(variable) in read for variable in inputs[:count]]
    kept = [*itertools.compress(inputs, is_read), *inputs[count:]]
    return edited(jaxpr, constvars=[], invars=kept), is_read


def _may_be_data(atom: Any) -> bool:
    """Return whether an operand is a float literal that data could have given, as ``y.max()``."""
    if not isinstance(atom, Literal):
        return False
    aval: Any = atom.aval
    if aval.shape or not jnp.issubdtype(aval.dtype, jnp.floating):
        return False
    return bool(np.isfinite(atom.val)) and abs(float(atom.val)) not in _IN_FORMULAS


def _with_scalars_lifted(staged: Staged) -> Staged:
    """Turn the scalars that may be data into inputs, so that new data give the same graph."""
    jaxpr = staged.computation.jaxpr
    values: dict[Any, np.ndarray] = {}

    def lifted(atom: Any) -> Any:
        if not _may_be_data(atom):
            return atom
        variable = Var(atom.aval)
        values[variable] = np.asarray(atom.val, atom.aval.dtype)
        return variable

    eqns = [eqn.replace(invars=list(map(lifted, eqn.invars))) for eqn in jaxpr.eqns]
    jaxpr = edited(jaxpr, invars=[*values, *jaxpr.invars], eqns=eqns)
    return Staged(
        [*values.values(), *staged.data], _Computation(jaxpr, staged.computation.out_tree)
    )


def _traced(function: Callable[..., Any], *example_args: Any) -> Staged:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example_args)
    jaxpr = edited(closed.jaxpr, constvars=[], invars=inputs_of(closed))
    jaxpr = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    jaxpr, is_read = _without_unread(jaxpr, len(closed.consts))
    data = list(itertools.compress(closed.consts, is_read))
    return Staged(data, _Computation(jaxpr, jax.tree.structure(shapes)))


def stage(function: Callable[..., Any], *example_args: Any) -> Staged:
    """Trace ``function``, and drop whatever its result does not need."""
    return _with_scalars_lifted(_traced(function, *example_args))


def _shapes(tree: Any) -> tuple[Any, ...]:
    types = map(jax.typeof, jax.tree.leaves(tree))
    return tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)


@lru_cache(CACHE_SIZE)
def _stage_shapes(
    function: Callable[..., Any], structure: Any, shapes: tuple[Any, ...], num_lifted: int
) -> tuple[Staged, list[bool]]:
    """Stage by shapes. Of the first ``num_lifted`` leaves, keep and return only those it reads."""
    staged = _traced(function, *jax.tree.unflatten(structure, shapes))
    jaxpr, is_read = _without_unread(staged.computation.jaxpr, len(staged.data) + num_lifted)
    computation = _Computation(jaxpr, staged.computation.out_tree)
    return Staged(staged.data, computation), is_read[len(staged.data) :]


def stage_over(function: Callable[..., Any], first: Any, *example_args: Any) -> Staged:
    """Stage ``function`` with its first argument bound to a pytree of staged functions.

    The trace is cached without their data, so chains, the step and the diagnosis share it.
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
    """Return, for each entry of the result, the names of the inputs that it is computed from."""
    staged = stage(function, inputs).without_debug_calls()
    jaxpr = staged.computation.jaxpr
    shapes = jax.tree.unflatten(staged.computation.out_tree, [0] * len(jaxpr.outvars))
    owners = [name for name in sorted(shapes) for _ in jax.tree.leaves(shapes[name])]
    found = {}
    for name in shapes:
        used = dce_jaxpr(jaxpr, [owner == name for owner in owners])[1][len(staged.data) :]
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
