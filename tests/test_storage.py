"""What users stored with a release must open in every later one.

The files in ``stored`` were written by the release of their format. Never rewrite one.
"""

import pickle
import pickletools
import subprocess
import sys
from functools import cache
from pathlib import Path

import jax
import jaxopt
import numpy as np
import pytest
from scipy import stats

from numpyro_ila import ILA, diagnose, storage
from tests import stored_models
from tests.helpers import (
    BIAS,
    assert_moments,
    assert_regression,
    fit,
    kinds,
    quadrature_moments,
    regression,
    regression_data,
    sampler,
)

DATA = regression_data()
ROOT = Path(__file__).parents[1]


def resume(mcmc):
    before = np.asarray(mcmc.last_state.i)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, *DATA)
    np.testing.assert_array_equal(mcmc.last_state.i, before + mcmc.num_samples)
    assert_regression(mcmc.get_samples()["beta"], *DATA)
    assert diagnose(mcmc).ok


@pytest.mark.parametrize("preconditioner", ["dense", "low_rank"])
def test_format_1_opens_and_resumes(preconditioner):
    mcmc = pickle.loads((ROOT / "tests/stored/format_1.pkl").read_bytes())[preconditioner]
    assert_regression(mcmc.get_samples()["beta"], *DATA)
    resume(mcmc)


@pytest.mark.slow
def test_parallel_chains_resume_in_a_new_process(tmp_path):
    mcmc = sampler(ILA(regression), 100, 1000, num_chains=2, chain_method="parallel")
    mcmc.run(jax.random.key(0), *DATA)
    (tmp_path / "run.pkl").write_bytes(pickle.dumps(mcmc))
    program = (
        "import pickle, sys; from tests import test_storage; from numpyro_ila import kernel;"
        "del kernel.first_states; test_storage.resume(pickle.load(open(sys.argv[1], 'rb')))"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "run.pkl"], cwd=ROOT, check=True)


def test_a_kernel_with_a_solver_and_a_covariance_pickles():
    kernel = ILA(regression, solver=jaxopt.LBFGS(None, history_size=3), preconditioner=[1, 4, 9])
    copy = pickle.loads(pickle.dumps(kernel))
    assert copy._options.make_solver.keywords["history_size"] == 3
    np.testing.assert_array_equal(copy._root, [1, 2, 3])


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        stored = pickle.dumps(ILA(regression))
    with pytest.raises(ValueError, match="Upgrade"):
        pickle.loads(stored)


@pytest.fixture(scope="module")
def variants():
    return pickle.loads((ROOT / "tests/stored/format_1_variants.pkl").read_bytes())


@pytest.mark.parametrize("name", ["default", "adjusted", "solver", "covariance"])
def test_each_kind_of_chain_of_format_1_is_diagnosed_and_resumes(variants, name):
    assert diagnose(variants[name], num_searches=0).ok
    resume(pickle.loads(pickle.dumps(variants[name])))


def test_the_papers_chain_of_format_1_stays_the_papers(variants):
    mcmc = variants["paper"]
    step_size, mcmc.post_warmup_state = mcmc.last_state.adapt_state.step_size, mcmc.last_state
    mcmc.run(jax.random.key(1), *DATA, extra_fields=("num_steps",))
    assert mcmc.last_state.adapt_state.step_size == step_size
    np.testing.assert_array_equal(mcmc.get_extra_fields()["num_steps"], 1)
    assert "unadjusted" in diagnose(mcmc, num_searches=0).summary


def test_a_bare_state_of_format_1_finishes_its_warm_up_under_a_new_kernel(variants):
    assert variants["collected"].get_extra_fields()["adapt_state"].step_size.shape == (5,)
    mcmc = sampler(ILA(regression), draws=2000)
    mcmc.post_warmup_state = variants["mid_warmup"]
    mcmc.run(jax.random.key(1), *DATA)
    assert_regression(mcmc.get_samples()["beta"][70:], *DATA)


def test_a_pickle_names_no_internal_module():
    mcmc = fit(ILA(regression), *DATA, warmup=20, draws=20, extra_fields=("adapt_state",))
    stored = pickle.dumps(mcmc)
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert {word for word in words if word.startswith("numpyro_ila")} == {"numpyro_ila"}
    opened = pickle.loads(stored).last_state._replace(rng_key=None)
    jax.tree.map(np.testing.assert_array_equal, opened, mcmc.last_state._replace(rng_key=None))


