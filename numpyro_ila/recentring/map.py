"""The conditional Gaussian map y = y₀ - H(a)⁻¹ g(a) + R(a)⁻¹ x. Pure JAX."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.recentring.blocks import product
from numpyro_ila.recentring.cholesky import Block, Factorisation, factorise, of_ancestor
from numpyro_ila.recentring.dependence import as_mask
from numpyro_ila.recentring.selection import LARGEST, Selection, bounded, seeds, select
from numpyro_ila.recentring.split import Split, SplitSpec

_LARGEST_LOG_WEIGHT = 18


class Indices(NamedTuple):
    """The integer arrays of a map. They are data, so new group indices need no compilation.

    A and P are recovered from a few Jacobian-vector products, by colouring: one product moves all
    coordinates of one colour, which affect different rows.
    """

    #: From a flat vector to the blocks of all levels.
    coordinates: Selection
    #: For each level, the groups of each of its ancestors.
    lineage: tuple[tuple[AnyArray, ...], ...]
    #: Each coordinate's colour for A, and from the products to A's blocks.
    effect_colours: AnyArray
    effect_entries: Selection
    #: The same for P's fronts. The slope comes after the products.
    prior_colours: AnyArray
    prior_entries: Selection
    #: The hyperparameters that F reads directly, such as the sd of the noise.
    nuisance: AnyArray


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """What the compiled map depends on."""

    spec: SplitSpec
    blocks: tuple[Block, ...]
    #: The length of e, as the split gives it.
    num_effects: int
    #: The numbers of colours for A and for P. Either may be zero.
    effect_colours: int
    prior_colours: int
    #: The level whose blocks are in a basis of their own, if any.
    rotated: int | None = None
    #: Whether y is exactly Gaussian given the hyperparameters.
    is_gaussian: bool = False

    @property
    def is_centred(self) -> bool:
        """Whether a hyperparameter enters a prior of the effects."""
        return self.prior_colours > 0 or not self.spec.exact_priors

    def _num_columns(self, block: Block, of_effects: bool) -> int:
        parts = [block] * (block.lag + 1) + [self.blocks[k] for k in block.ancestors]
        return 1 + sum(part.num_effects if of_effects else part.group_size for part in parts)

    @property
    def front_shapes(self) -> list[tuple[int, ...]]:
        return [(b.group_size, self._num_columns(b, False), b.num_groups) for b in self.blocks]

    @property
    def effect_front_shapes(self) -> list[tuple[int, ...]]:
        return [(b.num_effects, self._num_columns(b, True), b.num_groups) for b in self.blocks]

    @property
    def effect_shapes(self) -> list[tuple[int, ...]]:
        return [(block.num_effects, block.num_groups) for block in self.blocks]

    @property
    def jacobian_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of A's blocks."""
        return [
            (b.num_effects, 1 if b.is_scaled_only else b.group_size, b.num_groups)
            for b in self.blocks
        ]


class ConditionalMap(NamedTuple):
    """The arrays that define a map. The package's ``__init__`` defines the symbols."""

    structure: Structure
    indices: Indices
    #: y₀, and at the other coordinates the hyperparameters a₀ at which C and G were estimated.
    centre: AnyArray
    #: The fronts of c and of F, each joined into one vector.
    fixed: AnyArray
    likelihood: AnyArray
    #: F is taken to be ½ (D e)ᵀ G (D e) + w bᵀ D e, where b is its gradient at e = 0 for a₀. The
    #: diagonal D and the number w model a changing noise: their logs are linear in the nuisance
    #: parameters, which F reads directly. These are the coefficients, with a column for each entry
    #: of e and a last one for w.
    rates: AnyArray
    #: 1, or 0 to leave P out, as the identity must.
    prior_weight: AnyArray
    #: The orthogonal basis of the rotated level.
    basis: AnyArray | None = None

    @classmethod
    def identity(cls, structure: Structure, indices: Indices) -> "ConditionalMap":
        fronts = [
            np.eye(shape[0], shape[1])[..., None] + np.zeros(shape)
            for shape in structure.front_shapes
        ]
        basis = None
        if structure.rotated is not None:
            basis = np.eye(structure.blocks[structure.rotated].num_groups)
        num_effects = sum(map(math.prod, structure.effect_shapes))
        return cls(
            structure=structure,
            indices=indices,
            centre=np.zeros(indices.coordinates.inverse.size),
            fixed=np.concatenate([front.ravel() for front in fronts]),
            likelihood=np.zeros(sum(map(math.prod, structure.effect_front_shapes))),
            rates=np.zeros((indices.nuisance.size, num_effects + 1)),
            prior_weight=np.zeros(()),
            basis=basis,
        )

    def blank(self) -> "ConditionalMap":
        return ConditionalMap.identity(self.structure, self.indices)

    @property
    def inner(self) -> np.ndarray:
        """Which coordinates belong to y."""
        return as_mask(self.structure.spec.inner, self.centre.shape[-1])

    @property
    def uses_lapack(self) -> bool:
        return any(block.uses_lapack for block in self.structure.blocks)


