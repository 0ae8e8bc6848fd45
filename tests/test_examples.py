import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density
from scipy import stats

from examples.benchmarks.applied import hsgp
from examples.benchmarks.exact import from_grid, midpoints
from examples.benchmarks.fits import peer_seconds
from examples.benchmarks.marginal import Marginal, dense_gram, marginal_summary
from examples.benchmarks.metrics import least_ess, summarise, worst_errors
from examples.benchmarks.mixed import Predictor, Term, linear_mixed
from examples.benchmarks.page import with_table
from examples.benchmarks.posteriors import load
from examples.benchmarks.speed import seconds_to_enough
from examples.musk_data import DataError, load_musk

ROOT = Path(__file__).parents[1]


def musk_like_text():
    """Simulated rows in the layout of clean1.data."""
    rng = np.random.default_rng(0)
    rows = (
        ",".join([f"MUSK-{i}", f"{i}_1+1", *map(str, rng.integers(-300, 300, 166)), f"{i % 2}."])
        for i in range(476)
    )
    return "\n" + "\n".join(rows) + "\n"


@pytest.mark.parametrize(
    ("encoding", "newline", "separator"),
    [("ascii", "\n", ","), ("utf-8-sig", ";\r\n", ";"), ("utf-16", "\r", "\t")],
)
def test_musk_reader(tmp_path, encoding, newline, separator):
    text = musk_like_text()
    raw = np.loadtxt(text.splitlines(), delimiter=",", usecols=range(2, 169))
    path = tmp_path / "clean1.data"
    path.write_bytes(text.replace(",", separator).replace("\n", newline).encode(encoding))
    X, y = load_musk(path)
    np.testing.assert_allclose(X * raw[:, :-1].std(0) + raw[:, :-1].mean(0), raw[:, :-1], atol=1e-9)
    np.testing.assert_array_equal(y, raw[:, -1])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:2000], "line 4: found"),
        (lambda text: text.replace(",1.\n", ",2.\n", 1), "line 3: the class is 2"),
        (lambda text: text.replace(",0.\n", ",?\n", 1), "line 2: could not convert"),
        (lambda text: text + text, "952 rows"),
        (lambda text: "\x1f\x9d" + text, "compressed"),
    ],
)
def test_malformed_musk_files(tmp_path, damage, message):
    (tmp_path / "clean1.data").write_text(damage(musk_like_text()), encoding="latin-1")
    with pytest.raises(DataError, match=f"{message}.*UCI"):
        load_musk(tmp_path / "clean1.data")


@pytest.mark.parametrize("name", ["musk", "kidiq", "sleepstudy_centred"])
def test_missing_data(tmp_path, name):
    with pytest.raises(DataError, match="Cannot read"):
        load(name, tmp_path)


def test_benchmark_metrics():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1, 4000))
    errors = worst_errors({"x": 1.2 * x}, summarise({"x": x[0]}))
    np.testing.assert_allclose(errors, [0, 0.2, 0.2 * 1.645], atol=0.02)
    flipping = np.repeat(np.abs(x[:, :40]), 100, axis=1) * (-1) ** np.arange(4000)
    assert least_ess({"x": flipping}) < 100 < 3000 < least_ess({"x": x})


def test_a_short_table_of_a_mixed_model_is_refused(tmp_path):
    (tmp_path / "mixed").mkdir()
    file = tmp_path / "mixed" / "sleepstudy.csv.gz"
    np.savetxt(file, np.ones((5, 3)), delimiter=",", header="y,days,subject", comments="")
    with pytest.raises(DataError, match="5 rows, not 180"):
        load("sleepstudy", tmp_path)


def test_metrics_pass_over_the_fixed_entries_of_a_cholesky_factor():
    angle = np.random.default_rng(0).normal(0, 0.3, (1, 4000))

    def factor(angle):
        return np.stack([np.ones_like(angle), 0 * angle, np.sin(angle), np.cos(angle)], axis=-1)

    reference = summarise({"L": factor(angle)[0]}, noisy=True)
    assert worst_errors({"L": factor(angle)}, reference).max() == 0
    assert worst_errors({"L": factor(angle + 0.3)}, reference)[0] > 0.8
    assert 3000 < least_ess({"L": factor(angle)}) < 5000


def test_a_peer_that_was_cut_short_is_projected():
    fit = {"seconds": 70, "chain_seconds": 50, "chains": 1, "ess": 100}
    assert peer_seconds(fit) == "~220"
    assert peer_seconds(fit | {"chains": 4}) == "70"
    assert seconds_to_enough(fit) == 70 + 9 * 50
    assert seconds_to_enough(fit | {"ess": 4000}) == 70


def integrated(model, values, linear):
    """The log of the model's integral over the sites in ``linear``, in which it is Gaussian."""
    zeros, unravel = ravel_pytree({k: np.zeros(v) for k, v in linear.items()})

    def joint(x):
        return log_density(model, (), {}, values | unravel(x))[0]

    expand = jax.jit(lambda x: (*jax.value_and_grad(joint)(x), -jax.hessian(joint)(x)))
    value, slope, precision = jax.device_get(expand(zeros))
    log_det = np.linalg.slogdet(precision / (2 * np.pi))[1]
    return value + (slope @ np.linalg.solve(precision, slope) - log_det) / 2


