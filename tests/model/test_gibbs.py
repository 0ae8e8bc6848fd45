import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS
from numpyro.infer.gibbs import DiscreteGibbs, Gibbs

from numpyro_ila import ILA, diagnose
from tests.helpers import BIAS, assert_mean, assert_moments, fit


def chained():
    centre = numpyro.sample("centre", dist.Normal(1, 0.2))
    numpyro.sample("scale", dist.LogNormal(centre, 0.3).expand([2]))


@pytest.mark.parametrize("ila_first", [True, False])
@pytest.mark.slow
def test_beside_nuts(ila_first):
    blocks = [(ILA(chained), ["scale"]), (NUTS(chained), ["centre"])]
    mcmc = fit(Gibbs(blocks if ila_first else blocks[::-1]), draws=10_000)
    assert_moments(mcmc.get_samples()["centre"], 1, 0.2)
    assert_moments(np.log(mcmc.get_samples()["scale"]), 1, 0.13**0.5)
    assert diagnose(mcmc).ok


def test_takes_constrained_starting_values():
    kernel = Gibbs([(ILA(chained), ["scale"]), (NUTS(chained), None)])
    state = kernel.init(jax.random.key(0), 0, {"scale": jnp.array([2.0, 3.0])}, (), {})
    np.testing.assert_allclose(state.z["scale"], np.log([2, 3]), rtol=1e-6)


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.slow
def test_beside_a_discrete_block(adjusted):
    def mixture():
        which = numpyro.sample("which", dist.Bernoulli(0.3))
        numpyro.sample("x", dist.Normal(2.0 * which, 1.0 + which))

    kernel = Gibbs([(DiscreteGibbs(mixture), ["which"]), (ILA(mixture, adjusted=adjusted), None)])
    draws = fit(kernel, draws=8000).get_samples()
    assert_mean(draws["which"], 0.3)
    assert_moments(draws["x"], 0.6, (0.7 + 0.3 * 8 - 0.36) ** 0.5, bias=0 if adjusted else BIAS)


def test_refuses_a_support_that_another_block_sets():
    def bounded():
        numpyro.sample("x", dist.Uniform(0, numpyro.sample("top", dist.Exponential())))

    with pytest.raises(ValueError, match=r"depends on \['top'\].*one block"):
        fit(Gibbs([(ILA(bounded), ["x"]), (NUTS(bounded), None)]))


def test_a_block_samples_the_model_that_gibbs_reports_on():
    def model():
        first = numpyro.sample("first", dist.Normal())
        offset = numpyro.param("keyed", jax.random.normal) + jax.random.normal(numpyro.prng_key())
        fitted = numpyro.sample("x", dist.Normal(first, 1e3)) + 10 * offset
        numpyro.sample("y", dist.Normal(numpyro.deterministic("fitted", fitted), 0.1), obs=0.0)

    kernel = Gibbs([(NUTS(model), ["first"]), (ILA(model), None)])
    assert_moments(fit(kernel, warmup=50, draws=1000).get_samples()["fitted"], 0, 0.1)
