"""Lets NumPy code evaluate a model, by passing batches of points to compiled programs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.arrays import with_precision
from numpyro_ila.jax_tools.compilation import jit_for_setup
from numpyro_ila.jax_tools.internals import eval_context
from numpyro_ila.jax_tools.staging import Staged

#: Given a program's name and an example of its setting, which is a pytree, this stages it as a
#: function from that setting and one vector to another vector. A *chained* program also takes its
#: own last result, before that vector.
Programs = Callable[[str, Any], Staged]
#: Evaluates a program at the first so many rows of a batch, given the result before the first.
Ask = Callable[[np.ndarray, int, np.ndarray], np.ndarray]

#: The programs whose calls count as gradients of the model.
_GRADIENTS = ("evaluate", "decoupled", "parts")
#: The chained program. Its caller counts its gradients.
CHAINED = "move"
#: Optimising a program pays if it is called about this often. Most are called far less.
_CALLS, _FEW_CALLS = {CHAINED: np.inf, "evaluate": 1e5, "decoupled": 1e4}, 1e3
#: One that is not optimised takes this many times as long.
_UNOPTIMISED = 3
#: A call evaluates up to this many points, and fewer if they would hold over the second number.
_BATCH, _BATCH_NUMBERS = 64, 2**15
#: Data of this many numbers no longer fit in a cache, so a few points read them together.
_LARGE_DATA, _TOGETHER = 10**6, 8
#: What NumPy adds to the cost of a call, and of each number in it.
CALL_COST, NUMBER_COST = 2e5, 30


def batch_size(vector_size: int) -> int:
    return int(np.clip(_BATCH_NUMBERS // vector_size, 2, _BATCH))


def vector_sizes(program: Staged) -> tuple[int, int]:
    """Return the lengths of the vectors that a program takes and returns."""
    jaxpr = program.computation.jaxpr
    return jaxpr.invars[-1].aval.size, jaxpr.outvars[0].aval.size


def no_result(name: str, program: Staged, dtype: Any) -> np.ndarray:
    """Return what stands for a program's last result, before its first call."""
    return np.zeros(vector_sizes(program)[1] if name == CHAINED else 0, dtype)


def evaluate_rows(program: Staged, setting: Any, xs: Array, count: Array, last: Array) -> Array:
    """Evaluate a program at the first ``count`` rows. ``last`` is empty unless it is chained."""

    def one(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        last, found = carry
        result = program(setting, last, xs[row]) if last.size else program(setting, xs[row])
        return result if last.size else last, found.at[row].set(result)

    return jax.lax.fori_loop(
        0, count, one, (last, jnp.zeros((len(xs), vector_sizes(program)[1]), xs.dtype))
    )[1]


def _together(program: Staged, setting: Any, xs: Array) -> Array:
    return jax.vmap(lambda x: program(setting, x))(xs)


_EACH = {optimise: jit_for_setup(optimise=optimise)(evaluate_rows) for optimise in (False, True)}
_ALL = jit_for_setup(optimise=True)(_together)


class Connection(NamedTuple):
    """A program with its setting."""

    program: Staged
    ask: Ask
    batch_size: int
    #: How many times its cost the program takes here.
    slowness: float = 1


class CostMeter:
    """Counts gradients, and adds up the cost of all calls. ``on_change`` may show progress."""

    def __init__(self) -> None:
        self.num_grads = 0
        self.spent = 0.0
        self.on_change: Callable[[], None] = lambda: None

    def add(self, num_grads: int, cost: float) -> None:
        self.num_grads += num_grads
        self.spent += cost
        self.on_change()


@dataclass(frozen=True)
class Query:
    """Evaluates a connection at the rows of an array of any shape, and returns float64."""

    connection: Connection
    dtype: np.dtype
    meter: CostMeter
    name: str

    @property
    def cost(self) -> float:
        return self.connection.program.computation.cost

    def __call__(self, x: np.ndarray, last: np.ndarray | None = None) -> np.ndarray:
        """Evaluate the rows in turn. ``last`` is a chained program's result before the first."""
        program, ask, size, slowness = self.connection
        rows = x.reshape(-1, x.shape[-1])
        found = np.empty((len(rows), vector_sizes(program)[1]))
        if last is None:
            last = no_result(self.name, program, self.dtype)
        for start in range(0, len(rows), size):
            part = rows[start : start + size]
            batch = np.zeros((size, x.shape[-1]), self.dtype)
            batch[: len(part)] = part
            found[start : start + size] = ask(batch, len(part), last.astype(self.dtype))[
                : len(part)
            ]
            if self.name == CHAINED:
                last = found[start + len(part) - 1]
            else:
                cost = CALL_COST + len(part) * slowness * self.cost + NUMBER_COST * part.size
                self.meter.add((self.name in _GRADIENTS) * len(part), cost)
        return found.reshape(*x.shape[:-1], -1)


class Evaluator:
    """Compiles a model's programs on demand, and meters their use."""

    def __init__(self, connect: Callable[[str, Any], Connection], dtype: Any) -> None:
        self._connect = connect
        self.dtype = np.dtype(dtype)
        self.meter = CostMeter()

    def query(self, name: str, setting: Any) -> Query:
        return Query(
            connection=self._connect(name, with_precision(setting, self.dtype)),
            dtype=self.dtype,
            meter=self.meter,
            name=name,
        )


def direct_evaluator(programs: Programs, dtype: Any) -> Evaluator:
    """Make an evaluator for concrete data. It also works inside a trace, as for parallel chains."""
    on_device: dict[int, tuple[Any, Array]] = {}

    def loaded(array: Any) -> Array:
        """Programs share one copy of the data. The original is kept, so that its id stays taken."""
        if id(array) not in on_device:
            on_device[id(array)] = array, jax.device_put(array)
        return on_device[id(array)][1]

    def connect(name: str, setting: Any) -> Connection:
        with eval_context():
            program = jax.tree.map(loaded, programs(name, setting))
            setting = jax.device_put(setting)
        computation = program.computation
        optimise = _CALLS.get(name, _FEW_CALLS) * computation.cost > computation.compile_cost
        is_large = any(leaf.size >= _LARGE_DATA for leaf in program.data)
        size = batch_size(max(vector_sizes(program)))
        in_groups = (
            is_large and name != CHAINED and computation.can_be_batched and size >= _TOGETHER
        )
        if in_groups:
            size -= size % _TOGETHER
        example = np.zeros((size, vector_sizes(program)[0]), dtype)
        with eval_context():
            each = _EACH[optimise].bound(
                program, setting, example, np.int32(0), no_result(name, program, dtype)
            )

        def ask(xs: np.ndarray, count: int, last: np.ndarray) -> np.ndarray:
            # Set-up tries extreme points on purpose, and their NaNs are not the user's to debug.
            with eval_context(), jax.debug_nans(False), jax.debug_infs(False):
                if in_groups and count >= _TOGETHER:
                    groups = np.split(xs, size // _TOGETHER)[: -(-count // _TOGETHER)]
                    return np.concatenate([_ALL(program, setting, group) for group in groups])
                return np.asarray(each(setting, xs, np.int32(count), last))

        slowness = 1 if optimise else _UNOPTIMISED
        return Connection(program=program, ask=ask, batch_size=size, slowness=slowness)

    return Evaluator(connect, dtype)
