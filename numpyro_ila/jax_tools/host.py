"""Runs NumPy code that evaluates a model whose data are traced.

NumPy cannot call a traced function, so control is inverted: a compiled loop evaluates what the code
asks for, and passes the answer to it in a callback. The data never leave their devices, and no
callback calls JAX, which could deadlock.
"""

import _thread
import itertools
import signal
import threading
from collections.abc import Callable, Mapping
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from numpyro_ila.jax_tools.arrays import AnyArray, with_precision
from numpyro_ila.jax_tools.evaluator import (
    Connection,
    Evaluator,
    Programs,
    batch_size,
    evaluate_rows,
    no_result,
    vector_sizes,
)
from numpyro_ila.jax_tools.internals import buffer_callback
from numpyro_ila.jax_tools.staging import Staged


class _Question(NamedTuple):
    session: AnyArray
    #: The place of the program to run, and a setting for each.
    program: AnyArray
    settings: list[Any]
    #: The points, padded to the widest program, and how many count. None do at the end.
    points: AnyArray
    count: AnyArray


class _Abandoned(BaseException):
    """Unwinds a session's thread."""


class _Session:
    """A function on a thread of its own, paused whenever it waits for an answer."""

    def __init__(self) -> None:
        self._questions: SimpleQueue[_Question | Exception | None] = SimpleQueue()
        self._answers: SimpleQueue[np.ndarray | None] = SimpleQueue()
        self._is_over = False
        self.was_interrupted = False
        self.result: Any = None

    def start(self, function: Callable[[], Any]) -> None:
        threading.Thread(target=self._run, args=(function,), daemon=True).start()

    def _run(self, function: Callable[[], Any]) -> None:
        try:
            with np.errstate(all="ignore"):
                self.result = function()
            self._questions.put(None)
        except _Abandoned:
            pass
        except Exception as error:
            self._questions.put(error)

    def ask(self, question: _Question) -> np.ndarray:
        self._questions.put(question)
        answer = self._answers.get()
        if answer is None:
            raise _Abandoned
        return answer

    def next_question(self, answer: np.ndarray | None) -> _Question | Exception | None:
        """Pass on an answer, and wait for the next question.

        None means that the function is done.
        """
        if self._is_over:
            return None
        try:
            if answer is not None:
                self._answers.put(answer)
            question = self._questions.get()
        except KeyboardInterrupt:
            self._answers.put(None)
            self.was_interrupted = True
            question = None
        self._is_over = not isinstance(question, _Question)
        return question


def _deferred_interrupt() -> object:
    """Return an object that repeats a Ctrl-C when it is discarded.

    XLA turns whatever a callback raises into an error of its own, so the interrupt must arrive
    after the callback has returned. If no signal handler would raise it, it is raised at once.
    """
    for number in signal.valid_signals():
        if signal.getsignal(number) is signal.default_int_handler:
            # A Python function as ``__del__`` would receive the interrupt itself, and lose it.
            repeat = staticmethod(partial(_thread.interrupt_main, signal.Signals(number)))
            return type("Interrupt", (), {"__del__": repeat})()
    raise KeyboardInterrupt


_SESSIONS: dict[int, _Session] = {}
_NUMBERS = itertools.count(1)


def _callback(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """Call a NumPy function from compiled code.

    On a CPU, ``pure_callback`` copies large arguments on XLA's thread pool while it holds one of
    that pool's threads, which deadlocks on one core. So there the buffers are used in place.
    """
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)
    if jax.default_backend() != "cpu":
        return jax.pure_callback(function, shapes, *args, vmap_method="sequential")

    def in_place(_: Any, results: Any, *args: Any) -> None:
        values = function(*jax.tree.map(np.asarray, args))
        if values is None:
            # The list is discarded only with the frame of JAX's own wrapper.
            results.append(_deferred_interrupt())
            return
        for buffer, value in zip(*map(jax.tree.leaves, (results, values)), strict=True):
            np.asarray(buffer)[...] = value

    return buffer_callback(in_place, [shapes], vmap_method="sequential")(*args)[0]


