"""Assign the entries of e to the groups of each level. In NumPy.

If a model scales its effects after indexing them by group, e has entries for every observation.
Those of one group are then combinations of a few of them, whatever the hyperparameters are. The map
keeps only those few, so it is the same as if the model had scaled the effects first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from numpyro_ila.recentring.coupling import ABSENT, by_group, group_read
from numpyro_ila.recentring.dependence import as_mask
from numpyro_ila.recentring.levels import Level, Tree
from numpyro_ila.recentring.split import Split

#: An entry is a combination of others if they leave less than this share of it unexplained.
_DEPENDENT = 1e-3


class Effects(NamedTuple):
    """The effects that the map keeps: one block for each level, joined into a vector."""

    #: For each level, their indices in e, with a column for each group.
    entries: list[np.ndarray]
    #: For each level, whether each of them is one coordinate, scaled.
    is_scaled_only: list[bool]
    #: For each level and each row of its coordinates, which entries of e that row affects.
    affected: list[np.ndarray]
    #: The sparse matrix from the kept effects to all of e.
    expansion: Any

    @classmethod
    def all_in_root(cls, group_size: int, size: int) -> "Effects":
        """Keep all of e, for a tree that has only a root."""
        return cls(
            entries=[np.arange(size)[:, None]],
            is_scaled_only=[False],
            affected=[np.ones((group_size, size), bool)],
            expansion=sparse.eye_array(size, format="csr"),
        )

    @property
    def positions(self) -> list[np.ndarray]:
        """For each level, the positions of its block in the joined vector."""
        starts = np.cumsum([0, *(entries.size for entries in self.entries)])
        return [
            np.where(
                entries == ABSENT, ABSENT, start + np.arange(entries.size).reshape(entries.shape)
            )
            for start, entries in zip(starts, self.entries, strict=False)
        ]

    def kept(
        self,
        effects: Callable[[np.ndarray], np.ndarray],
        tree: Tree,
        inner: np.ndarray,
        z: np.ndarray,
    ) -> np.ndarray:
        """Compute the kept effects at the rows of z. Each level's come from its own coordinates."""
        blocks = []
        for level, entries in zip(tree.levels, self.entries, strict=True):
            is_read = ~inner | level.mask(inner.size)
            values = effects(is_read * z)[..., entries.ravel()] if entries.size else z[..., :0]
            blocks.append(values * (entries.ravel() != ABSENT))
        return np.concatenate(blocks, axis=-1)


