"""Converts a graph of a PyMC model to a JAX function.

PyMC's own conversion drops the checks of parameters, which changes the posterior wherever one can
fail. Here a failed check gives a density of zero, as it does under ``pymc.sample``.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pymc
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.dist_math import SplineWrapper
from pytensor.compile import SharedVariable, mode
from pytensor.graph import Constant, FunctionGraph, clone_replace, graph_inputs
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar.math import Sigmoid, Softplus

from numpyro_ila.frontend.pymc_graphs import incomplete_beta

#: The least and greatest values of the usual inverse links.
_RANGES = {ps.Exp: (0, np.inf), Softplus: (0, np.inf), Sigmoid: (0, 1)}
_POLES = {ps.Log: 0, ps.Log1p: -1}


class NotConvertible(ValueError):
    """A graph has no JAX form. The message completes a sentence about the variable."""


@jax_funcify.register(SplineWrapper)
def _interpolation(op: Any, **_: Any) -> Callable[[Any], Any]:
    """Convert the linear spline of ``pymc.Interpolated``."""
    knots = op.spline.get_knots()
    if len(op.spline.get_coeffs()) != len(knots):
        raise NotImplementedError("Only linear splines have a JAX form.")
    values = op.spline(knots)
    return lambda x: jnp.interp(x, knots, values, left=0, right=0)


def rewrite_of_checks(model: pymc.Model) -> str:
    """Name the rewrite that PyMC applies to a model's checks of parameters."""
    if model.check_bounds:
        return "local_check_parameter_to_ninf_switch"
    return "local_remove_check_parameter"


def _scalar_op(node: Any) -> type:
    return type(getattr(getattr(node, "op", None), "scalar_op", None))


def _range(variable: Any) -> tuple[float, float]:
    while variable.owner is not None and isinstance(variable.owner.op, pt.elemwise.DimShuffle):
        variable = variable.owner.inputs[0]
    if isinstance(variable, Constant) and variable.data.size:
        return variable.data.min(), variable.data.max()
    return _RANGES.get(_scalar_op(variable.owner), (-np.inf, np.inf))


def _drop_checks_that_hold(graph: FunctionGraph) -> None:
    """Remove tests such as ``sigmoid(x) <= 1``, which would cost a pass over all observations."""
    for node in graph.toposort():
        if _scalar_op(node) in (ps.GE, ps.LE):
            larger, smaller = node.inputs if _scalar_op(node) is ps.GE else node.inputs[::-1]
            if _range(larger)[0] >= _range(smaller)[1]:
                graph.replace(node.outputs[0], pt.ones_like(node.outputs[0]))


def _guard_logarithms(graph: FunctionGraph) -> None:
    """Give the log of an array a derivative of zero wherever it is infinite.

    A probability or a rate may be exactly zero in a row whose density does not use its log. JAX's
    gradient would still be 0 / 0 there.
    """
    for node in graph.toposort():
        pole = _POLES.get(_scalar_op(node))
        if pole is not None and not all(node.outputs[0].broadcastable):
            (x,) = node.inputs
            graph.replace(node.outputs[0], node.op(pt.switch(pt.eq(x, pole), pole, x)))


def _with_present_data(outputs: list[Any]) -> list[Any]:
    shared = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
    if not all(isinstance(x.type, pt.TensorType) or hasattr(x.type, "format") for x in shared):
        raise NotConvertible("is random, as a draw from .dist() or a minibatch is")
    return clone_replace(outputs, {x: x.type.make_constant(x.get_value()) for x in shared})


def to_jax(model: pymc.Model, outputs: dict[str, Any]) -> Callable[[Any], dict[str, Any]]:
    """Convert named graphs to a JAX function of the free variables' unconstrained values."""
    inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
    names = [rv.name for rv in model.free_RVs]
    graph = FunctionGraph(inputs, _with_present_data(list(outputs.values())), clone=True)
    incomplete_beta.add_derivatives(graph)
    _drop_checks_that_hold(graph)
    # XLA fuses operations itself, and PyTensor 2's fusion would hide the logarithms.
    mode.JAX.including(rewrite_of_checks(model)).excluding("fusion").optimizer.rewrite(graph)
    _guard_logarithms(graph)
    try:
        function = jax_funcify(graph)
    except NotImplementedError as error:
        raise NotConvertible(
            f"has an operation that PyTensor cannot convert to JAX. {error} Replace it, or "
            "register a JAX version with pytensor.link.jax.dispatch.jax_funcify"
        ) from error
    return lambda z: dict(zip(outputs, function(*(z[name] for name in names)), strict=True))


def faults(model: pymc.Model, outputs: dict[str, Any]) -> dict[str, str]:
    """Convert the graphs one by one, and return the reason for each that fails."""
    found = {}
    for name, output in outputs.items():
        try:
            to_jax(model, {name: output})
        except NotConvertible as error:
            found[name] = str(error)
    return found
