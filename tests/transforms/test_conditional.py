"""The scales and their terms are read from the gradient alone."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import sparse

from examples.benchmarks.forms import FORMS, Hierarchy
from numpyro_ila import ILA
from numpyro_ila.fitting.starts import find_structure, recentred_at
from numpyro_ila.transforms.banded import cheapest_shape

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def prepared(model):
    kernel = ILA(model)
    setup = kernel._setup(kernel._checked((), {}).given((), {}, None))
    names = np.repeat(sorted(setup.problem.like), setup.problem.sites.sizes)
    return setup.task(setup.choose_unit(), 0), setup.target(), names


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("is_walk", "precision"), [(False, "float32"), (True, "float64")], indirect=["precision"]
)
def test_a_gaussian_hierarchy_becomes_a_standard_normal_however_it_is_written(
    form, is_walk, precision
):
    (task, target, names), rng = (
        prepared(Hierarchy(is_walk, 1.0, False).written(form)),
        np.random.default_rng(0),
    )
    mapped = recentred_at(task, target, rng.uniform(-0.5, 0.5, (1, task.dim)), rng)
    scales = np.isin(names, ["sd", "noise"])
    assert sorted(mapped.transforms.conditional.scales) == list(np.flatnonzero(scales))
    x = rng.uniform(-1.5, 1.5, (20, task.dim))
    np.testing.assert_allclose(
        mapped(x).grad[:, ~scales], x[:, ~scales], atol=0.1 if precision == "float32" else 1e-3
    )


def test_a_global_scale_multiplies_the_local_ones(float64):
    def horseshoe():
        scale = sample("overall", dist.HalfCauchy()) * sample("own", dist.HalfCauchy().expand([3]))
        sample("y", dist.Normal(sample("beta", dist.Normal(0, scale))), obs=np.arange(3.0))

    (task, target, names), rng = prepared(horseshoe), np.random.default_rng(0)
    mapped, x = recentred_at(task, target, np.full((1, 7), 0.3), rng), rng.uniform(-3, 3, (20, 7))
    np.testing.assert_allclose(mapped(x).grad[:, names == "beta"], x[:, names == "beta"], atol=1e-3)


def test_a_poisson_intercept_changes_curvatures_but_is_no_scale(precision):
    def model():
        effect = sample("effect", dist.Normal(0, sample("sd", dist.HalfNormal())).expand([10]))
        sample(
            "y",
            dist.Poisson(jnp.exp(sample("intercept", dist.Normal()) + effect)),
            obs=np.arange(10),
        )

    (task, target, names), rng = prepared(model), np.random.default_rng(0)
    assert list(names[find_structure(target, rng.uniform(-1, 1, task.dim), rng)[2]]) == ["sd"]


def test_a_shuffled_band_with_dense_rows_is_found():
    matrix = sum(np.eye(400, k=k) for k in range(-2, 3))
    matrix[:3] = matrix[:, :3] = 1
    order = np.random.default_rng(0).permutation(400)
    shape = cheapest_shape(sparse.csr_array(matrix[order][:, order]))
    assert (shape.width, shape.num_border) == (2, 3)
    assert sorted(order[shape.order[-3:]]) == [0, 1, 2]
