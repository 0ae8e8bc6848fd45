"""Every transform is a bijection with the right Jacobian and gradient, whatever its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_ila.jax_tools.arrays import with_precision
from numpyro_ila.transforms import Conditional, Rescaling, Shear, Transforms, Warp
from numpyro_ila.transforms.banded import Shape
from numpyro_ila.transforms.conditional import Form, _in_basis

DIM, ANCHORS = 9, np.array([7, 2])
FREE = ~np.isin(np.arange(DIM), ANCHORS)
ORDER = np.array([3, 0, 8, 2, 5, 1, 6, 7, 4])


def conditional(shape, in_basis=False):
    def make(rng):
        rows, columns = shape.entries
        pattern = np.zeros((DIM, DIM))
        pattern[rows, columns] = pattern[columns, rows] = 1
        noise = rng.uniform(-1, 1, (3, DIM, DIM))
        terms = (pattern * (noise + noise.mT) / 16 + np.eye(DIM)) * np.outer(FREE, FREE)
        terms[0] += np.diag(~FREE)
        found = Conditional(
            ANCHORS, rng.normal(size=2), FREE * rng.normal(size=DIM),
            np.vstack([np.zeros(2), rng.normal(size=(2, 2))]),
            *shape.unpack(terms[:, rows, columns]),
            (FREE * rng.normal(size=(3, DIM)))[:, shape.order],
            np.stack([shape.order, np.argsort(shape.order)]), rng.lognormal(size=DIM) ** FREE, None,
        )  # fmt: skip
        return _in_basis(found) if in_basis else found

    return make


PARTS = {
    "warp": lambda rng: Warp(ANCHORS, rng.uniform(0.5, 1, (6, 2))),
    "shear": lambda rng: Shear(
        ANCHORS, rng.normal(size=(2, 2)), FREE * rng.normal(0, 0.1, (2, 3, DIM))
    ),
    "rescaling": lambda rng: Rescaling(
        ANCHORS, rng.normal(size=DIM), FREE * rng.normal(size=(2, DIM)), np.array(1.0)
    ),
    "diagonal": conditional(Shape(ORDER, 0, 0)),
    "arrowhead": conditional(Shape(ORDER, 0, 3)),
    "band": conditional(Shape(ORDER, 1, 0)),
    "band and border": conditional(Shape(ORDER, 2, 2)),
    "dense": conditional(Shape.dense(DIM)),
    "basis": conditional(Shape.dense(DIM), in_basis=True),
}


@jax.jit
def by_autodiff(part, x, grad):
    (y, log_det), pull_back = jax.vjp(part.place, x)
    jacobian = jax.jacfwd(lambda v: part.place(v)[0])(x)
    return y, log_det, part.locate(y), jacobian, pull_back((grad, -jnp.ones_like(log_det)))[0]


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
        ys, log_dets = part.place(x)
        np.testing.assert_allclose(part.locate(ys), x, atol=1e-8)
        for found, expected in ((ys, y), (log_dets, log_det), (part.pull_back(x, grad), pulled)):
            np.testing.assert_allclose(found[1], expected, **tolerance)

    check()


@pytest.mark.parametrize("name", PARTS)
def test_padding_keeps_the_map_and_a_blank_is_the_identity(name):
    rng = np.random.default_rng(0)
    part, x = PARTS[name](rng), rng.normal(size=DIM)
    form = getattr(part, "form", Form(Shape.dense(DIM), True))
    template = Transforms.template(DIM, form, 4, True, False, False)
    slot = name if name in Transforms._fields else "conditional"
    padded = Transforms(**{slot: part}).padded(template)
    assert jax.tree.map(np.shape, padded) == jax.tree.map(np.shape, template)
    for found, expected in zip(padded.place(x), part.place(x), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    np.testing.assert_allclose(template.place(x)[0], x, atol=1e-12)


@pytest.mark.parametrize("name", ["band and border", "dense", "basis"])
def test_a_conditional_gaussian_is_finite_deep_in_a_neck_in_float32(name):
    part = with_precision(PARTS[name](np.random.default_rng(0)), np.float32)
    for depth in (-80, 80):
        x = np.where(FREE, 1, depth).astype(np.float32)
        y, log_det, *_ = by_autodiff(part, x, x)
        assert np.isfinite([*y, log_det]).all()