def closed_form(marginal, values, rows):
    """The same from the Gram matrix, by the determinant lemma and Woodbury's identity."""
    products, log_det = marginal.gram(values)
    residual = np.append(-marginal.prior_mean, 1)
    cross = marginal.prior_sd * (products[:-1] @ residual)
    inner = np.eye(len(cross)) + np.outer(marginal.prior_sd, marginal.prior_sd) * products[:-1, :-1]
    square = residual @ products @ residual - cross @ np.linalg.solve(inner, cross)
    deviance = square + log_det + np.linalg.slogdet(inner)[1] + rows * np.log(2 * np.pi)
    return sum(p.log_prob(values[k]).sum() for k, p in marginal.priors.items()) - deviance / 2


@pytest.mark.parametrize("centred", [False, True])
def test_the_closed_form_integrates_out_crossed_effects(float64, centred):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(30), rng.normal(size=30)])
    terms = [
        Term(name="a", level=np.arange(30) % 7, Z=X, scales=[1, 2]),
        Term(name="b", level=np.arange(30) % 4, Z=X, scales=[2, 1]),
        Term(name="c", level=np.arange(30) // 10, Z=X[:, 1:], scales=[3]),
    ]
    mean = Predictor(X=X, prior_mean=[1, -1], prior_sd=[2, 0.5], terms=terms)
    mixed = linear_mixed(rng.normal(size=30), mean, noise_scale=1.5)
    values = {
        "sigma": np.array(0.7),
        "a_sd": np.array([0.5, 1.3]),
        "a_corr": np.array([[1, 0], [0.6, 0.8]]),
        "b_sd": np.array([0.9, 0.2]),
        "b_corr": np.array([[1, 0], [-0.8, 0.6]]),
        "c_sd": np.array([0.4]),
    }
    linear = {"beta": 2, "a": (7, 2), "b": (4, 2), "c": (3, 1)}
    expected = integrated(lambda: mixed.model(centred), values, linear)
    assert closed_form(mixed.marginal, values, 30) == pytest.approx(expected, abs=1e-8)


def test_the_closed_form_integrates_out_the_basis_of_hsgp(float64):
    case = hsgp()
    values = {"ell": np.array(1.2), "eta": np.array(0.8), "s": np.array(0.4)}
    expected = integrated(case.model, values, {"a": (), "z": 25})
    assert closed_form(case.marginal, values, 120) == pytest.approx(expected, abs=1e-8)


def test_importance_sampling_agrees_with_a_grid_on_a_funnel(float64):
    y = np.array([0.3, 2.1, -0.4, 1.5, 3.0, 0.9])
    marginal = Marginal(
        priors={"tau": dist.HalfNormal(2.0)},
        gram=lambda values: dense_gram(np.ones(6), y, (1 + values["tau"] ** 2) * np.eye(6)),
        site="mu",
        prior_mean=np.array([-1.0]),
        prior_sd=np.array([1.5]),
        points=1024,
    )
    mu, tau = np.meshgrid(midpoints(-4, 5, 300), midpoints(0, 8, 300), indexing="ij")
    logs = stats.norm.logpdf(y, mu[..., None], np.hypot(1, tau)[..., None]).sum(-1)
    logs += stats.norm.logpdf(mu, -1, 1.5) + stats.norm.logpdf(tau, 0, 2)
    exact = summarise(from_grid(logs, mu=mu[:, 0], tau=tau[0]))
    found = marginal_summary(marginal)
    for site, rows in exact.items():
        np.testing.assert_allclose(found[site][:4], rows[:4], atol=0.03 * rows[1, 0])


def run_sharded(*option_lists):
    command = [sys.executable, "-m", "examples.sharded"]
    processes = [
        subprocess.Popen([*command, *options], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for options in option_lists
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [json.loads(output[output.index("{") :].splitlines()[0]) for output in outputs]


@pytest.mark.slow
def test_sharded_rows_give_the_single_device_posterior():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
    (single,) = run_sharded([])
    results = run_sharded(["--devices", "2"]) + run_sharded(
        *([*cluster, "--rank", r] for r in "01")
    )
    for result in results:
        assert (single["devices"], result["devices"], result["failed steps"]) == (1, 2, 0)
        # One key makes the same draws, up to the order of the sums.
        for moment in ("mean", "sd"):
            np.testing.assert_allclose(
                result[moment], single[moment], atol=0.01 * min(single["sd"])
            )


def test_importing_prints_nothing_and_changes_no_setting():
    program = (
        "import jax, numpyro; before = dict(jax.config.values); import numpyro_ila;"
        "assert dict(jax.config.values) == before"
    )
    done = subprocess.run([sys.executable, "-Wd", "-c", program], cwd=ROOT, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_a_table_is_replaced_and_the_prose_around_it_kept():
    page = "Before.\n\n<!-- speed -->\n| old |\n|---|\n\nAfter.\n<!-- tall -->\n| other |\n"
    assert with_table(page, "speed", "| new |") == page.replace("| old |\n|---|", "| new |")
    with pytest.raises(ValueError, match="<!-- sweep -->"):
        with_table(page, "sweep", "| new |")
