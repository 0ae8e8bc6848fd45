"""NumPy code gets its answers from inside any trace."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_ila.jax_tools import host
from numpyro_ila.jax_tools.staging import stage

X = np.zeros(3, np.float32)


def newton(evaluator, x):
    """The number of calls depends on the data, and each asks for more than a batch."""
    query = evaluator.query("slope", ())
    while np.abs(slope := query(np.tile(x, (40, 1)))[-1]).max() > 1e-4:
        x = x - slope / np.exp(x)
    return x.astype(np.float32)


def logarithm(y, function=newton):
    slope = stage(lambda _, x: jnp.exp(x) - y, (), X)
    return host.run_through_callbacks(function, lambda *_: slope, {"slope": ()}, X.dtype, X, X)


@pytest.mark.parametrize(
    "transform",
    [lambda f: lambda ys: [f(y) for y in ys], jax.vmap, jax.pmap, lambda f: jax.jit(jax.vmap(f))],
    ids=["plain", "vmap", "pmap", "jit"],
)
def test_each_set_of_data_gets_its_own_run(transform):
    ys = np.array([[1, 1.1, 0.9], [2, 9, 0.1]], np.float32)
    np.testing.assert_allclose(transform(logarithm)(ys), np.log(ys), atol=1e-3)
    assert not host._SESSIONS


def test_an_error_on_the_host_ends_the_traced_run():
    def failing(evaluator, x):
        raise ValueError("no luck")

    with pytest.raises(Exception, match="no luck"):
        jax.block_until_ready(jax.jit(lambda y: logarithm(y, failing))(X))
    assert not host._SESSIONS


INTERRUPTED = """
import signal, threading, time
import jax
from tests.jax_tools.test_host import X, logarithm

def endless(evaluator, x):
    global thread
    thread = threading.current_thread()
    time.sleep(0.2)
    signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
    time.sleep(0.2)
    while True:
        evaluator.query("slope", ())(x)

# As in a job that runs in the background.
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGTERM, signal.default_int_handler)
try:
    jax.block_until_ready(jax.jit(lambda y: logarithm(y, endless))(X))
    time.sleep(1)
except KeyboardInterrupt:
    thread.join(10)
    print("interrupted", thread.is_alive())
"""


def test_an_interrupt_stays_an_interrupt_and_ends_the_thread():
    root = Path(__file__).parents[2]
    command = [sys.executable, "-c", INTERRUPTED]
    assert (
        subprocess.check_output(command, cwd=root, text=True, timeout=120) == "interrupted False\n"
    )


def test_the_cost_counts_products_and_the_trips_of_a_loop():
    matrix = np.ones((100, 200), np.float32)

    def cost(function):
        return stage(function, matrix[0]).computation.cost

    once = cost(lambda x: matrix @ x)
    assert once == pytest.approx(100 * 200 / 4, rel=0.01)
    assert cost(lambda x: jax.lax.map(lambda k: matrix @ (k * x), jnp.arange(7.0))) > 7 * once
