import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from examples.benchmarks.__main__ import with_table
from examples.benchmarks.metrics import least_ess, summarise, worst_errors
from examples.benchmarks.posteriors import load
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


@pytest.mark.parametrize("name", ["musk", "kidiq"])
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
