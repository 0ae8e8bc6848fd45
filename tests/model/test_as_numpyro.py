"""What NUTS runs, ILA runs, and NumPyro's own tools read its draws rightly."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import init_to_value, log_likelihood
from scipy import stats

from numpyro_ila import ILA
from tests.helpers import assert_moments, fit, sampler

KEY = jax.random.key(0)


def backwards():
    def step(_, centre):
        x = sample("x", dist.Normal(centre, 0.1))
        sample("y", dist.Normal(x, 0.1), obs=centre)
        return None, numpyro.deterministic("copy", x)

    scan(step, None, jnp.arange(3.0), reverse=True)


def test_draws_of_a_reversed_scan_are_in_the_order_that_it_reads_them():
    draws = fit(ILA(backwards), warmup=0, draws=1000).get_samples()
    assert_moments(draws["x"], [2, 1, 0], 0.005**0.5)
    expected = stats.norm.logpdf(np.arange(3), draws["copy"], 0.1)
    np.testing.assert_allclose(
        log_likelihood(backwards, {"x": draws["x"]})["y"], expected, atol=1e-3
    )


def test_an_initial_value_of_a_reversed_scan_is_read_in_that_order():
    strategy = init_to_value(values={"x": jnp.array([5.0, 6, 7])})
    guess = ILA(backwards, init_strategy=strategy).init(KEY, 0).search.guess
    np.testing.assert_allclose(guess, [5, 6, 7], atol=0.01)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_branch_that_is_not_taken_is_not_validated(transform):
    def model():
        x = sample("x", dist.Normal(3, 0.1))
        branches = (lambda _, s=s: sample("y", dist.Normal(0, s * x), obs=3.0) for s in (1, -1))
        cond(x > 0, *branches, None)

    mode = transform(lambda key: ILA(model).init(key, 0).search.mode)(KEY)
    np.testing.assert_allclose(mode, 3, atol=0.01)


def test_a_site_that_a_handler_has_set_is_warned_of():
    model = handlers.substitute(lambda: sample("x", dist.Normal()), {"x": 1.0})
    with pytest.warns(UserWarning, match="skipping initialization of site 'x'"):
        ILA(model).postprocess_fn((), {})


def test_trial_values_outside_a_support_provoke_no_warning():
    def model():
        numpyro.factor("wall", dist.Gamma(9, 1).log_prob(sample("x", dist.Normal(9, 3)) - 1.9))

    assert ILA(model).init(KEY, 20).search.mode > 9


@pytest.mark.parametrize("aid", [jax.checking_leaks, lambda: jax.debug_nans(True)])
@pytest.mark.slow
def test_a_healthy_hierarchy_runs_under_jaxs_debugging_aids(aid):
    def model():
        x = sample("x", dist.StudentT(5, 0, sample("sd", dist.HalfNormal())).expand([3]))
        sample("y", dist.Normal(x), obs=jnp.arange(3.0))

    with aid():
        assert np.ptp(fit(ILA(model), warmup=20, draws=20).get_samples()["sd"]) > 0


@pytest.mark.parametrize("reads", ["with a slope", "only by steps"])
@pytest.mark.slow
def test_a_resumed_run_follows_a_coordinate_that_new_data_read(reads):
    def model(seen):
        free = sample("free", dist.Normal().mask(False))
        sample("other", dist.Normal())
        value = free if reads == "with a slope" else jnp.round(4 * free) / 4
        sample("y", dist.Normal(value, 1).mask(seen), obs=3.0)

    mcmc = sampler(ILA(model, adjusted=True), 100, 8000, jit_model_args=True)
    mcmc.warmup(KEY, np.array(False))
    assert mcmc.last_state.fitted.transforms.unused[0]
    mcmc.run(jax.random.key(1), np.array(True))
    assert_moments(mcmc.get_samples()["free"][100:], 3, 1)


def in_scan():
    mean = sample("mean", dist.Normal())

    def step(_, rows):
        with plate("row", 50, subsample_size=5):
            sample("y", dist.Normal(mean), obs=numpyro.subsample(rows, 0))
        return None, None

    scan(step, None, jnp.ones((2, 50)))


def in_cond():
    def branch(mean):
        with plate("row", 50, subsample_size=5):
            return sample("y", dist.Normal(mean), obs=jnp.ones(5))

    cond(True, branch, branch, sample("mean", dist.Normal()))


def named_twice(*batches):
    def model():
        mean = sample("mean", dist.Normal())
        for number, batch in enumerate(batches):
            with plate("row", 50, subsample_size=batch):
                sample(f"y{number}", dist.Normal(mean), obs=numpyro.subsample(jnp.ones(50), 0))

    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (in_scan, "subsampled inside scan or cond"),
        (in_cond, "subsampled inside scan or cond"),
        *(
            (named_twice(*b), "named 'row'.*not subsampled alike")
            for b in ((5, None), (None, 5), (5, 10))
        ),
    ],
)
def test_subsampling_that_cannot_be_followed_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        ILA(model).init(KEY, 0)


def test_the_only_concrete_values_are_those_of_the_init_strategy():
    def model():
        x = sample("x", dist.Normal(1000, 10))
        assert isinstance(x, jax.core.Tracer) or x > 500

    kernel = ILA(model, init_strategy=numpyro.infer.init_to_value(values={"x": 990.0}))
    assert_moments(fit(kernel, draws=500).get_samples()["x"], 1000, 10)
