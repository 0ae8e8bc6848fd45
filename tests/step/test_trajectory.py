"""Exact draws stay exact after a move, whatever the step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.step.frame import Frame
from numpyro_ila.step.lengths import MAX_RETRIES
from numpyro_ila.step.trajectory import exact_move
from numpyro_ila.target import flat_target
from tests.helpers import assert_mean, log_gamma_potential

TARGETS = {
    "skewed": (log_gamma_potential, stats.loggamma(1)),
    "kinked": (lambda x: 2 * jnp.abs(x).sum(), stats.laplace(0, 0.5)),
    "walled": (lambda x: jnp.where(x > -0.5, x**2 / 2, jnp.inf).sum(), stats.truncnorm(-0.5, 99)),
    "NaN beyond a wall": (lambda x: (x - 3 * jnp.log(jnp.sqrt(x))).sum(), stats.gamma(2.5)),
    "stiff tails": (lambda x: (x**4).sum(), stats.gennorm(4)),
}
COUNT = 40_000
#: Long enough to need retries, and short enough to be accepted.
STEP_SIZES = {"walled": 0.3, "NaN beyond a wall": 1.0}


def move_all(potential, x, step_size):
    target = flat_target(potential, x[0], forward_mode=False)
    preconditioner = Dense(jnp.array([[1.0, 0.3], [-0.2, 0.8]]))

    def move(row):
        frame = Frame.at(target, preconditioner, jnp.array([1.0, 0.5]), target(row[0]))
        found = exact_move(frame, step_size, 0.5, jnp.int32(3), row[1], row[2], MAX_RETRIES)
        return found.end.point.x, found.num_grads

    rng = np.random.default_rng(1)
    rows = x, jnp.asarray(rng.normal(size=x.shape)), jnp.asarray(rng.uniform(size=len(x)))
    return jax.device_get(jax.lax.map(move, rows))


@pytest.mark.parametrize("name", TARGETS)
def test_invariance(precision, name):
    potential, exact = TARGETS[name]
    before = jnp.asarray(exact.rvs((COUNT, 2), random_state=0))
    after, num_grads = move_all(potential, before, jnp.asarray(STEP_SIZES.get(name, 2.5)))
    assert np.mean(np.any(after != before, axis=1)) > 0.05
    assert name == "walled" or np.mean(num_grads > 3) > 0.005, "no trajectory was retried"
    assert num_grads.max() <= 3 * (1 + 2 * MAX_RETRIES)
    ranks = exact.cdf(after), exact.cdf(np.asarray(before))
    for statistic in (
        lambda u: u,
        lambda u: (u - 0.5) ** 2,
        lambda u: u > 0.97,
        lambda u: u < 0.03,
    ):
        assert_mean(1.0 * statistic(ranks[0]) - statistic(ranks[1]), 0)


def test_a_gaussian_of_the_given_curvature_is_never_rejected(float64):
    target = flat_target(lambda x: x @ (jnp.array([1, 9]) * x) / 2, jnp.ones(2), False)
    frame = Frame.at(target, Dense(jnp.eye(2)), jnp.array([1.0, 9]), target(jnp.array([1.0, -2])))
    move = exact_move(
        frame, jnp.asarray(50.0), 0.5, jnp.int32(7), jnp.ones(2), jnp.asarray(0.5), MAX_RETRIES
    )
    assert move.accept_prob == pytest.approx(1, abs=1e-9)


def test_a_huge_energy_error_is_a_divergence():
    target = flat_target(lambda x: jnp.sum(x**4), jnp.ones(1), False)
    frame = Frame.at(target, Dense(jnp.eye(1)), jnp.ones(1), target(jnp.array([30.0])))
    move = exact_move(
        frame, jnp.asarray(1.0), 0.5, jnp.int32(1), jnp.ones(1), jnp.asarray(0.5), MAX_RETRIES
    )
    assert move.diverging
    assert np.isfinite(move.hamiltonian)
