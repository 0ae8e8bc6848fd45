"""A new kind of stage takes a class and a place in one list. Nothing else needs to know of it."""

import pickle
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import special

from numpyro_ila import ILA, diagnose, log_marginal_likelihood
from numpyro_ila.transforms import Transforms, kinds
from numpyro_ila.transforms.interface import ModelStage, Proposal, Turn
from numpyro_ila.transforms.reading import listed
from tests.helpers import assert_moments, fit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sinh(ModelStage):
    """Stretches the tails of the sites called "heavy"."""

    tag = "sinh"
    mask: np.ndarray

    @classmethod
    def turn(cls, model):
        return Turn.FIRST if "heavy" in model.sites else None

    @classmethod
    def propose(cls, model, survey):
        stage = cls(model.sites == "heavy")
        return Proposal(blank=stage.blank(), fit=lambda target, draws, rng: stage)

    def forward(self, x, functions=None):
        return jnp.where(self.mask, jnp.sinh(x), x), jnp.sum(self.mask * jnp.log(jnp.cosh(x)))

    def inverse(self, y, functions=None):
        return jnp.where(self.mask, jnp.arcsinh(y), y)

    def blank(self):
        return Sinh(np.zeros_like(self.mask))

    def describe(self, model):
        return f"Stretched: {listed(model.sites_of(self.mask))}."


def model():
    sample("heavy", dist.StudentT(3.0))
    sample("y", dist.Normal(sample("light", dist.Normal())), obs=1.0)


def test_it_is_fitted_stored_resumed_described_and_normalised(monkeypatch):
    monkeypatch.setattr(kinds, "KINDS", [*kinds.KINDS, Sinh])
    mcmc = pickle.loads(pickle.dumps(fit(ILA(model), warmup=200, draws=10)))
    assert isinstance(mcmc.last_state.fitted.transforms.stages[-1], Sinh)
    mcmc.post_warmup_state, mcmc.num_samples = mcmc.last_state, 3000
    mcmc.run(jax.random.key(1))
    assert_moments(special.stdtr(3, mcmc.get_samples()["heavy"]), 0.5, 12**-0.5)
    assert "Stretched: heavy." in diagnose(mcmc).summary
    found = log_marginal_likelihood(mcmc)
    exact = -np.log(4 * np.pi) / 2 - 1 / 4
    assert found.estimate == pytest.approx(exact, abs=4 * found.standard_error)


def test_a_pickle_with_an_unknown_stage_names_it(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(kinds, "KINDS", [*kinds.KINDS, Sinh])
        stored = pickle.dumps(Transforms((Sinh(np.ones(2, bool)),)))
    with pytest.raises(ValueError, match="a stage 'sinh' that is not known"):
        pickle.loads(stored)
