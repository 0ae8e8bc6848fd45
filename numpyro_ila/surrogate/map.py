"""The map y = y₀ - H(a)⁻¹ g(a) + H(a)^(-½) x. Pure JAX."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.jax_tools.identity import content_key
from numpyro_ila.surrogate.cut import Cut, Recipe
from numpyro_ila.surrogate.elimination import (
    Block,
    Factorisation,
    factorise,
    of_ancestor,
    product,
)

#: Entries of A, and the roots of those of P, stop here, where float32 still holds their squares.
_LARGEST = 1e15
_LARGEST_LOG_WEIGHT = 18


class Selection(NamedTuple):
    """Picks entries of a vector, none twice. An index past its end picks zero."""

    index: AnyArray
    inverse: AnyArray

    @property
    def transposed(self) -> "Selection":
        return Selection(index=self.inverse, inverse=self.index)


@jax.custom_vjp
def _select(selection: Selection, x: Array) -> Array:
    """Its transpose is a selection too, where autodiff would scatter, several times slower."""
    return x.at[selection.index].get(mode="fill", fill_value=0, wrap_negative_indices=False)


_select.defvjp(
    lambda selection, x: (_select(selection, x), selection),
    lambda selection, cotangent: (None, _select(selection.transposed, cotangent)),
)


class Indices(NamedTuple):
    """Integer arrays that stay fixed for a fit."""

    #: From a flat vector to the blocks of all levels.
    coordinates: Selection
    #: For each level, the groups of each of its ancestors.
    lineage: tuple[tuple[AnyArray, ...], ...]
    #: The pass that moves each coordinate, and from the passes' results to A's blocks.
    effect_colours: AnyArray
    effect_entries: Selection
    #: The same for P's fronts. The slope comes after the passes.
    prior_colours: AnyArray
    prior_entries: Selection
    #: The hyperparameters that F reads, such as a noise.
    nuisance: AnyArray


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """What the compiled map depends on."""

    recipe: Recipe
    blocks: tuple[Block, ...]
    num_effects: int
    #: The forward passes that give A, and those that give P. There may be none of either.
    effect_colours: int
    prior_colours: int
    indices: Indices
    #: The level whose blocks are in a basis of their own, if any.
    rotated: int | None = None

    @cached_property
    def _key(self) -> Hashable:
        sizes = self.num_effects, self.effect_colours, self.prior_colours
        return self.recipe, self.blocks, sizes, self.rotated, content_key(self.indices)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    @property
    def is_centred(self) -> bool:
        """Whether a hyperparameter enters a prior of the effects."""
        return self.prior_colours > 0 or not self.recipe.exact_priors

    def num_columns(self, block: Block, of_effects: bool = False) -> int:
        """Of a front, without the slope."""
        parts = [block] * (block.lag + 1) + [self.blocks[k] for k in block.ancestors]
        return sum(part.num_effects if of_effects else part.width for part in parts)

    @property
    def front_shapes(self) -> list[tuple[int, ...]]:
        return [(b.width, self.num_columns(b) + 1, b.num_groups) for b in self.blocks]

    @property
    def effect_front_shapes(self) -> list[tuple[int, ...]]:
        return [(b.num_effects, self.num_columns(b, True) + 1, b.num_groups) for b in self.blocks]


class Surrogate(NamedTuple):
    structure: Structure
    #: y₀, and a₀ at the other coordinates.
    centre: AnyArray
    #: The fronts of c and of F, each joined into one vector.
    fixed: AnyArray
    likelihood: AnyArray
    #: F is taken to be ½ (D e)ᵀ G (D e) + w bᵀ D e, where log D and log w are linear in the
    #: nuisance. These are their rates: a column for each effect, and last one for w.
    rates: AnyArray
    #: 1, or 0 to leave P out, as the identity must.
    prior_weight: AnyArray
    #: Of the rotated level. It is orthogonal.
    basis: AnyArray | None = None

    @classmethod
    def identity(cls, structure: Structure) -> "Surrogate":
        fronts = [
            np.eye(shape[0], shape[1])[..., None] + np.zeros(shape)
            for shape in structure.front_shapes
        ]
        basis = None
        if structure.rotated is not None:
            basis = np.eye(structure.blocks[structure.rotated].num_groups)
        return cls(
            structure=structure,
            centre=np.zeros(structure.indices.coordinates.inverse.size),
            fixed=np.concatenate([front.ravel() for front in fronts]),
            likelihood=np.zeros(sum(map(math.prod, structure.effect_front_shapes))),
            rates=np.zeros((structure.indices.nuisance.size, structure.num_effects + 1)),
            prior_weight=np.zeros(()),
            basis=basis,
        )

    def blank(self) -> "Surrogate":
        return Surrogate.identity(self.structure)

    @property
    def indices(self) -> Indices:
        return self.structure.indices

    @property
    def inner(self) -> np.ndarray:
        """Which coordinates belong to y."""
        return self.indices.coordinates.inverse < self.indices.coordinates.index.size

    @property
    def uses_lapack(self) -> bool:
        return any(block.uses_lapack for block in self.structure.blocks)


def _split(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    parts = jax.lax.split(vector, [math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _blocks(surrogate: Surrogate, vector: Array) -> list[Array]:
    shapes = [(block.width, block.num_groups) for block in surrogate.structure.blocks]
    return _split(_select(surrogate.indices.coordinates, vector), shapes)


def _flat(surrogate: Surrogate, blocks: Sequence[Array]) -> Array:
    joined = jnp.concatenate([block.ravel() for block in blocks])
    return _select(surrogate.indices.coordinates.transposed, joined)


def _rotated(surrogate: Surrogate, blocks: Sequence[Array], inverse: bool) -> list[Array]:
    blocks, level = list(blocks), surrogate.structure.rotated
    if level is not None:
        assert surrogate.basis is not None
        blocks[level] = blocks[level] @ (surrogate.basis if inverse else surrogate.basis.T)
    return blocks


def _seeds(colours: Array, count: int, like: Array) -> Array:
    return jnp.asarray(colours == np.arange(count)[:, None], like.dtype)


def _bounded(x: Array, limit: float) -> Array:
    return jnp.where(jnp.abs(x) < limit, x, limit)


def _prior_fronts(cut: Cut, surrogate: Surrogate, a: Array) -> Array:
    indices = surrogate.indices
    origin = jnp.where(surrogate.inner, surrogate.centre, 0)
    slope, curvature = jax.linearize(jax.grad(partial(cut.prior, a)), origin)
    seeds = _seeds(indices.prior_colours, surrogate.structure.prior_colours, a)
    found = jnp.concatenate([jax.vmap(curvature)(seeds).ravel(), slope])
    return surrogate.prior_weight * _bounded(_select(indices.prior_entries, found), _LARGEST**2)


def _times(columns: Array, block: Block, jacobian: Array) -> Array:
    return columns * jacobian[:, 0] if block.is_scaled_only else product(columns, jacobian)


def _likelihood_fronts(cut: Cut, surrogate: Surrogate, a: Array) -> list[Array]:
    """Those of Aᵀ G A, with the slope Aᵀ b."""
    structure, indices = surrogate.structure, surrogate.indices
    seeds = _seeds(indices.effect_colours, structure.effect_colours, a)
    passes = jax.vmap(partial(cut.effects, a))(seeds)
    weight: Array | float = 1.0
    if indices.nuisance.size:
        offsets = (a - surrogate.centre)[indices.nuisance]
        logs = jnp.sum(offsets[:, None] * surrogate.rates, axis=0)
        weights = jnp.exp(jnp.clip(logs, -_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT))
        passes, weight = passes * weights[:-1], weights[-1]
    shapes = [
        (block.num_effects, 1 if block.is_scaled_only else block.width, block.num_groups)
        for block in structure.blocks
    ]
    entries = _bounded(_select(indices.effect_entries, passes.ravel()), _LARGEST)
    jacobians = _split(entries, shapes)

    fronts = []
    for level, read in enumerate(_split(surrogate.likelihood, structure.effect_front_shapes)):
        block, own = structure.blocks[level], jacobians[level]
        partners = [(block, jnp.roll(own, -lag, axis=2)) for lag in range(block.lag + 1)]
        for ancestor, groups in zip(block.ancestors, indices.lineage[level], strict=True):
            partners.append((structure.blocks[ancestor], of_ancestor(jacobians[ancestor], groups)))
        *columns, slope = jax.lax.split(read, [*(b.num_effects for b, _ in partners), 1], axis=1)
        parts = [_times(x, *partner) for x, partner in zip(columns, partners, strict=True)]
        right = jnp.concatenate([*parts, weight * slope], axis=1)
        fronts.append(own * right if block.is_scaled_only else product(own.swapaxes(0, 1), right))
    return fronts


def _factorisation(cut: Cut, surrogate: Surrogate, point: Array) -> Factorisation:
    """``point`` may be x or y. The hyperparameters are the same in both."""
    structure = surrogate.structure
    a = jnp.where(surrogate.inner, 0, point)
    joined = surrogate.fixed
    if structure.prior_colours:
        joined += _prior_fronts(cut, surrogate, a)
    fronts = _split(joined, structure.front_shapes)
    # Arguments that change the model's graph could leave other effects. The map is then poor.
    if structure.effect_colours and cut.num_effects == structure.num_effects:
        fronts = list(map(jnp.add, fronts, _likelihood_fronts(cut, surrogate, a)))
    return factorise(structure.blocks, surrogate.indices.lineage, fronts)


def place(cut: Cut, surrogate: Surrogate, x: Array) -> tuple[Array, Array]:
    """The model's position, and the log Jacobian."""
    factorisation = _factorisation(cut, surrogate, x)
    blocks = factorisation.place(_blocks(surrogate, x))
    offsets = _flat(surrogate, _rotated(surrogate, blocks, inverse=False))
    y = jnp.where(surrogate.inner, surrogate.centre + offsets, x)
    return y, -factorisation.log_det()


def locate(cut: Cut, surrogate: Surrogate, y: Array) -> Array:
    offsets = _rotated(surrogate, _blocks(surrogate, y - surrogate.centre), inverse=True)
    blocks = _factorisation(cut, surrogate, y).locate(offsets)
    return jnp.where(surrogate.inner, _flat(surrogate, blocks), y)
