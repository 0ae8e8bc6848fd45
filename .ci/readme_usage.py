"""Run the README's usage, given as a file, against whichever numpyro_ila is installed."""

import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_ila


def model(X: np.ndarray, y: np.ndarray) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]))
    numpyro.sample("y", dist.Normal(X @ beta, 1), obs=y)


X = np.random.default_rng(0).normal(size=(100, 2))
names = {"model": model, "key": jax.random.key(0), "X": X, "y": X @ [1, -2]}
exec(Path(sys.argv[1]).read_text(), names)
np.testing.assert_allclose(names["mcmc"].get_samples()["beta"].mean(0), [1, -2], atol=0.02)
assert "site-packages" in numpyro_ila.__file__
assert Path(numpyro_ila.__file__).with_name("py.typed").exists()
