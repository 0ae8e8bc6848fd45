"""Tell hyperparameters from effects, by what multiplies what in the potential's graph.

A scale, a correlation, a length scale and an autoregressive coefficient have one thing in common:
some function of them multiplies coordinates that have so far entered only polynomially.
"""

from typing import NamedTuple

from numpyro_ila.jax_tools.graph import Graph
from numpyro_ila.surrogate.flow import Product, analyse, summands


class Scaling(NamedTuple):
    """Sets of coordinates, of which the second multiplies the first."""

    effects: int
    hyperparameters: int
    #: Whether the effects were spread over the rows first.
    on_rows: bool
    #: Whether what is multiplied are residuals.
    is_noise: bool


class Roles(NamedTuple):
    #: y: the effects, and whatever else shares a term with them and is no hyperparameter.
    inner: int
    scalings: list[Scaling]

    @property
    def is_hierarchy(self) -> bool:
        """A regression's noise alone makes no funnel to speak of."""
        return not all(scaling.is_noise for scaling in self.scalings)


def _scaling(product: Product) -> Scaling | None:
    value, factor = product.value, product.factor
    effects = value.polynomial & ~factor.reads
    hyperparameters = factor.curved | (factor.reads & ~value.polynomial)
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
    """An item's discrimination, or a subject's own noise, multiplies other effects. It is still
    an effect, unless it governs a larger site from above the rows."""
    if not scaling.hyperparameters & governed:
        return False
    return scaling.on_rows or scaling.effects.bit_count() <= scaling.hyperparameters.bit_count()


def find_roles(graph: Graph) -> Roles | None:
    """None if nothing is a hyperparameter."""
    analysis = analyse(graph, inner=-1)
    scalings = [scaling for scaling in map(_scaling, analysis.products) if scaling is not None]
    governed = 0
    for scaling in scalings:
        if not scaling.is_noise:
            governed |= scaling.effects
    scalings = [scaling for scaling in scalings if not _is_among_effects(scaling, governed)]

    effects = hyperparameters = inner = 0
    for scaling in scalings:
        effects |= scaling.effects
        hyperparameters |= scaling.hyperparameters
    for term in summands(graph, analysis.flows):
        if analysis.flows[term].reads & effects & ~hyperparameters:
            inner |= analysis.flows[term].reads & ~hyperparameters
    if not inner:
        return None
    scalings = [s._replace(effects=s.effects & inner) for s in scalings if s.effects & inner]
    return Roles(inner=inner, scalings=list(dict.fromkeys(scalings)))
