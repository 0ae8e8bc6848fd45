"""Finds the links of a graph: elementwise functions through which effects enter, such as bounds."""

from numpyro_ila.jax_tools.graph import Graph, Node
from numpyro_ila.jax_tools.linearity import partials
from numpyro_ila.recentring.dependence import SMALL, varying_operands
from numpyro_ila.recentring.terms import Terms

#: An operation that moves entries about has a parameter with one of these words in its name.
_MOVING = ("axis", "dimension", "permutation", "padding", "length", "sizes")


def _is_elementwise(graph: Graph, node: Node, operands: list[int]) -> bool:
    moves = any(word in name for name in node.eqn.params for word in _MOVING)
    return not moves and all(graph.shape(x) == graph.shape(node.outputs[0]) for x in operands)


def _candidates(terms: Terms) -> dict[int, int]:
    """Find the nonlinear functions of one array of effects that are combined with anything else.

    :return: the number of that array, by the number of the function's value.
    """
    graph, dependence = terms.graph, terms.dependence
    source = {
        view: view
        for view, indices in terms.views.items()
        if indices.size > SMALL and not dependence[view].reads & ~terms.inner
    }
    found: dict[int, int] = {}
    for node in graph.nodes:
        result = node.outputs[0]
        if result in terms.views or not dependence[result].reads:
            continue
        operands = [value for value in node.inputs if dependence[value].reads]
        sources = {source.get(value) for value in operands}
        if len(sources) == 1 and None not in sources and _is_elementwise(graph, node, operands):
            source[result] = source[operands[0]]
        else:
            found |= {v: source[v] for v in operands if v in source and dependence[v].nonlinear}
    return found


def _curved_in(terms: Terms) -> set[int]:
    """Return the linear values in which the potential is not linear."""
    found: set[int] = set()
    for node in reversed(terms.graph.nodes):
        linear = [k for k, value in enumerate(node.inputs) if terms.dependence[value].is_linear]
        if not linear:
            continue
        each = partials(node, varying_operands(node, terms.dependence))
        for k in linear:
            is_curved = any(
                not own[k].is_linear
                or any(terms.dependence[node.inputs[j]].degree for j in own[k].factors)
                for own in each
                if k in own
            )
            if is_curved or found.intersection(node.outputs):
                found.add(node.inputs[k])
    return found


def find_links(terms: Terms) -> dict[int, int]:
    """Return the number of each link's array of effects, by the number of the link's value.

    A function that is only added up, as a log Jacobian is, is no link: its own curvature counts.
    """
    candidates = _candidates(terms)
    if not candidates:
        return {}
    curved = _curved_in(Terms(terms.graph, terms.inner, candidates))
    return {value: view for value, view in candidates.items() if value in curved}
