"""``sample`` on NumPyro models: its result, its threads, its refits and its refusals."""

import gc
import os
import pickle
import subprocess
import sys
from pathlib import Path
from unittest import mock

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import numpyro_ila
from numpyro_ila import ILA, SamplingWarning, diagnose, loop
from numpyro_ila.loop.records import STATISTICS, Records
from tests.frontend.helpers import compilations, pooled
from tests.helpers import assert_regression, regression, regression_data, sampler

DATA = regression_data()


def test_the_result_is_arvizs_own_and_is_whole(precision, tmp_path, capsys):
    X, y = regression_data()
    coords = {"feature": ["one", "age", "dose"]}
    result = numpyro_ila.sample(
        regression, (X, y), random_seed=0, log_likelihood=True, coords=coords
    )
    assert capsys.readouterr() == ("", "")
    assert_regression(pooled(result, "beta"), X, y)
    assert result.posterior["beta"].dims == ("chain", "draw", "feature")
    assert list(result.posterior["feature"].values) == coords["feature"]
    beta = result.posterior["beta"].values
    np.testing.assert_allclose(result.posterior["total"], beta.sum(-1), atol=1e-3)
    np.testing.assert_array_equal(result.observed_data["y"], y)
    pointwise = stats.norm.logpdf(y, beta @ X.T)
    np.testing.assert_allclose(result.log_likelihood["y"], pointwise, atol=1e-2)
    assert result.log_likelihood["y"].dims == ("chain", "draw", "row")
    lp = pointwise.sum(-1) + stats.norm.logpdf(beta, 0, 10).sum(-1)
    np.testing.assert_allclose(result.sample_stats["lp"], lp, atol=2e-2)
    expected = {"lp", "diverging", "energy", "n_steps", "step_size", "acceptance_rate"}
    assert expected <= set(result.sample_stats.data_vars)
    assert len(arviz.summary(result)) == 4

    pytest.importorskip("h5py")
    result.to_netcdf(str(tmp_path / "run.nc"))
    for stored in pickle.loads(pickle.dumps(result)), arviz.from_netcdf(str(tmp_path / "run.nc")):
        assert type(stored) is type(result)
        assert diagnose(stored) == diagnose(result)
        assert diagnose(stored).ok


def test_the_draws_depend_on_the_seed_and_not_on_the_cores():
    def draws(seed, cores):
        result = numpyro_ila.sample(regression, DATA, tune=50, random_seed=seed, cores=cores)
        return result.posterior["beta"].values

    first = draws(1, 1)
    np.testing.assert_array_equal(draws(1, 3), first)
    assert not np.any(draws(2, 1) == first)
    assert not np.any(first[0] == first[1])


def test_blas_has_one_thread_while_the_chains_run_and_is_then_restored(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, run_until = [], loop.Sampler.run_until

    def watched(sampler, num_draws):
        seen.append(threads())
        run_until(sampler, num_draws)

    monkeypatch.setattr(loop.Sampler, "run_until", watched)
    with threadpool_limits(2, "blas"):
        before = threads()
        if before != {2}:
            pytest.skip("This BLAS has no threads to limit.")
        numpyro_ila.sample(regression, DATA, tune=50, random_seed=1)
        assert (seen, threads()) == ([{1}], before)


def test_a_problem_is_a_warning_and_stays_with_the_result():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()) ** 2, 0.1), obs=4.0)

    with pytest.warns(SamplingWarning, match="mirror images"):
        result = numpyro_ila.sample(model, tune=100, draws=300, chains=1, random_seed=0)
    assert diagnose(result).problems[0].kind == "mirror_modes"


def test_advice_names_the_arguments_of_sample():
    with pytest.warns(SamplingWarning, match=r"more\s+draws:\s+draws=\d+"):
        numpyro_ila.sample(regression, DATA, tune=50, draws=30, random_seed=0)


def test_an_interrupt_returns_the_draws_so_far(monkeypatch):
    whole = numpyro_ila.sample(regression, DATA, tune=20, random_seed=0)
    update = loop.Sampler.run_until

    def interrupted(self, num_draws):
        def check(_):
            if self.num_draws >= 100:
                raise KeyboardInterrupt

        self.progress.update = check
        update(self, num_draws)

    monkeypatch.setattr(loop.Sampler, "run_until", interrupted)
    with pytest.warns(SamplingWarning, match="interrupted"):
        part = numpyro_ila.sample(regression, DATA, tune=20, random_seed=0).posterior["beta"].values
    assert 100 <= part.shape[1] < 1000
    np.testing.assert_array_equal(part, whole.posterior["beta"].values[:, : part.shape[1]])


