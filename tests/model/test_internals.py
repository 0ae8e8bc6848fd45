"""The behaviour that we rely on in NumPyro beyond its public interface."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan

from numpyro_ila.dependencies import unstable
from numpyro_ila.model import internals
from numpyro_ila.model.sites import read_sites


def test_a_missing_name_fails_when_it_is_used_and_names_the_tested_versions():
    missing = unstable("numpyro.util:_gone", internals.TESTED)
    with pytest.raises(ImportError, match=r"numpyro.util._gone.*tested with numpyro 0\.22"):
        missing()


def test_control_flow_marks_its_sites_and_its_direction():
    def walk(name, reverse):
        scan(lambda x, _: (sample(name, dist.Normal(x)), None), 0.0, None, 2, reverse=reverse)

    def model():
        walk("back", True)
        cond(
            sample("top", dist.Normal()) > 0, *[lambda _: sample("branch", dist.Normal())] * 2, None
        )
        walk("forth", False)

    sites = read_sites(model)
    assert (sites.nested, sites.backwards) == ({"back", "branch", "forth"}, {"back"})


def test_a_scan_counts_its_steps_in_the_order_that_they_run():
    def model():
        return scan(lambda *_: (None, sample("x", dist.Normal())), None, None, 3, reverse=True)[1]

    def step(site):
        return 1.0 * internals.scan_step(site) if site["type"] == "sample" else None

    np.testing.assert_array_equal(
        handlers.substitute(handlers.seed(model, 0), None, step)(), [2, 1, 0]
    )


def test_masks_are_read_through_plates_and_events():
    def model():
        with plate("row", 2), handlers.mask(mask=jnp.array([True, False])):
            sample("x", dist.Normal(jnp.zeros(3)).to_event(1))

    base, live = internals.unwrapped(handlers.trace(handlers.seed(model, 0)).get_trace()["x"]["fn"])
    assert isinstance(base, dist.Normal)
    np.testing.assert_array_equal(live, [[True], [False]])
