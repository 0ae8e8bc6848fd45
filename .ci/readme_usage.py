"""Run the README's usage, given as a file, against whichever numpyro_ila is installed."""

import sys
from pathlib import Path

import numpy as np

import numpyro_ila

rng = np.random.default_rng(0)
child, year = np.divmod(np.arange(600), 5)
school = child // 10
lines = (
    np.array([1, -2]) + rng.normal(0, 0.3, (120, 2))[child] + rng.normal(0, 0.3, (12, 2))[school]
)
score = rng.normal(lines[:, 0] + lines[:, 1] * year, 0.5)
names = {"year": year, "child": child, "school": school, "score": score}
exec(Path(sys.argv[1]).read_text(), names)
beta = names["result"].posterior["beta"].mean(["chain", "draw"])
np.testing.assert_allclose(beta, lines.mean(0), atol=0.1)
assert numpyro_ila.diagnose(names["result"]).ok
assert "site-packages" in numpyro_ila.__file__
assert Path(numpyro_ila.__file__).with_name("py.typed").exists()