def test_target_ess_is_reached_or_the_shortfall_is_reported():
    options = {"tune": 20, "draws": 200, "chains": 2, "random_seed": 0, "target_ess": 1500}
    result = numpyro_ila.sample(regression, DATA, **options)
    assert arviz.ess(result, method="bulk")["beta"].min() >= 1500
    assert arviz.ess(result, method="tail", prob=(0.05, 0.95))["beta"].min() >= 1500
    assert result.posterior.sizes["draw"] < 2000
    with pytest.warns(SamplingWarning, match="target_ess=1500 was not reached in max_draws=400"):
        result = numpyro_ila.sample(regression, DATA, max_draws=400, **options)
    assert result.posterior.sizes["draw"] == 400


def with_short_steps(monkeypatch, share, **options):
    """Sample a Gaussian whose draws have an autocorrelation of (1 - share) / (1 + share)."""
    monkeypatch.setattr(loop.lean, "jittered", lambda value, uniform: share * value + 0 * uniform)
    return numpyro_ila.sample(regression, regression_data(), random_seed=0, **options)


def test_chains_that_mix_slower_than_set_up_expected_run_longer_and_are_thinned(
    precision, monkeypatch
):
    result = with_short_steps(monkeypatch, 0.17, log_likelihood=True)
    report, (factor,) = diagnose(result), np.unique(result.sample_stats["n_steps"])
    assert report.ok
    assert 3 <= factor <= 5
    assert f"4 x 1,000 draws thinned from {factor},000" in report.summary
    assert result.posterior.sizes["draw"] == result.log_likelihood.sizes["draw"] == 1000
    beta = result.posterior["beta"].values[..., 0]
    correlation = np.corrcoef(beta[:, 1:].ravel(), beta[:, :-1].ravel())[0, 1]
    assert correlation == pytest.approx((0.83 / 1.17) ** factor, abs=4 / 4000**0.5)
    np.testing.assert_allclose(
        result.posterior["total"], result.posterior["beta"].sum("feature"), atol=1e-3
    )


@pytest.mark.parametrize(("share", "options"), [(0.03, {}), (0.17, {"target_ess": 300})])
def test_but_not_if_that_would_take_too_long_or_the_user_set_the_length(
    monkeypatch, share, options
):
    with pytest.warns(SamplingWarning, match=r"more\s+draws"):
        result = with_short_steps(monkeypatch, share, **options)
    assert np.all(result.sample_stats["n_steps"] == 1)


def test_an_interrupt_of_the_longer_run_returns_thinned_draws_with_their_own_diagnosis(monkeypatch):
    run_until = loop.Sampler.run_until

    def interrupted(self, num_draws):
        run_until(self, num_draws if self.thinning == 1 else 500)
        if self.thinning > 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(loop.Sampler, "run_until", interrupted)
    with pytest.warns(SamplingWarning, match="interrupted after 500 draws"):
        result = with_short_steps(monkeypatch, 0.17)
    assert result.posterior.sizes["draw"] == 500
    assert "4 x 500 draws thinned" in diagnose(result).summary


@given(st.lists(st.integers(1, 7), min_size=1, max_size=6), st.integers(1, 4))
def test_thinning_does_not_depend_on_how_the_records_arrive(lengths, factor):
    whole = np.random.default_rng(0).integers(2, size=(2, sum(lengths), len(STATISTICS) + 1)) * 1.0
    records = Records(thinning=factor)
    for part in np.split(whole, np.cumsum(lengths)[:-1], axis=1):
        records = records.extended(part)
    (kept,) = records.joined().kept
    np.testing.assert_array_equal(kept[..., -1], whole[:, factor - 1 :: factor, -1])
    used, columns = whole[:, : kept.shape[1] * factor], list(STATISTICS)
    work, diverging = columns.index("n_gradients"), columns.index("diverging")
    assert kept[..., work].sum() == used[..., work].sum()
    assert np.all(kept[..., diverging].repeat(factor, axis=1) >= used[..., diverging])


def mixed(x, group, school, y):
    sd = numpyro.sample("sd", dist.HalfNormal().expand([2]))
    effects = sd[0] * numpyro.sample("z", dist.Normal().expand([30]))
    schools = numpyro.sample("school", dist.Normal(0, sd[1]).expand([10]))
    slope = numpyro.sample("slope", dist.Normal(0, 2.5 * y.std()))
    mean = slope * x + effects[group] + schools[school]
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("noise", dist.HalfNormal())), obs=y)


