"""Whatever its values, a learnt transform is a bijection with the right Jacobian and gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_ila.jax_tools.arrays import with_precision
from numpyro_ila.storage.rescaling import Rescaling
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.kinds import learnt_kinds, room_to_learn
from numpyro_ila.transforms.kinds.partition import Partition
from numpyro_ila.transforms.kinds.shear import Shear
from numpyro_ila.transforms.kinds.warp import Warp

DIM, ANCHORS = 9, np.array([7, 2])
FREE = ~np.isin(np.arange(DIM), ANCHORS)


def random_shear(rng):
    """Its last column is the second anchor, which may read only the first."""
    weights, *rest = (rng.normal(0, 0.1, shape) for shape in [(2, 4, 4), 4, (2, 4), (2, 4)])
    weights[1, :, 3] = weights[0, 3, 3] = rest[1][1, 3] = rest[2][1, 3] = 0
    return Shear(ANCHORS, rng.normal(size=(2, 2)), np.array([8, 0, 3, 2]), weights, *rest)


PARTS = {
    "warp": lambda rng: Warp(ANCHORS, rng.uniform(0.5, 1, (6, 2))),
    "shear": random_shear,
    "partition": lambda rng: Partition(ANCHORS, np.array(rng.normal()), np.True_),
    "rescaling": lambda rng: Rescaling(
        ANCHORS, rng.normal(size=DIM), FREE * rng.normal(size=(2, DIM)), np.array(1.0)
    ),
}


@jax.jit
def by_autodiff(part, x, grad):
    (y, log_det), pull_back = jax.vjp(part.forward, x)
    jacobian = jax.jacfwd(lambda v: part.forward(v)[0])(x)
    return y, log_det, part.inverse(y), jacobian, pull_back((grad, -jnp.ones_like(log_det)))[0]


@pytest.mark.parametrize("name", PARTS)
def test_numpy_and_jax_agree_with_autodiffs_jacobian(precision, name):
    tolerance = (
        {"rtol": 1e-4, "atol": 1e-4} if precision == "float64" else {"rtol": 3e-3, "atol": 3e-3}
    )

    @given(st.integers(0, 10**6))
    def check(seed):
        rng = np.random.default_rng(seed)
        part, (x, grad) = PARTS[name](rng), rng.uniform(-1, 1, (2, 3, DIM))
        inputs = with_precision((part, x[1], grad[1]), precision)
        y, log_det, back, jacobian, pulled = jax.device_get(by_autodiff(*inputs))
        np.testing.assert_allclose(back, x[1], **tolerance)
        np.testing.assert_allclose(log_det, np.linalg.slogdet(jacobian)[1], **tolerance)
        ys, log_dets = part.forward(x)
        np.testing.assert_allclose(part.inverse(ys), x, atol=1e-8)
        for found, expected in ((ys, y), (log_dets, log_det), (part.pull_back(x, grad), pulled)):
            np.testing.assert_allclose(found[1], expected, **tolerance)

    check()


@pytest.mark.parametrize("name", [kind.tag for kind in learnt_kinds()])
def test_padding_keeps_the_map_and_a_blank_is_the_identity(name):
    rng = np.random.default_rng(0)
    part, x = PARTS[name](rng), rng.normal(size=DIM)
    template = Transforms(room_to_learn(DIM))
    padded = Transforms((part,)).padded(template)
    assert jax.tree.map(np.shape, padded) == jax.tree.map(np.shape, template)
    for found, expected in zip(padded.forward(x), part.forward(x), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    np.testing.assert_allclose(template.forward(x)[0], x, atol=1e-12)
