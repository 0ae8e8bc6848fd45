"""Sample hierarchical sites in coordinates that are non-centred where the prior is tighter than
the data, and centred where it is not."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.coordinates import Coordinates, PseudoData, Recentring
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model.recenter.priors import Hierarchy, find_hierarchy
from numpyro_ila.model.recenter.transport import Transport
from numpyro_ila.model.sites import Model, Sites
from numpyro_ila.target import Point, Target, flatten

__all__ = ["find_hierarchy", "recentred"]

#: A coordinate is unused only if the potential is the same this far to either side.
_FAR = 1e3


def _unused(target: Target, masked_out: Array, z: Array) -> Array:
    def visit(flat: Array, shift: Array) -> tuple[Array, Array]:
        point = target(jnp.where(flat, z + shift, z))
        return flat & (point.grad == 0), point.energy

    flat, _ = visit(masked_out, jnp.zeros((), z.dtype))
    flat, energies = jax.lax.scan(visit, flat, jnp.array([0, _FAR, -_FAR], z.dtype))
    return flat & jnp.all(energies == energies[0])


def recentred(
    model: Model, sites: Sites, hierarchy: Hierarchy, target: Target, forward_mode: bool
) -> Coordinates:
    """Coordinates for the model whose own flat target is ``target``.

    The potential stays NumPyro's. Only a bijection and its Jacobian are added to it.
    """
    transport = Transport(model, sites, hierarchy)
    flat = jax.eval_shape(flatten, sites.shapes)

    def empty(z: Array) -> PseudoData:
        zeros, coupling = jnp.zeros_like(z), jnp.zeros((len(transport.anchors), z.size), z.dtype)
        return PseudoData(z, zeros, zeros, coupling, jnp.zeros(z.shape, bool))

    pseudo = jax.eval_shape(empty, flat)
    # Staging drops the likelihood from the map, before it is differentiated.
    to_model = stage(transport.to_model, pseudo, flat)

    def evaluate(pseudo: PseudoData, x: Array) -> Point:
        if forward_mode:
            z, log_det = to_model(pseudo, x)
            original = target(z)
            slopes = jax.jacfwd(lambda y: to_model(pseudo, y))(x)
            grad = original.grad @ slopes[0] - slopes[1]
        else:
            (z, log_det), pull_back = jax.vjp(lambda y: to_model(pseudo, y), x)
            original = target(z)
            (grad,) = pull_back((original.grad, -jnp.ones_like(log_det)))
        return Point(x, original.energy - log_det, grad, original)

    def blank(z: Array) -> PseudoData:
        if not hierarchy.masked:
            return empty(z)
        return empty(z)._replace(unused=_unused(target, transport.masked_out(z), z))

    scalar = jax.ShapeDtypeStruct((), flat.dtype)
    point = Point(flat, scalar, flat, Point(flat, scalar, flat))  # type: ignore[arg-type]
    recentring = Recentring(
        stage(transport.from_model, pseudo, flat),
        stage(transport.likelihood, pseudo, point),
        stage(blank, flat),
        transport.moved,
        transport.anchors,
    )
    return Coordinates(stage(evaluate, pseudo, flat), recentring)
