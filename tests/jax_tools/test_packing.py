import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from numpyro_ila.jax_tools.packing import pack

SHAPES = st.sampled_from([(2,), (2, 0), (2, 3, 4), (2, 600)])
LEAVES = arrays(st.sampled_from([np.float32, np.int32, np.uint32, bool]), SHAPES)


@given(st.lists(LEAVES, max_size=6))
def test_any_arrays_come_back_unchanged_from_a_few_buffers(leaves):
    packed = pack({"leaves": leaves}, np.float32, batch=(2,))
    assert len(jax.tree.leaves(packed)) == 2 + sum(leaf.shape == (2, 600) for leaf in leaves)
    for found, leaf in zip(packed.unpacked()["leaves"], leaves, strict=True):
        np.testing.assert_array_equal(found, leaf, strict=True)
