"""Measure a fit in a new process, so that nothing is compiled or allocated beforehand."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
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
