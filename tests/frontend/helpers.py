"""A model with a closed form, and a short run, for the tests of ``sample``."""

import contextlib

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_ila
from tests.helpers import assert_moments

Y = np.array([0.3, -0.4, 1.1, 0.7])


def location(y, name="mu"):
    numpyro.sample("y", dist.Normal(numpyro.sample(name, dist.Normal(0, 10)), 1), obs=y)


def short_run(model, *args, **options):
    defaults = {"chains": 2, "draws": 600, "tune": 300, "random_seed": 0}
    return numpyro_ila.sample(model, args, **defaults | options)


def pooled(result, name):
    return np.concatenate(result.posterior[name].values)


def assert_location(result, y, name="mu"):
    precision = len(y) + 0.01
    assert_moments(pooled(result, name), np.sum(y) / precision, precision**-0.5)
    assert numpyro_ila.diagnose(result).ok


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, _, **details):
        if "backend_compile" in event:
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
