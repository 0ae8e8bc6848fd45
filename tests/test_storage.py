"""What users stored with a release must open in every later one.

``stored/format_1.pkl`` was written by ``store``. Never rewrite it: add a file for a new format.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from numpyro_ila import ILA, diagnose
from numpyro_ila.warmup.descent import jaxopt
from tests.helpers import assert_regression, regression, regression_data, sampler

DATA = regression_data()
ROOT = Path(__file__).parents[1]


def store(path):
    runs = {}
    for preconditioner in ("dense", "low_rank"):
        kernel = ILA(regression, preconditioner=preconditioner)
        runs[preconditioner] = mcmc = sampler(kernel, 100, 300, num_chains=2)
        mcmc.run(jax.random.PRNGKey(0), *DATA)
    path.write_bytes(pickle.dumps(runs))


def resume(mcmc):
    before = int(mcmc.last_state.i[0])
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, *DATA)
    assert mcmc.last_state.i[0] == before + mcmc.num_samples
    assert_regression(mcmc.get_samples()["beta"], *DATA)
    assert diagnose(mcmc, num_searches=0).ok


@pytest.mark.parametrize("preconditioner", ["dense", "low_rank"])
def test_format_1_opens_and_resumes(preconditioner):
    mcmc = pickle.loads((ROOT / "tests/stored/format_1.pkl").read_bytes())[preconditioner]
    assert_regression(mcmc.get_samples()["beta"], *DATA)
    resume(mcmc)


def test_parallel_chains_resume_in_a_new_process(tmp_path):
    mcmc = sampler(ILA(regression), 100, 1000, num_chains=2, chain_method="parallel")
    mcmc.run(jax.random.key(0), *DATA)
    (tmp_path / "run.pkl").write_bytes(pickle.dumps(mcmc))
    program = (
        "import pickle, sys; from tests import test_storage; from numpyro_ila import kernel;"
        "del kernel.initialize; test_storage.resume(pickle.load(open(sys.argv[1], 'rb')))"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "run.pkl"], cwd=ROOT, check=True)


def test_a_kernel_with_a_solver_and_a_covariance_pickles():
    kernel = ILA(regression, solver=jaxopt.LBFGS(None, history_size=3), preconditioner=[1, 4, 9])
    copy = pickle.loads(pickle.dumps(kernel))
    assert copy._settings.make_solver.keywords["history_size"] == 3
    np.testing.assert_array_equal(copy._root, [1, 2, 3])


def test_a_later_format_is_refused():
    kernel = ILA(regression)
    kernel._format_version += 1
    with pytest.raises(ValueError, match="Upgrade"):
        pickle.loads(pickle.dumps(kernel))
