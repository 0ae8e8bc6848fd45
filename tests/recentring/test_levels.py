"""Which couplings an elimination keeps, read from Hessians whose patterns are known."""

import numpy as np

from numpyro_ila.recentring.coupling import find_couplings
from numpyro_ila.recentring.levels import choose_tree

RNG = np.random.default_rng(0)


def tree_of(*factors):
    """Each factor gives its group in each row. There is one intercept too."""
    sizes = [factor.max() + 1 for factor in factors]
    design = np.hstack([np.eye(factor.max() + 1)[factor] for factor in (*factors, 0 * factors[0])])
    arrays = np.split(np.arange(design.shape[1]), np.cumsum(sizes))
    pattern, inner = design.T @ design, np.ones(design.shape[1], bool)
    return choose_tree(find_couplings(lambda moved: moved @ pattern > 0, arrays, inner), 1e4)


def test_nested_factors_are_exact_in_any_order_of_groups():
    child = RNG.permutation(np.arange(1500) % 500)
    school = RNG.permutation(np.arange(500) % 100)
    tree = tree_of(school[child], child)
    assert tree.is_exact
    np.testing.assert_array_equal(tree.levels[0].ancestors[1], school)


def test_of_crossed_factors_the_one_nested_in_the_root_stays_coupled_with_it():
    student, lecturer = (RNG.permutation(np.arange(3000) % count) for count in (300, 150))
    students, lecturers, root = tree_of(student, lecturer, lecturer % 10).levels
    assert root.indices.size == 11
    assert lecturers.is_rooted
    assert not students.is_rooted