def _spanning_subset(values: np.ndarray, groups: np.ndarray, count: int) -> Any:
    """Express each entry by a few entries of its group, by Gram-Schmidt with pivoting.

    :param values: each entry's values at some random points, as a row.
    :return: a sparse matrix T with values ≈ T values, whose only columns are the chosen entries.
    """
    residuals, sizes = values.copy(), np.linalg.norm(values, axis=1)
    pivots, coefficients = [], []
    for _ in range(values.shape[1] // 2):
        norms = np.linalg.norm(residuals, axis=1)
        norms *= norms > _DEPENDENT * sizes
        if not norms.any():
            break
        order = np.argsort(norms)
        pivot = np.full(count, ABSENT)
        pivot[groups[order]] = np.where(norms[order] > 0, order, ABSENT)
        directions = (pivot != ABSENT)[:, None] * residuals[pivot] / (norms[pivot, None] + 1e-300)
        coefficients.append(np.vecdot(residuals, directions[groups]))
        residuals -= coefficients[-1][:, None] * directions[groups]
        pivots.append(pivot)
    if not pivots:
        return sparse.coo_array((len(values),) * 2)
    chosen, in_basis = np.stack(pivots, 1), np.stack(coefficients, 1)
    of_chosen = np.where((chosen == ABSENT)[..., None], np.eye(len(pivots)), in_basis[chosen])
    inverses = np.linalg.inv(of_chosen)
    weights = sum(in_basis[:, k, None] * inverses[groups, k] for k in range(len(pivots)))
    rows, ranks = np.nonzero(chosen[groups] != ABSENT)
    where = rows, chosen[groups[rows], ranks]
    return sparse.coo_array((np.asarray(weights)[rows, ranks], where), (len(values),) * 2)


def _on_the_diagonal(entries: np.ndarray, affected: np.ndarray) -> np.ndarray | None:
    """Put each effect in its coordinate's row, if A has at most one entry a row and a column."""
    pattern = affected[:, entries] & (entries != ABSENT)
    if not entries.size or pattern.sum(0).max() > 1 or pattern.sum(1).max() > 1:
        return None
    return np.where(pattern.any(1), np.sum(pattern * entries, axis=1), ABSENT)


class _Probe(NamedTuple):
    """Evaluates e = A(a) y at two values of a, since an entry of A may underflow at one."""

    effects: Callable[[np.ndarray], np.ndarray]
    inner: np.ndarray
    hyperparameters: np.ndarray
    rng: Generator

    def responds(self, masks: np.ndarray) -> np.ndarray:
        y = masks * self.rng.uniform(0.5, 1, self.inner.size)
        found = [np.abs(self.effects(np.where(self.inner, y, a))) > 0 for a in self.hyperparameters]
        return np.any(found, axis=0)

    def at_random(self, level: Level, count: int) -> np.ndarray:
        """Return e with a column for each random point, at which only this level is not zero."""
        noise = self.rng.standard_normal((count, self.inner.size))
        y = level.mask(self.inner.size) * noise
        found = self.effects(np.where(self.inner, y, self.hyperparameters[0] + noise / 2))
        return np.nan_to_num(found, posinf=0, neginf=0).T


def _level_effects(
    level: Level, probe: _Probe, is_spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return a level's kept entries of e, those that each of a group's coordinates affects, and the
    matrix that rebuilds all its entries from the kept ones.

    :param is_spread: which entries of e have been expanded to one for each observation.
    """
    dim, (group_size, count) = probe.inner.size, level.indices.shape
    moved = np.zeros((group_size, dim + 1), bool)
    moved[np.arange(group_size)[:, None], level.indices] = True
    affected = probe.responds(moved[:, :dim])
    groups = (
        group_read(probe.responds, level.indices, dim) if count > 1 else np.max(affected, 0) - 1
    )
    members = np.flatnonzero(groups >= 0)
    expansion = sparse.eye_array(members.size, format="coo")
    if is_spread[members].any():
        values = np.asarray(probe.at_random(level, 4 * group_size + 8))[members]
        expansion = _spanning_subset(values, groups[members], count)
    rows, columns = members[expansion.row], members[expansion.col]
    is_kept = np.isin(np.arange(groups.size), columns)
    entries = by_group(np.where(is_kept, groups, ABSENT), count)
    return (
        entries,
        affected,
        sparse.csc_array((expansion.data, (rows, columns)), (groups.size,) * 2),
    )


def assign_effects(
    split: Split,
    tree: Tree,
    effects: Callable[[np.ndarray], np.ndarray],
    z: np.ndarray,
    rng: Generator,
) -> Effects:
    """Find which entries of e each group of each level keeps, by probing ``effects`` near z."""
    size = split.num_effects
    jitter = rng.uniform(0.1, 0.3, (2, z.size))
    probe = _Probe(effects, as_mask(split.spec.inner, z.size), jitter + np.c_[[1, 0]] * z, rng)
    is_spread = np.repeat(
        [effect.size > effect.sources.bit_count() for effect in split.effect_arrays],
        np.array([effect.size for effect in split.effect_arrays], int),
    )

    found = Effects(entries=[], is_scaled_only=[], affected=[], expansion=None)
    columns = [sparse.csc_array((size, 0))]
    for level in tree.levels:
        group_size, count = level.indices.shape
        entries, affected = np.zeros((0, count), int), np.zeros((group_size, size), bool)
        expansion = sparse.eye_array(size, format="csc")
        if size and group_size:
            entries, affected, expansion = _level_effects(level, probe, is_spread)
        diagonal = _on_the_diagonal(entries, affected)
        entries = entries if diagonal is None else diagonal
        found.entries.append(entries)
        found.is_scaled_only.append(diagonal is not None)
        found.affected.append(affected)
        columns.append(expansion[:, entries.ravel()] * (entries.ravel() != ABSENT))
    return found._replace(expansion=sparse.hstack(columns, format="csr"))
