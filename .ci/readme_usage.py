"""Run the README's usage, given as a file, against whichever numpyro_ila is installed."""

import sys
from pathlib import Path

import jax
import numpy as np

import numpyro_ila

rng = np.random.default_rng(0)
child, year = np.divmod(np.arange(600), 5)
school = child // 10
lines = (
    np.array([1, -2]) + rng.normal(0, 0.3, (120, 2))[child] + rng.normal(0, 0.3, (12, 2))[school]
)
score = rng.normal(lines[:, 0] + lines[:, 1] * year, 0.5)
names = {"key": jax.random.key(0), "year": year, "child": child, "school": school, "score": score}
exec(Path(sys.argv[1]).read_text(), names)
np.testing.assert_allclose(names["mcmc"].get_samples()["beta"].mean(0), lines.mean(0), atol=0.1)
assert "site-packages" in numpyro_ila.__file__
assert Path(numpyro_ila.__file__).with_name("py.typed").exists()
