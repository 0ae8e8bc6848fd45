"""The conditional Gaussian map of latent series, and of other effects with a sparse precision.

:mod:`numpyro_ila.recentring.sparse` has its mathematics.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from numpyro_ila.geometry.curvature import conditional_sds
from numpyro_ila.geometry.sparsity.pattern import NotSparse
from numpyro_ila.jax_tools.arrays import AnyArray
from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.jax_tools.staging import Staged, stage_over
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.recentring.coupling import MAX_GROUP_SIZE
from numpyro_ila.recentring.dependence import as_mask
from numpyro_ila.recentring.probes import Probes
from numpyro_ila.recentring.selection import LARGEST, Selection, bounded, seeds, select
from numpyro_ila.recentring.sparse.approximation import Approximation, Lines, fit_lines
from numpyro_ila.recentring.sparse.bounds import Bounds, find_bounds
from numpyro_ila.recentring.sparse.frontal import Factorisation, Schedule
from numpyro_ila.recentring.sparse.planning import Layout, lay_out
from numpyro_ila.transforms.interface import ModelStage, Proposal, Turn
from numpyro_ila.transforms.reading import Reading, Survey, listed
from numpyro_ila.transforms.target import HostTarget

#: Before there are draws, lines are fitted to so many pairs of points, this many sds apart.
_NUM_PAIRS, _SPREAD = 4, 0.2


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sizes:
    """What the compiled map depends on."""

    #: The set of the effects' coordinates, among ``dim``.
    inner: int
    dim: int
    bounds: Bounds
    num_colours: int = 0
    is_gaussian: bool = False

    def __repr__(self) -> str:
        return f"Sizes({self.inner.bit_count()} effects)"

    @property
    def effects(self) -> np.ndarray:
        return as_mask(self.inner, self.dim)

    def approximation(self, potential: Staged, softness: AnyArray) -> Approximation:
        graph = self.bounds.graph_in(Graph.of(potential), self.inner, softness)
        return Approximation(graph, self.inner)


def _probe(potential: Staged, setting: "_Probe", point: Array) -> Array:
    """Observe the model at z, and differentiate its equations along a direction that follows z."""
    sizes = setting.sizes
    approximation = sizes.approximation(potential, setting.softness)
    z, direction = jnp.split(point, [sizes.dim])
    u, inputs, outputs = approximation.observed(z)
    lines = Lines(intercepts=0 * inputs, slopes=jnp.linspace(1, 2, inputs.size, dtype=z.dtype))
    equations = partial(approximation.equations, lines, jnp.where(sizes.effects, 0, z))
    changes = jax.jvp(equations, (u,), (direction,))[1]
    return jnp.concatenate([*changes, u, inputs, outputs])


class _Probe(NamedTuple):
    sizes: Sizes
    softness: AnyArray

    def program(self, bound: BoundPosterior) -> Staged:
        count = Approximation(Graph.of(bound.potential), self.sizes.inner).num_variables
        point = jax.ShapeDtypeStruct((self.sizes.dim + count,), bound.flat.dtype)
        return stage_over(_probe, bound.potential, self, point)

    def __call__(
        self, target: HostTarget, z: np.ndarray, directions: np.ndarray
    ) -> list[np.ndarray]:
        """Return the five parts of :func:`_probe`, with a row for each direction."""
        points = np.hstack([np.broadcast_to(z, (len(directions), z.shape[-1])), directions])
        found, count = target.evaluator.query("parts", self)(points), directions.shape[1]
        return [*np.hsplit(found[:, : 3 * count], 3), *np.hsplit(found[:, 3 * count :], 2)]


def _has_series(probes: Probes) -> bool:
    """Whether the groups of some factor are coupled sparsely, and not as one narrow band."""
    large = (f for f in probes.couplings.factors if f.indices.size > MAX_GROUP_SIZE)
    chained = [factor for factor in large if factor.lag != 0]
    is_one_band = len(chained) == 1 and chained[0].lag is not None
    return not is_one_band and any(map(probes.is_sparse, chained))


def _fit(
    blank: "SparseMap", linked: np.ndarray, target: HostTarget, draws: np.ndarray, rng: Generator
) -> "SparseMap | None":
    """Centre the map at the draws' mean, and fit its lines to them.

    :param linked: the coordinate behind each entry of the links.
    """
    sizes, softness = blank.sizes, blank.softness
    if not blank.is_gaussian:
        sds = np.minimum(conditional_sds(target, draws.mean(0), rng), 1)
        softness = sizes.bounds.softness(draws.mean(0), sds)
        if len(draws) == 1:
            offsets = _SPREAD * blank.effects * sds * rng.standard_normal((_NUM_PAIRS, sds.size))
            draws = draws + np.vstack([offsets, -offsets])
    probe = _Probe(replace(sizes, num_colours=0), softness)

    def lines_through(points: np.ndarray) -> tuple[Lines, np.ndarray]:
        _, _, u, inputs, outputs = probe(target, points, np.zeros((len(points), blank.centre.size)))
        return fit_lines(inputs, outputs, linked.size), u.mean(0)

    lines, centre = lines_through(sizes.bounds.inverse(draws, softness))
    is_bounded = as_mask(sizes.bounds.logits | sizes.bounds.logs, sizes.dim)[linked]
    if is_bounded.any():
        straight = lines_through(sizes.bounds.far_from_bounds(centre[: sizes.dim], softness))[0]
        for own, exact in zip(lines, straight, strict=True):
            own[: linked.size][is_bounded] = exact[: linked.size][is_bounded]
    if not all(np.isfinite(x).all() for x in (*lines, centre)):
        return None
    ridge = np.zeros(centre.size)
    if target.transforms.unused is not None:
        ridge[: draws.shape[1]] = target.transforms.unused
    return replace(
        blank, softness=softness, lines=lines, centre=centre, ridge=ridge, is_fitted=np.True_
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseMap(ModelStage):
    """Standardises all effects together, by a sparse Cholesky factor of their precision."""

    tag = "sparse_map"
    records = {  # noqa: RUF012
        "sparse_sizes": Sizes,
        "sparse_layout": Layout,
        "schedule": Schedule,
        "lines": Lines,
        "bounds": Bounds,
        "selection": Selection,
    }
    has_forward_derivative = False

    sizes: Sizes
    layout: Layout
    #: For each coordinate, as in :mod:`numpyro_ila.recentring.sparse.bounds`.
    softness: AnyArray
    lines: Lines
    #: The effects and states about which the approximation is expanded.
    centre: AnyArray
    #: What is added to the precision's diagonal. It is all there is to an identity.
    ridge: AnyArray
    is_fitted: AnyArray

    @classmethod
    def turn(cls, model: Reading) -> Turn | None:
        if not model.can_be_recentred or model.bound.posterior.forward_mode:
            return None
        assert model.hierarchy is not None
        if model.hierarchy.has_effects:
            return Turn.FIRST
        approximation = Approximation(model.graph, model.hierarchy.inner)
        return Turn.FIRST if approximation.has_linked_prior else None

    @classmethod
    def propose(cls, model: Reading, survey: Survey | None) -> Proposal | None:
        """Propose the map for a recursion, a link, or several series. Others have cheaper maps."""
        if survey is None:
            return None
        probes = survey.probes(model)
        approximation = Approximation(model.graph, probes.terms.inner)
        if not (approximation.recursions or approximation.has_linked_prior or _has_series(probes)):
            return None
        sizes = Sizes(
            inner=approximation.inner,
            dim=model.dim,
            bounds=find_bounds(probes.terms),
            is_gaussian=approximation.is_exact,
        )
        is_approximated = as_mask(approximation.approximated, model.dim)
        softness = np.ones(model.dim, model.bound.flat.dtype)
        approximation = sizes.approximation(model.bound.potential, softness)
        probe, count = _Probe(sizes, softness), approximation.num_variables
        # At a guess of exactly zero, a coefficient would hide the entries that it multiplies.
        z = probes.z + ~probes.inner * probes.rng.uniform(0.1, 0.3, model.dim)
        weights = probes.rng.uniform(0.5, 1, count)

        def responds(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gradient, rules, *_ = probe(survey.target, z, masks * weights)
            return gradient != 0, rules != 0

        sites = np.where(probes.inner, np.unique(model.sites, return_inverse=True)[1], -1)
        states = np.repeat(np.arange(len(approximation.num_states)), approximation.num_states)
        try:
            layout = lay_out(responds, np.append(sites, model.dim + states), model.dim)
        except NotSparse:
            return None
        blank = cls(
            sizes=replace(sizes, num_colours=int(layout.colours.max() + 1)),
            layout=layout,
            softness=softness,
            lines=Lines(*np.zeros((2, approximation.num_lines))),
            centre=np.zeros(count),
            ridge=np.ones(count),
            is_fitted=np.False_,
        )
        return Proposal(
            blank=blank,
            fit=partial(_fit, blank, approximation.linked),
            parts=probe,
            whitens=True,
            leaves_coupling=False,
            has_kinks=approximation.has_kinks,
            is_centred=bool(model.has_parents.any()),
            is_approximate=bool(np.any(model.has_parents & is_approximated)),
        )

    def functions(self, bound: BoundPosterior) -> Staged:
        return bound.potential

    def _factorisation(self, potential: Staged, point: Array) -> Factorisation:
        """Factorise the precision. ``point`` may be x or y, which share their hyperparameters."""
        layout = self.layout
        approximation = self.sizes.approximation(potential, self.softness)
        equations = partial(approximation.equations, self.lines, jnp.where(self.effects, 0, point))
        (gradient, states), linear = jax.linearize(equations, self.centre)
        moves = seeds(layout.colours, self.sizes.num_colours, point)
        by_gradient, by_state = jax.vmap(linear)(moves)

        def in_slots(products: Array, value: Array) -> Array:
            found = select(layout.entries, jnp.concatenate([products.ravel(), value]))
            found = jnp.where(self.is_fitted, bounded(found, LARGEST**2), 0)
            return found.reshape(layout.schedule.slots.size, -1)

        rows = in_slots(by_gradient, gradient)
        rules = (
            in_slots(by_state, states - self.centre)
            if approximation.recursions
            else jnp.zeros_like(rows)
        )
        is_own = jnp.arange(rows.shape[1]) == layout.schedule.slots[:, None]
        rows += is_own * select(layout.variables, self.ridge)[:, None]
        return Factorisation.of(layout.schedule, rows, rules)

    def _in_order(self, vector: Array) -> Array:
        return select(self.layout.variables, jnp.pad(vector, (0, self.centre.size - vector.size)))

    def _as_effects(self, ordered: Array) -> Array:
        return select(self.layout.variables.transposed, ordered)[: self.sizes.dim]

    def forward(self, x: Array, functions: Any = None) -> tuple[Array, Array]:
        factorisation = self._factorisation(functions, x)
        v = self.centre[: x.size] + self._as_effects(factorisation.forward(self._in_order(x)))
        y, log_det = self.sizes.bounds.forward(jnp.where(self.effects, v, x), self.softness)
        return jnp.where(self.is_fitted, y, x), self.is_fitted * log_det + factorisation.log_det()

    def inverse(self, y: Array, functions: Any = None) -> Array:
        offsets = self.sizes.bounds.inverse(y, self.softness) - self.centre[: y.size]
        x = self._as_effects(self._factorisation(functions, y).inverse(self._in_order(offsets)))
        return jnp.where(self.effects & self.is_fitted, x, y)

    def blank(self) -> "SparseMap":
        zeros = np.zeros(self.centre.shape)
        return replace(self, centre=zeros, ridge=zeros + 1, is_fitted=np.False_)

    @property
    def effects(self) -> np.ndarray:
        return self.sizes.effects

    @property
    def is_gaussian(self) -> bool:
        return self.sizes.is_gaussian

    @property
    def can_be_batched(self) -> bool:
        # Each step would become a gather and a scatter.
        return False

    def describe(self, model: Reading) -> str:
        if not self.is_fitted:
            return ""
        effects, others = (listed(model.sites_of(mask)) for mask in (self.effects, ~self.effects))
        return f"Recentred: {effects} together, given {others}."
