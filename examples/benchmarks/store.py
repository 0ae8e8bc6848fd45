"""Make each measurement once, in a new process, and keep it. An interrupted run then resumes.

A measurement of ILA is kept only for the source that it was made with.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpyro

import numpyro_ila
from examples.benchmarks.isolation import in_new_processes

Row = dict[str, Any]


class Folders(NamedTuple):
    data: Path
    #: Of reference draws.
    cache: Path


class Setting(NamedTuple):
    folders: Folders
    #: Of the posteriors to fit.
    names: Sequence[str]
    seeds: int
    figures: Path
    #: Of the fits of those posteriors. Times and peers are in the first.
    precisions: Sequence[str]
    peers: Sequence[str]


class Job(NamedTuple):
    function: Callable[..., Row]
    #: Strings and numbers, which name the result's file, and perhaps the folders.
    args: tuple[Any, ...]
    of_ila: bool = True
    precision: str = "float64"


def _source_digest() -> str:
    files = sorted(Path(numpyro_ila.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def _make(job: Job, file: Path) -> None:
    numpyro.enable_x64(job.precision == "float64")
    row = job.function(*job.args)
    file.write_text(json.dumps(row, default=lambda value: np.asarray(value).tolist()))


class Store:
    def __init__(self, folder: Path, per_core: bool) -> None:
        self.folder, self.per_core, self.source = folder, per_core, _source_digest()

    def _file(self, job: Job) -> Path:
        words = [job.function.__name__, *(a for a in job.args if not isinstance(a, Folders))]
        name = "-".join(map(str, [*words, job.precision])).replace(" ", "_")
        return self.folder / (self.source if job.of_ila else "peers") / f"{name}.json"

    def measure(self, jobs: Sequence[Job]) -> list[Row]:
        missing = {self._file(job): job for job in jobs if not self._file(job).exists()}
        for file in missing:
            file.parent.mkdir(parents=True, exist_ok=True)
        done = in_new_processes(((_make, job, f) for f, job in missing.items()), self.per_core)
        for number, (file, _) in enumerate(zip(missing, done, strict=True), start=1):
            print(f"{number} of {len(missing)}: {file.stem}", flush=True)
        return [json.loads(self._file(job).read_text()) for job in jobs]
