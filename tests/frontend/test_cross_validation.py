"""Cross-validation against the closed form of a Gaussian mixed model."""

import arviz
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_ila
from numpyro_ila.frontend.job import Job
from tests.frontend.helpers import compilations, location

HAS_ARVIZ_1 = hasattr(arviz, "loo_kfold")
needs_arviz_1 = pytest.mark.skipif(not HAS_ARVIZ_1, reason="needs ArviZ 1")

ROWS = np.arange(24)
GROUP = ROWS // 4
_rng = np.random.default_rng(0)
Y = 1 + _rng.normal(size=6)[GROUP] + 0.7 * _rng.normal(size=24)
OPTIONS = {"chains": 2, "draws": 1500, "tune": 300, "random_seed": 0}


def mixed(group, y):
    mean = numpyro.sample("mean", dist.Normal(0, 3))
    sd = numpyro.sample("sd", dist.LogNormal(0, 0.3))
    with numpyro.plate("groups", group.max() + 1):
        effects = numpyro.sample("effects", dist.Normal(0, sd))
    with numpyro.plate("rows", y.size):
        numpyro.sample("y", dist.Normal(mean + effects[group], 0.7), obs=y)


def log_evidence(group, rows):
    """Integrate the mean and the effects in closed form, and the sd on a grid."""
    logs = np.linspace(-2, 2, 81)
    same = group[rows, None] == group[rows]
    covariances = (9 + np.exp(2 * x) * same + 0.49 * np.eye(rows.size) for x in logs)
    found = [stats.multivariate_normal(cov=each).logpdf(Y[rows]) for each in covariances]
    return np.logaddexp.reduce(found + stats.norm(0, 0.3).logpdf(logs))


def assert_exact(found, group, labels):
    kept = [ROWS[labels != labels[row]] for row in ROWS]
    exact = [
        log_evidence(group, np.append(rows, row)) - log_evidence(group, rows)
        for row, rows in enumerate(kept)
    ]
    assert not found.problems
    assert all(report.ok for report in found.diagnoses)
    # Each score averages a likelihood whose relative variance is at most about 5.
    np.testing.assert_allclose(found.elpd_i, exact, atol=5 * np.sqrt(5 / 2000))
    assert abs(found.elpd - np.sum(exact)) < 5 * np.sqrt(24 * 2 / 2000)


@pytest.mark.skipif(HAS_ARVIZ_1, reason="needs ArviZ 0.23")
def test_an_old_arviz_is_named():
    with pytest.raises(ImportError, match="needs ArviZ 1"):
        numpyro_ila.cross_validate(location, (Y,))


@needs_arviz_1
@pytest.mark.parametrize(
    ("group", "labels"),
    [(GROUP, ROWS % 4), (GROUP, GROUP // 2), (ROWS, ROWS % 3)],
    ids=["rows", "new groups", "an effect for each row"],
)
def test_folds_match_the_closed_form(group, labels):
    found = numpyro_ila.cross_validate(mixed, (group, Y), folds=labels, **OPTIONS)
    assert len(found.diagnoses) == labels.max() + 1
    assert_exact(found, group, labels)


@needs_arviz_1
def test_groups_stay_in_one_fold_and_folds_compile_nothing(monkeypatch):
    counts, draw = [], Job.draw
    with compilations() as names:
        monkeypatch.setattr(Job, "draw", lambda job: (counts.append(len(names)), draw(job)))
        found = numpyro_ila.cross_validate(mixed, (GROUP, Y), folds=6, groups=GROUP, **OPTIONS)
    assert names[counts[1] :] == []
    assert_exact(found, GROUP, GROUP)


@needs_arviz_1
def test_loo_refits_the_rows_with_a_high_pareto_k():
    found = numpyro_ila.cross_validate(mixed, (ROWS, Y), folds="loo", **OPTIONS)
    assert 0 < len(found.diagnoses) < 24
    exact = sum(log_evidence(ROWS, ROWS) - log_evidence(ROWS, np.delete(ROWS, k)) for k in ROWS)
    # Importance sampling is noisy, and a little optimistic, for the rows that it keeps.
    assert abs(found.elpd - exact) < 1
    with pytest.warns(numpyro_ila.SamplingWarning, match="max_refits=0"):
        numpyro_ila.cross_validate(mixed, (ROWS, Y), folds="loo", max_refits=0, **OPTIONS)


@needs_arviz_1
def test_a_pymc_model_matches_the_closed_form_and_is_compared():
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"rows": ROWS}):
        effects = pm.Normal("effects", 0, pm.LogNormal("sd", 0, 0.3), shape=6)
        pm.Normal("y", pm.Normal("mean", 0, 3) + effects[GROUP], 0.7, observed=Y, dims="rows")
        found = numpyro_ila.cross_validate(folds=ROWS % 4, **OPTIONS)
    assert_exact(found, GROUP, ROWS % 4)

    def pooled(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 3)), 3), obs=y)

    other = numpyro_ila.cross_validate(pooled, (Y,), folds=ROWS % 4, **OPTIONS)
    assert list(arviz.compare({"pooled": other, "mixed": found}).index) == ["mixed", "pooled"]


@needs_arviz_1
def test_an_interrupt_keeps_the_finished_folds(monkeypatch):
    calls, draw = [], Job.draw

    def interrupted(job):
        calls.append(job)
        if len(calls) == 4:
            raise KeyboardInterrupt
        draw(job)

    monkeypatch.setattr(Job, "draw", interrupted)
    with pytest.warns(numpyro_ila.SamplingWarning, match="interrupted after 2 folds"):
        found = numpyro_ila.cross_validate(mixed, (GROUP, Y), folds=ROWS % 4, **OPTIONS)
    np.testing.assert_array_equal(np.isfinite(found.elpd_i), ROWS % 4 < 2)


@needs_arviz_1
def test_a_score_that_rests_on_a_few_draws_is_reported():
    y = np.where(ROWS == 5, 25.0, Y)
    with pytest.warns(numpyro_ila.SamplingWarning, match="a few draws.*Row 5"):
        numpyro_ila.cross_validate(location, (y,), folds=ROWS % 4, **OPTIONS)


def as_factor(y):
    numpyro.factor("y", dist.Normal(numpyro.sample("mu", dist.Normal())).log_prob(y))


def joint(y):
    mean = numpyro.sample("mu", dist.Normal()) * np.ones(y.size)
    numpyro.sample("y", dist.MultivariateNormal(mean, np.eye(y.size) + 0.5), obs=y)


def flat_groups(y):
    means = numpyro.sample("means", dist.ImproperUniform(dist.constraints.real, (), (6,)))
    numpyro.sample("y", dist.Normal(means[GROUP]), obs=y)


@needs_arviz_1
@pytest.mark.parametrize(
    ("model", "folds", "message"),
    [
        (as_factor, 4, "written as a factor"),
        (joint, 4, "does not split into rows"),
        (flat_groups, GROUP, "Fold 1 leaves the posterior improper.*means"),
        (location, GROUP[:5], "5 labels"),
        (location, 25, "25 folds for 24 rows"),
        (location, "all", "must be a number"),
    ],
)
def test_what_cannot_be_cross_validated_is_refused(model, folds, message):
    with pytest.raises(ValueError, match=message):
        numpyro_ila.cross_validate(model, (Y,), folds=folds, **OPTIONS)