def _with_shapes_of(declared: Any, setting: Any) -> Any:
    """Pad a setting that lacks some of the declared parts, so that one compilation serves all."""
    if len({jax.tree.structure(setting), jax.tree.structure(declared)}) == 1:
        return setting
    return setting.padded(declared)


def _evaluator(session: _Session, programs: dict[str, Staged], nothing: _Question) -> Evaluator:
    def connect(name: str, setting: Any) -> Connection:
        place = list(programs).index(name)
        settings = list(nothing.settings)
        settings[place] = _with_shapes_of(settings[place], setting)
        vector_size, answer_size = vector_sizes(programs[name])

        def ask(xs: np.ndarray, count: int, last: np.ndarray) -> np.ndarray:
            """Ask for rows that do not depend on the ``last`` result, which set-up never needs."""
            question = nothing._replace(
                program=np.int32(place),
                settings=settings,
                points=np.pad(xs, ((0, 0), (0, nothing.points.shape[1] - vector_size))),
                count=np.int32(count),
            )
            return session.ask(question)[:, :answer_size]

        return Connection(program=programs[name], ask=ask, batch_size=len(nothing.points))

    return Evaluator(connect, nothing.points.dtype)


def run_through_callbacks(
    function: Callable[..., Any],
    programs: Programs,
    settings: Mapping[str, Any],
    dtype: Any,
    like: Any,
    *inputs: Any,
) -> Any:
    """Compute ``function(evaluator, *inputs)`` on the host. Its result has the shapes of ``like``.

    :param settings: each program that the function may ask for, with a setting that has all its
        parts. A setting that lacks some needs a method ``padded``, which is given this one.
    """
    settings = with_precision(dict(settings), dtype)
    staged = {name: programs(name, setting) for name, setting in settings.items()}
    # A callback outlives the trace, so it may hold the programs' costs but not their data.
    bare = {name: Staged([], program.computation) for name, program in staged.items()}
    vector_size, answer_size = np.max(
        [vector_sizes(program) for program in staged.values()], axis=0
    )
    zero = np.zeros((), np.int32)
    nothing = _Question(
        session=zero,
        program=zero,
        settings=list(settings.values()),
        points=np.zeros((batch_size(vector_size), vector_size), dtype),
        count=zero,
    )

    def converse(number: np.ndarray, answer: np.ndarray, inputs: Any) -> _Question:
        if number == 0:
            number = np.asarray(next(_NUMBERS), np.int32)
            session = _SESSIONS[int(number)] = _Session()
            given = jax.tree.map(np.array, inputs)
            session.start(partial(function, _evaluator(session, bare, nothing), *given))
            question = session.next_question(None)
        else:
            question = _SESSIONS[int(number)].next_question(np.array(answer))
        if isinstance(question, Exception):
            del _SESSIONS[int(number)]
            raise question
        return (nothing if question is None else question)._replace(session=number)

    def answer_by(place: int, name: str, question: _Question) -> Array:
        program = staged[name]
        points = question.points[:, : vector_sizes(program)[0]]
        # Batched calls of LAPACK can deadlock, so mapped fits take turns.
        evaluate = sequential_vmap(evaluate_rows)
        found = evaluate(
            program,
            question.settings[place],
            points,
            # Under ``vmap`` every branch runs, and another's request could be an endless move.
            jnp.where(question.program == place, question.count, 0),
            no_result(name, program, dtype),
        )
        return jnp.pad(found, ((0, 0), (0, answer_size - found.shape[1])))

    def exchange(question: _Question) -> _Question:
        branches = [partial(answer_by, *each) for each in enumerate(staged)]
        answer = jax.lax.switch(question.program, branches, question)
        return _callback(converse, nothing, question.session, answer, inputs)

    def result(number: np.ndarray) -> Any:
        session = _SESSIONS.pop(int(number))
        return None if session.was_interrupted else session.result

    last = jax.lax.while_loop(lambda q: (q.session == 0) | (q.count > 0), exchange, nothing)
    return _callback(result, like, last.session)
