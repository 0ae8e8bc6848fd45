"""The benchmark posteriors: each model with its data."""

import json
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from examples.benchmarks import models
from examples.benchmarks.applied import APPLIED
from examples.benchmarks.cases import CASES
from examples.benchmarks.field import FIELD, simulate_returns
from examples.benchmarks.mixed import MIXED, load_mixed
from examples.musk_data import DataError, load_musk

NEAR_GAUSSIAN = ("kidiq", "earnings", "kilpisjarvi", "ar5", "diamonds", "wells", "big_logistic")


#: The posteriors in the table of mixed models.
HIERARCHICAL = (*MIXED, *APPLIED)
_OTHERS = ("musk", "mesquite", "garch", "eight_schools", "radon", "gp_poisson")
NAMES = (*NEAR_GAUSSIAN, *_OTHERS, *FIELD, *CASES, *HIERARCHICAL)
#: The worst allowed error of a mean, an sd and a 5% or 95% quantile, in reference sds.
USUAL = (0.10, 0.15, 0.25)


class Posterior(NamedTuple):
    model: Callable[..., None]
    args: tuple[Any, ...]
    #: The sites of a mixed model's group effects.
    effects: Sequence[str] = ()


def read_posteriordb(data: Path, entry: str) -> Any:
    """Parse one zipped JSON file of the posteriordb checkout under ``data``."""
    path = data / "posteriordb" / "posterior_database" / f"{entry}.json.zip"
    try:
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read(path.stem))
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise DataError(
            f"Cannot read {path} ({error}). --data must name a folder that holds a clone of "
            "stan-dev/posteriordb as posteriordb/, and musk/clean1.data."
        ) from None


def _design(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def simulate_logistic(rows: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Features with correlation 0.95^|i-j|, and labels from coefficients with sd 0.2."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, dim))
    for j in range(1, dim):
        X[:, j] = 0.95 * X[:, j - 1] + np.sqrt(1 - 0.95**2) * X[:, j]
    return X, rng.binomial(1, expit(X @ rng.normal(0, 0.2, dim)))


def load(name: str, data: Path) -> Posterior:
    """Build the named posterior from the files under ``data``."""

    def table(entry: str) -> dict[str, np.ndarray]:
        fields = read_posteriordb(data, f"data/data/{entry}")
        return {key: np.asarray(value, float) for key, value in fields.items()}

    if name in MIXED:
        mixed = load_mixed(name, data)
        centred = name != MIXED[name]
        return Posterior(model=partial(mixed.model, centred), args=(), effects=mixed.effects)
    if name in APPLIED:
        return Posterior(APPLIED[name]().model, ())
    if name in CASES:
        return Posterior(CASES[name]().model, ())
    if name in FIELD:
        model, entry = FIELD[name]
        fields = read_posteriordb(data, f"data/data/{entry}") if entry else simulate_returns()
        # MCMC would compile its step anew for each chain if an argument were a dict.
        return Posterior(partial(model, {k: np.asarray(v) for k, v in fields.items()}), ())
    match name:
        case "kidiq":
            t = table("kidiq")
            X = _design(t["mom_hs"], t["mom_iq"], t["mom_hs"] * t["mom_iq"])
            return Posterior(models.kidiq, (X, t["kid_score"]))
        case "earnings":
            t = table("earnings")
            return Posterior(models.linear, (_design(t["height"]), t["earn"]))
        case "kilpisjarvi":
            t = table("kilpisjarvi_mod")
            prior = np.array([[t["pmualpha"], t["pmubeta"]], [t["psalpha"], t["psbeta"]]])
            return Posterior(models.kilpisjarvi, (t["x"], t["y"], *prior))
        case "ar5":
            y = table("arK")["y"]
            lags = np.column_stack([y[5 - k : -k] for k in range(1, 6)])
            return Posterior(models.autoregression, (lags, y[5:]))
        case "diamonds":
            t = table("diamonds")
            return Posterior(models.diamonds, (t["X"][:, 1:] - t["X"][:, 1:].mean(0), t["Y"]))
        case "wells":
            t = table("wells_data")
            X = _design(t["dist"], t["arsenic"], t["educ"], t["assoc"], t["dist"] * t["arsenic"])
            return Posterior(models.logistic, (X, t["switched"].astype(int), 10.0))
        case "big_logistic":
            return Posterior(models.logistic, simulate_logistic(10_000, 100))
        case "musk":
            return Posterior(models.logistic, load_musk(data / "musk" / "clean1.data"))
        case "mesquite":
            t = table("mesquite")
            logged = ("diam1", "diam2", "canopy_height", "total_height", "density")
            X = _design(*(np.log(t[key]) for key in logged), t["group"])
            return Posterior(models.linear, (X, np.log(t["weight"])))
        case "garch":
            t = table("garch")
            return Posterior(models.garch, (t["y"], float(t["sigma1"])))
        case "eight_schools":
            t = table("eight_schools")
            return Posterior(models.eight_schools, (t["sigma"], t["y"]))
        case "radon":
            t = table("radon_mn")
            county = t["county_idx"].astype(int) - 1
            return Posterior(
                models.radon, (county, t["floor_measure"], t["log_radon"], int(t["J"]))
            )
        case "gp_poisson":
            t = table("gp_pois_regr")
            return Posterior(models.gp_poisson, (t["x"], t["k"].astype(int)))
    raise ValueError(f"Unknown posterior {name!r}. Choose from {', '.join(NAMES)}.")