@cache
def stored_runs(version):
    return pickle.loads((ROOT / f"tests/stored/format_{version}.pkl").read_bytes())


def opened_whole(version, name):
    stored = stored_runs(version)[name]
    mcmc, public = pickle.loads(pickle.dumps(stored["mcmc"])), stored["public"]
    found = mcmc.last_state._asdict() | mcmc.last_state.adapt_state._asdict()
    found["draws"] = mcmc.get_samples()
    jax.tree.map(np.testing.assert_array_equal, {key: found[key] for key in public}, public)
    return mcmc


def exact_tau(y):
    def log_density(tau):
        return stats.norm.logpdf(y, 0, np.hypot(1, tau)[:, None]).sum(1) - tau**2 / 8

    return "tau", *quadrature_moments(log_density, np.arange(0.001, 6, 0.002))


STEPS = np.eye(40) - np.eye(40, k=-1)
EXACT = {
    "recentred": exact_tau(stored_models.MEANS),
    "warped": exact_tau(stored_models.MEANS),
    "conditional": exact_tau(stored_models.MEANS),
    "hidden_scale": exact_tau(stored_models.MEANS),
    "modes": ("x", -0.8, (4.04 - 0.64) ** 0.5),
    "rescaled": exact_tau(stored_models.WIDE),
    "sparse": ("x", 0, np.sqrt(np.diag(np.linalg.inv(4 * STEPS.T @ STEPS + np.eye(40))))),
    "subsampled": ("mean", stored_models.ROWS.mean(), stored_models.ROWS.size**-0.5),
}


@pytest.mark.parametrize(
    ("version", "name"),
    [
        # A plain run takes one case of each older format.
        pytest.param(version, name, marks=[pytest.mark.slow] * (version < 4 and number > 0))
        for version, cases in [
            (2, stored_models.CASES),
            *((v, stored_models.CASES_3) for v in (3, 4)),
        ]
        for number, name in enumerate(cases)
        if name != "paper"
    ],
)
def test_a_stored_run_opens_whole_and_resumes_to_the_right_posterior(version, name):
    mcmc = opened_whole(version, name)
    assert kinds(diagnose(mcmc)) <= {"mixing", "spread_mixing", "disagreement"}
    mcmc.post_warmup_state, mcmc.num_samples = mcmc.last_state, 2000
    mcmc.run(jax.random.key(1))
    site, mean, sd = EXACT[name]
    assert_moments(mcmc.get_samples()[site], mean, sd, bias=BIAS * (site == "tau"))
    assert diagnose(mcmc, num_searches=2).ok


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (3, "paper"),
        (4, "paper"),
        (4, "nested"),
        *((5, name) for name in stored_models.CASES_5 if name != "scanned"),
    ],
)
def test_a_chain_whose_coordinates_still_exist_goes_on_to_the_same_draws(version, name):
    mcmc = opened_whole(version, name)
    site = next(site for site in ("tau", "x", "mean") if site in mcmc.get_samples())
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key)
    expected = stored_runs(version)[name]["next"]
    np.testing.assert_allclose(mcmc.get_samples()[site][:5], expected, atol=1e-3)


@pytest.mark.slow
def test_a_scanned_series_of_format_5_is_fitted_anew_and_resumes_to_the_right_posterior():
    mcmc = opened_whole(5, "scanned")
    mcmc.post_warmup_state, mcmc.num_samples = mcmc.last_state, 3000
    mcmc.run(jax.random.key(1))
    taus, rhos = np.mgrid[0.2:1:40j, 0.6:0.9975:160j].reshape(2, -1)
    lags, y = np.subtract.outer(np.arange(60), np.arange(60)), stored_models.LEVELS
    loadings = taus[:, None, None] * np.tril(rhos[:, None, None] ** np.abs(lags))
    covariances = loadings @ loadings.mT + 0.09 * np.eye(60)
    squares = np.linalg.solve(covariances, y[:, None])[..., 0] @ y
    logs = -(np.linalg.slogdet(covariances)[1] + squares + taus**2) / 2
    assert_moments(mcmc.get_samples()["tau"], *quadrature_moments(lambda _: logs, taus), bias=BIAS)