def _unflattened(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    parts = jax.lax.split(vector, [math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _to_blocks(fitted: ConditionalMap, vector: Array) -> list[Array]:
    shapes = [(block.group_size, block.num_groups) for block in fitted.structure.blocks]
    return _unflattened(select(fitted.indices.coordinates, vector), shapes)


def _from_blocks(fitted: ConditionalMap, blocks: Sequence[Array]) -> Array:
    joined = jnp.concatenate([block.ravel() for block in blocks])
    return select(fitted.indices.coordinates.transposed, joined)


def _rotated(fitted: ConditionalMap, blocks: Sequence[Array], inverse: bool) -> list[Array]:
    blocks, level = list(blocks), fitted.structure.rotated
    if level is not None:
        assert fitted.basis is not None
        blocks[level] = blocks[level] @ (fitted.basis if inverse else fitted.basis.T)
    return blocks


def _prior_fronts(split: Split, fitted: ConditionalMap, a: Array) -> Array:
    """Compute the fronts of P, with the slope of p at y₀."""
    indices = fitted.indices
    origin = jnp.where(fitted.inner, fitted.centre, 0)
    slope, curvature = jax.linearize(jax.grad(partial(split.prior, a)), origin)
    moves = seeds(indices.prior_colours, fitted.structure.prior_colours, a)
    found = jnp.concatenate([jax.vmap(curvature)(moves).ravel(), slope])
    return fitted.prior_weight * bounded(select(indices.prior_entries, found), LARGEST**2)


def _nuisance_weights(fitted: ConditionalMap, a: Array) -> tuple[list[Array], Array]:
    """Compute D, as a block for each level, and w."""
    offsets = (a - fitted.centre)[fitted.indices.nuisance]
    logs = jnp.sum(offsets[:, None] * fitted.rates, axis=0)
    weights = jnp.exp(jnp.clip(logs, -_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT))
    return _unflattened(weights[:-1], fitted.structure.effect_shapes), weights[-1]


def _times(columns: Array, block: Block, jacobian: Array) -> Array:
    return columns * jacobian[:, 0] if block.is_scaled_only else product(columns, jacobian)


def _with_likelihood(
    split: Split, fitted: ConditionalMap, a: Array, fronts: list[Array]
) -> list[Array]:
    """Add Aᵀ G A to the fronts, and Aᵀ b to their slopes."""
    structure, indices = fitted.structure, fitted.indices
    moves = seeds(indices.effect_colours, structure.effect_colours, a)
    entries = jnp.zeros(indices.effect_entries.index.size, a.dtype)
    if structure.effect_colours:
        products = jax.vmap(partial(split.effects, a))(moves)
        entries = bounded(select(indices.effect_entries, products.ravel()), LARGEST)
    jacobians = _unflattened(entries, structure.jacobian_shapes)
    weight: Array | float = 1.0
    if indices.nuisance.size:
        weights, weight = _nuisance_weights(fitted, a)
        jacobians = [x * scale[:, None] for x, scale in zip(jacobians, weights, strict=True)]

    found = []
    for level, front in enumerate(_unflattened(fitted.likelihood, structure.effect_front_shapes)):
        block, own = structure.blocks[level], jacobians[level]
        partners = [(block, jnp.roll(own, -lag, axis=2)) for lag in range(block.lag + 1)]
        for ancestor, groups in zip(block.ancestors, indices.lineage[level], strict=True):
            partners.append((structure.blocks[ancestor], of_ancestor(jacobians[ancestor], groups)))
        *columns, slope = jax.lax.split(front, [*(b.num_effects for b, _ in partners), 1], axis=1)
        parts = [_times(x, *partner) for x, partner in zip(columns, partners, strict=True)]
        right = jnp.hstack([*parts, weight * slope])
        added = own * right if block.is_scaled_only else product(own.swapaxes(0, 1), right)
        found.append(fronts[level] + added)
    return found


def _factorisation(split: Split, fitted: ConditionalMap, point: Array) -> Factorisation:
    """Factorise H(a). ``point`` may be x or y, since the hyperparameters are the same in both."""
    structure = fitted.structure
    a = jnp.where(fitted.inner, 0, point)
    joined = fitted.fixed
    if structure.prior_colours:
        joined += _prior_fronts(split, fitted, a)
    fronts = _unflattened(joined, structure.front_shapes)
    # Arguments that change the model's graph could leave other effects. The map is then poor.
    if structure.num_effects and split.num_effects == structure.num_effects:
        fronts = _with_likelihood(split, fitted, a, fronts)
    return factorise(structure.blocks, fitted.indices.lineage, fronts)


def forward(split: Split, fitted: ConditionalMap, x: Array) -> tuple[Array, Array]:
    """Map the chain's (a, x) to the model's (a, y). Also return the log Jacobian."""
    factorisation = _factorisation(split, fitted, x)
    blocks = factorisation.forward(_to_blocks(fitted, x))
    offsets = _from_blocks(fitted, _rotated(fitted, blocks, inverse=False))
    return jnp.where(fitted.inner, fitted.centre + offsets, x), -factorisation.log_det()


def inverse(split: Split, fitted: ConditionalMap, y: Array) -> Array:
    """Map the model's (a, y) to the chain's (a, x)."""
    offsets = _rotated(fitted, _to_blocks(fitted, y - fitted.centre), inverse=True)
    blocks = _factorisation(split, fitted, y).inverse(offsets)
    return jnp.where(fitted.inner, _from_blocks(fitted, blocks), y)
