"""Tell hyperparameters from effects, by what multiplies what in the potential's graph.

A scale, a correlation, a length scale and an autoregressive coefficient have one thing in common:
some function of them multiplies coordinates that have so far entered only polynomially.
"""

import enum
from typing import NamedTuple

from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.recentring.dependence import Product, analyse, summands


class Reason(enum.IntEnum):
    """Why a model got no map. States store the number."""

    #: It got one, or it has no hyperparameters, or the reason was not recorded.
    NONE = 0
    TOO_EXPENSIVE = 1
    TRACED = 2
    NO_REVERSE_DERIVATIVE = 3
    NO_MODE = 4
    SLOWER = 5
    INTERNAL_ERROR = 6
    NOT_NEEDED = 7
    PRODUCT_OF_EFFECTS = 8


class NotRecentred(Exception):
    """A model gets no map, for a reason that is understood."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


class Scaling(NamedTuple):
    """Two sets of coordinates, of which the second multiplies the first."""

    effects: int
    hyperparameters: int
    #: Whether the effects had already been indexed by observation.
    on_rows: bool
    #: Whether what is multiplied are residuals.
    is_noise: bool


class Hierarchy(NamedTuple):
    #: y: the effects, and whatever else shares a term with them and is no hyperparameter.
    inner: int
    scalings: list[Scaling]
    #: Whether crossed effects multiply each other, as an item's slope and a person's ability do.
    has_product: bool = False

    @property
    def has_effects(self) -> bool:
        """Whether more than residuals are scaled. A regression's noise makes hardly any funnel."""
        return not all(scaling.is_noise for scaling in self.scalings)


def _scaling(product: Product) -> Scaling | None:
    """Read a product as effects times hyperparameters, if it is one."""
    value, factor = product.value, product.factor
    effects = value.polynomial & ~factor.reads
    hyperparameters = factor.nonlinear | (factor.reads & ~value.polynomial)
    if not value.polynomial and not factor.polynomial and not factor.has_data:
        # A noise divides residuals, even those of a mean that is not linear.
        effects = value.reads & ~factor.reads
    if not (effects and hyperparameters):
        return None
    on_rows = product.size > effects.bit_count()
    # If either side could play the effects, the larger does.
    if on_rows and 2 * hyperparameters.bit_count() > effects.bit_count():
        return None
    if (hyperparameters & factor.polynomial).bit_count() >= effects.bit_count():
        return None
    return Scaling(
        effects=effects,
        hyperparameters=hyperparameters,
        on_rows=on_rows,
        is_noise=value.touches_rows(effects) or not value.polynomial,
    )


def _is_among_effects(scaling: Scaling, governed: int) -> bool:
    """Return whether the multiplier in a scaling is a group effect, and so no hyperparameter.

    An item's discrimination multiplies abilities, but has hyperparameters of its own and stays an
    effect. The exception is a multiplier that scales a larger site before that is indexed by
    observation, as a few groups' own scales do with their members' effects.
    """
    if not scaling.hyperparameters & governed:
        return False
    return scaling.on_rows or scaling.effects.bit_count() <= scaling.hyperparameters.bit_count()


def named_hierarchy(hyperparameters: int, dim: int) -> Hierarchy | None:
    """Build a hierarchy from the user's set of hyperparameters. All other coordinates are y."""
    inner = ~hyperparameters & ((1 << dim) - 1)
    scaling = Scaling(effects=inner, hyperparameters=hyperparameters, on_rows=False, is_noise=False)
    return Hierarchy(inner=inner, scalings=[scaling]) if inner and hyperparameters else None


def find_hierarchy(graph: Graph) -> Hierarchy | None:
    """Find the hyperparameters of a potential, and what they scale. None if there are none."""
    analysis = analyse(graph, inner=-1)
    scalings = [scaling for scaling in map(_scaling, analysis.products) if scaling is not None]
    governed = 0
    for scaling in scalings:
        if not scaling.is_noise:
            governed |= scaling.effects
    products = [scaling for scaling in scalings if _is_among_effects(scaling, governed)]
    scalings = [scaling for scaling in scalings if scaling not in products]

    effects = hyperparameters = inner = 0
    for scaling in scalings:
        effects |= scaling.effects
        hyperparameters |= scaling.hyperparameters
    for term in summands(graph, analysis.values):
        if analysis.values[term].reads & effects & ~hyperparameters:
            inner |= analysis.values[term].reads & ~hyperparameters
    if not inner:
        return None
    scalings = [s._replace(effects=s.effects & inner) for s in scalings if s.effects & inner]
    return Hierarchy(
        inner=inner,
        scalings=list(dict.fromkeys(scalings)),
        has_product=any(each.on_rows and not each.is_noise for each in products),
    )
