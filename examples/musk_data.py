"""Read UCI Musk (version 1), by the AI Group at Arris Pharmaceutical Corporation."""

import codecs
import csv
from pathlib import Path

import numpy as np

NUM_ROWS = 476
NUM_FEATURES = 166
_REMEDY = (
    "Use clean1.data from 'Musk (Version 1)' in the UCI Machine Learning Repository, "
    "uncompressed and unedited."
)


class DataError(ValueError):
    """A data file is missing or is not what it should be."""


def _read_lines(path: Path) -> list[str]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. {_REMEDY}") from None
    if raw.startswith((b"\x1f\x9d", b"\x1f\x8b", b"PK\x03\x04")):
        raise DataError(f"{path} is compressed. {_REMEDY}")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only the two name columns can hold other text, and they are not used.
    return raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines()


def _parse_row(line: str) -> list[float]:
    fields = next(csv.reader([line], delimiter=max(",;\t", key=line.count), skipinitialspace=True))
    while len(fields) > NUM_FEATURES + 3 and not fields[-1].strip():
        fields.pop()
    if len(fields) != NUM_FEATURES + 3:
        raise ValueError(
            f"found {len(fields)} columns, not {NUM_FEATURES + 3} "
            f"(molecule, conformation, {NUM_FEATURES} features, class)"
        )
    row = [float(field) for field in fields[2:]]
    if not all(value.is_integer() for value in row):
        raise ValueError("a feature or the class is not a whole number")
    if row[-1] not in (0, 1):
        raise ValueError(f"the class is {fields[-1]}, not 0 or 1")
    return row


def load_musk(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the standardised features and the classes in ``clean1.data``."""
    rows = []
    for number, line in enumerate(_read_lines(path), start=1):
        if not line.strip(" \t,;\x1a"):
            continue
        try:
            rows.append(_parse_row(line))
        except (ValueError, csv.Error) as error:
            raise DataError(f"{path}, line {number}: {error}. {_REMEDY}") from None
    if len(rows) != NUM_ROWS:
        raise DataError(f"{path} has {len(rows)} rows, not {NUM_ROWS}. {_REMEDY}")
    table = np.array(rows)
    features = table[:, :-1]
    return (features - features.mean(0)) / features.std(0), table[:, -1].astype(int)
