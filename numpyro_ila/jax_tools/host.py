"""Run NumPy code that needs a model's gradient, whether or not that model's data are traced.

Set-up is ordinary NumPy, so it compiles nothing but the gradient. It gets that from an
:class:`Oracle`. With concrete data the oracle calls compiled code. With traced data the roles
turn round: a compiled loop evaluates what set-up asks for, and hands it over in a callback. So
the data never leave their devices, and no callback calls JAX, which could wait for ever.
"""

import itertools
import threading
from collections.abc import Callable, Mapping
from functools import cache, partial
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.compilation import jit_briefly
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.jax_tools.internals import buffer_callback, eval_context
from numpyro_ila.jax_tools.staging import Staged

#: Functions from (setting, x) to a number and a vector, each traced when it is first needed.
#: The setting has one entry more than x.
Programs = Mapping[str, Callable[[], Staged]]
Answer = tuple[np.ndarray, np.ndarray]

#: A call evaluates up to this many points, and fewer if they would hold over the second number.
_BATCH, _BATCH_NUMBERS = 32, 2**17
#: Data of this many numbers no longer fit in a cache, so a few points read them together.
_LARGE_DATA, _TOGETHER = 10**6, 8


def _batch_size(dim: int) -> int:
    return int(np.clip(_BATCH_NUMBERS // dim, 2, _BATCH))


def _each(program: Staged, setting: Array, xs: Array, count: Array) -> tuple[Array, Array]:
    def one(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        value, vector = program(setting, xs[i])
        return found[0].at[i].set(value), found[1].at[i].set(vector)

    return jax.lax.fori_loop(0, count, one, (xs[:, 0], xs))


def _together(program: Staged, setting: Array, xs: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda x: program(setting, x))(xs)


_EACH, _ALL = jit_briefly(optimise=True)(_each), jit_briefly(optimise=True)(_together)


class Oracle:
    """Evaluates programs at the rows of a NumPy array, in float64, and counts the gradients."""

    def __init__(self, ask: Callable[..., Answer], dtype: Any, tick: Callable[[int], Any]) -> None:
        self.ask, self.dtype, self.tick, self.num_grads = ask, np.dtype(dtype), tick, 0

    def __call__(self, name: str, setting: np.ndarray, x: np.ndarray, grads: int = 1) -> Answer:
        rows, size = x.reshape(-1, x.shape[-1]), _batch_size(x.shape[-1])
        values, vectors, setting = np.empty(len(rows)), np.empty(rows.shape), self.cast(setting)
        for start in range(0, len(rows), size):
            part, xs = slice(start, start + size), np.zeros((size, x.shape[-1]), self.dtype)
            count = len(rows[part])
            xs[:count] = rows[part]
            values[part], vectors[part] = (y[:count] for y in self.ask(name, setting, xs, count))
            self.num_grads += grads * count
            self.tick(grads * count)
        return values.reshape(x.shape[:-1]), vectors.reshape(x.shape)

    def cast(self, x: np.ndarray) -> np.ndarray:
        return x.astype(self.dtype, copy=False)


def direct_oracle(programs: Programs, dtype: Any, tick: Callable[[int], Any] = int) -> Oracle:
    """For concrete data. It works inside a trace too, as under ``chain_method="parallel"``."""

    @cache
    def loaded(name: str) -> tuple[Staged, bool]:
        program = jax.device_put(programs[name]())
        large = any(leaf.size >= _LARGE_DATA for leaf in jax.tree.leaves(program))
        return program, large and not program.computation.calls_host

    bound: dict[Any, Callable[..., Any]] = {}

    def call(function: Any, name: str, *args: Any) -> Answer:
        if (function, name) not in bound:
            bound[function, name] = function.bound(loaded(name)[0], *args)
        values, vectors = bound[function, name](*args)
        return np.asarray(values), np.asarray(vectors)

    def ask(name: str, setting: np.ndarray, xs: np.ndarray, count: int) -> Answer:
        # Set-up tries wild points on purpose, and their NaNs are not the user's to debug.
        with eval_context(), jax.debug_nans(False), jax.debug_infs(False):
            if not (loaded(name)[1] and count >= _TOGETHER and len(xs) % _TOGETHER == 0):
                return call(_EACH, name, setting, xs, np.int32(count))
            groups = xs.reshape(-1, _TOGETHER, xs.shape[1])[: -(-count // _TOGETHER)]
            values, vectors = zip(*(call(_ALL, name, setting, g) for g in groups), strict=True)
            return np.concatenate(values), np.concatenate(vectors)

    return Oracle(ask, dtype, tick)


class _Session:
    """A function on a thread of its own, paused whenever it waits for an answer."""

    def __init__(self, function: Callable[[Oracle], Any], dtype: Any) -> None:
        self.questions: SimpleQueue[Any] = SimpleQueue()
        self.answers: SimpleQueue[Answer] = SimpleQueue()
        self.result: Any = None
        self.finished = False
        threading.Thread(target=self._run, args=(function, dtype), daemon=True).start()

    def _run(self, function: Callable[[Oracle], Any], dtype: Any) -> None:
        def ask(*question: Any) -> Answer:
            self.questions.put(question)
            return self.answers.get()

        try:
            self.result = function(Oracle(ask, dtype, int))
            self.questions.put(None)
        except Exception as error:
            self.questions.put(error)

    def next_question(self) -> Any:
        question = None if self.finished else self.questions.get()
        self.finished = not isinstance(question, tuple)
        return question


_SESSIONS: dict[int, _Session] = {}
_NUMBERS = itertools.count(1)


def _callback(function: Callable[..., Any], shapes: Any, *args: Any) -> Any:
    """On a CPU, ``pure_callback`` copies large arguments on XLA's thread pool while it holds one
    of that pool's threads. With one core, or a parallel chain on each, it waits for ever."""
    if jax.default_backend() != "cpu":
        return jax.pure_callback(function, shapes, *args, vmap_method="sequential")

    def in_place(_: Any, results: Any, *args: Any) -> None:
        values = function(*jax.tree.map(np.asarray, args))
        for buffer, value in zip(*map(jax.tree.leaves, (results, values)), strict=True):
            np.asarray(buffer)[...] = value

    return buffer_callback(in_place, shapes, vmap_method="sequential")(*args)


def _through_callbacks(
    function: Callable[..., Any], programs: Programs, like: Any, shapes: Any, *inputs: Any
) -> Any:
    names, dtype, zero = list(programs), like.dtype, np.zeros((), np.int32)
    xs = np.zeros((_batch_size(like.size), like.size), dtype)
    # The session's number, the program's, the setting, the points, and how many of them count.
    nothing = zero, zero, np.zeros(like.size + 1, dtype), xs, zero

    def converse(number: Any, answer: Answer, inputs: Any) -> Any:
        if number == 0:
            number, given = np.int32(next(_NUMBERS)), jax.tree.map(np.array, inputs)
            _SESSIONS[int(number)] = _Session(lambda oracle: function(oracle, *given), dtype)
        else:
            _SESSIONS[int(number)].answers.put((np.array(answer[0]), np.array(answer[1])))
        question = _SESSIONS[int(number)].next_question()
        if isinstance(question, Exception):
            del _SESSIONS[int(number)]
            raise question
        if question is None:
            return number, *nothing[1:]
        return number, np.int32(names.index(question[0])), *question[1:3], np.int32(question[3])

    def exchange(question: Any) -> Any:
        number, which, *points = question
        answer = jax.lax.switch(which, [partial(_each, programs[n]()) for n in names], *points)
        return _callback(converse, _shapes(nothing), number, answer, inputs)

    last = jax.lax.while_loop(lambda q: (q[0] == 0) | (q[-1] > 0), exchange, nothing)
    return _callback(lambda number: _SESSIONS.pop(int(number)).result, _shapes(shapes), last[0])


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def run_on_host(
    function: Callable[..., Any], programs: Programs, like: Any, shapes: Callable[[], Any],
    *inputs: Any, tick: Callable[[int], Any] = int,
) -> Any:  # fmt: skip
    """``function(oracle, *inputs)``, in NumPy. The first program shows whether the data are traced.
    ``like`` has the shape and type of an x. Under a trace, ``shapes()`` gives the result's."""

    def quietly(oracle: Oracle, *inputs: Any) -> Any:
        # Set-up tries wild points on purpose, and looks at what comes back.
        with np.errstate(all="ignore"):
            return function(oracle, *inputs)

    if is_traced((next(iter(programs.values()))(), inputs)):
        return _through_callbacks(quietly, programs, like, shapes(), *inputs)
    return quietly(direct_oracle(programs, like.dtype, tick), *jax.tree.map(np.asarray, inputs))
