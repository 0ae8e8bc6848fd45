import gc
import os

import jax
import matplotlib
import numpyro
import pytest
from hypothesis import settings

# The suite's time is nearly all compilation of tiny models, and these flags cut it by half or more.
_flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    _flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
# CI sets this variable to run some fits as users do.
if not os.environ.get("TEST_WITH_XLA_DEFAULTS"):
    os.environ["XLA_FLAGS"] = " ".join(_flags).strip()
# Tracing makes millions of objects, and the suite keeps most, so searching them for cycles is slow.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
numpyro.set_host_device_count(2)
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def _precision(name):
    # The global setting, because host callbacks run on threads that a context would not reach.
    jax.config.update("jax_enable_x64", name == "float64")
    yield name
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def float64():
    yield from _precision("float64")


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    yield from _precision(request.param)