def mixed_data(seed):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=150), rng.integers(30, size=150)
    school = rng.permutation(np.arange(30) % 10)[group]
    return (
        x,
        group,
        school,
        rng.normal(x + rng.normal(size=30)[group] + rng.normal(size=10)[school]),
    )


def test_a_refit_on_new_data_and_new_groups_compiles_nothing():
    with compilations() as first:
        numpyro_ila.sample(mixed, mixed_data(0), random_seed=0)
    with compilations() as later:
        results = [numpyro_ila.sample(mixed, mixed_data(seed), random_seed=seed) for seed in (1, 2)]
    assert first
    assert not later
    assert all("Recentred: " in diagnose(result).summary for result in results)


@pytest.mark.slow
def test_nor_does_one_under_mcmc(monkeypatch):
    mcmc = sampler(ILA(mixed), 300, 100, jit_model_args=True)
    mcmc.progress_bar = True
    mcmc.run(jax.random.key(0), *mixed_data(0))
    with compilations() as later:
        for seed in (1, 2, 3):
            mcmc.run(jax.random.key(seed), *mixed_data(seed))
    assert not later


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_refits_keep_neither_arrays_nor_mappings():
    def usage(seeds):
        for seed in seeds:
            numpyro_ila.sample(regression, regression_data(seed), tune=20, chains=2, random_seed=0)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines()), len(jax.live_arrays())

    before, after = usage(range(3)), usage(range(3, 23))
    assert after[0] < before[0] + 40
    assert after[1] < before[1] + 10


CACHED = """
import sys, jax, numpyro_ila
from tests.frontend.test_sample import mixed, mixed_data
misses = []
jax.monitoring.register_event_listener(lambda event, **_: misses.append("cache_misses" in event))
numpyro_ila.sample(mixed, mixed_data(int(sys.argv[1])), random_seed=0)
print(sum(misses))
"""


@pytest.mark.slow
def test_a_new_process_finds_its_code_in_the_persistent_cache_even_on_new_data(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    options = {"env": os.environ | settings, "cwd": Path(__file__).parents[2]}
    first, second = (
        int(subprocess.check_output([sys.executable, "-c", CACHED, seed], **options))
        for seed in "01"
    )
    assert first > 5
    assert second == 0


def enumerated():
    p = numpyro.sample("p", dist.Beta(1, 1))
    with numpyro.plate("row", 3):
        z = numpyro.sample("z", dist.Bernoulli(p), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(z), obs=jnp.zeros(3))


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (("x", dist.Normal()), {}, TypeError, "use numpyro.sample"),
        ((regression, DATA[0]), {}, TypeError, r"Write \(x,\)"),
        ((regression, DATA), {"draws": 0}, ValueError, "draws must be"),
        ((regression, DATA), {"random_seed": "a"}, ValueError, "random_seed"),
        ((regression, DATA), {"target_accept_prob": 0.9}, TypeError, "belongs to NUTS"),
        ((regression, DATA), {"coords": {"feature": [1, 2]}}, ValueError, "'beta' has shape"),
        ((lambda: numpyro.sample("n", dist.Poisson(3.0)),), {}, ValueError, "site 'n'"),
        ((enumerated,), {"log_likelihood": True}, ValueError, "'z' is summed out"),
    ],
)
def test_bad_input_is_refused_before_any_sampling(arguments, options, error, message):
    with pytest.raises(error, match=message):
        numpyro_ila.sample(*arguments, **options)


def test_import_star_leaves_numpyros_sample_alone_and_imports_no_optional_package():
    program = (
        "import sys; from numpyro import sample; own = sample; from numpyro_ila import *\n"
        "assert sample is own and not {'pymc', 'bambi', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.slow
def test_a_subsampled_chain_renews_its_batch():
    y = np.random.default_rng(0).standard_t(4, 20_000)

    def tall():
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", y.size, subsample_size=100):
            numpyro.sample("y", dist.StudentT(4, mu), obs=numpyro.subsample(y, 0))

    with mock.patch.object(
        loop.Sampler, "last_state", autospec=True, side_effect=loop.Sampler.last_state
    ) as spy:
        numpyro_ila.sample(tall, chains=1, draws=600, random_seed=0)
    # The noise is measured only when one batch gives way to another.
    state = loop.Sampler.last_state(spy.call_args.args[0])
    assert any(np.any(leaf > 0) for leaf in jax.tree.leaves(state.monitor.batch_noise))
