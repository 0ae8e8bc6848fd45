"""Measure a fit in a new process, so that nothing is compiled or allocated beforehand."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import jax

T = TypeVar("T")


class Usage(NamedTuple):
    seconds: float
    #: Of those, lowering and XLA's compilation.
    compile_seconds: float
    peak_mib: float


def in_new_process(function: Callable[..., T], *args: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def in_new_processes(calls: Iterable[tuple[Any, ...]], per_core: bool) -> Iterator[Any]:
    """Results of (function, *args) in order: one call at a time, or one on each core (Linux)."""
    if not per_core:
        yield from (in_new_process(*call) for call in calls)
        return
    free: SimpleQueue[int] = SimpleQueue()
    for core in os.sched_getaffinity(0):
        free.put(core)

    def pinned(call: tuple[Any, ...]) -> Any:
        core = free.get()
        # This pins only the calling thread, and the new process inherits from it.
        os.sched_setaffinity(0, {core})
        try:
            return in_new_process(*call)
        finally:
            free.put(core)

    with ThreadPoolExecutor(free.qsize()) as threads:
        yield from threads.map(pinned, calls)


def peak_mib() -> float:
    if sys.platform == "linux":
        # Unlike ru_maxrss, this does not inherit the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measured(fit: Callable[[], T]) -> tuple[T, Usage]:
    durations = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            durations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    start = time.perf_counter()
    result = jax.block_until_ready(fit())
    return result, Usage(time.perf_counter() - start, sum(durations), peak_mib())
