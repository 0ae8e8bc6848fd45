"""A dense preconditioner gives way to a low-rank one where that whitens nearly as well."""

from types import SimpleNamespace

import numpy as np
import pytest

from numpyro_ila.fitting.learning import compress_if_it_pays
from numpyro_ila.geometry.dense import Dense
from numpyro_ila.geometry.interface import Moves
from numpyro_ila.geometry.low_rank import LowRank
from numpyro_ila.target import Point

DIM = 320


def chosen(num_stretched, gradient_cost):
    """For a target whose gradients are a Gaussian's and some noise, as a bent one's are."""
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(DIM, num_stretched)))[0]
    factor = np.exp(rng.normal(size=(DIM, 1))) * (np.eye(DIM) + 15 * directions @ directions.T)
    u, noise = rng.normal(size=(2, 200, DIM))
    draws = Point(x=u @ factor.T, energy=None, grad=(u + noise) @ np.linalg.inv(factor))
    return compress_if_it_pays(SimpleNamespace(cost=gradient_cost), Dense(factor), draws)


@pytest.mark.parametrize(
    ("num_stretched", "gradient_cost", "kind"),
    [(3, 1e4, LowRank), (150, 1e4, Dense), (3, 1e7, Dense)],
)
def test_it_takes_few_directions_and_a_cheap_gradient(num_stretched, gradient_cost, kind):
    assert isinstance(chosen(num_stretched, gradient_cost), kind)


def test_a_preconditioner_with_no_directions_left_can_be_fitted_anew():
    rng = np.random.default_rng(0)
    u = 10 * rng.normal(size=(100, 5))
    new = LowRank.diagonal(np.ones(5)).refit(Moves(u, u / 100), None, None, rng)
    np.testing.assert_allclose(new.scale, 10, rtol=1e-3)
