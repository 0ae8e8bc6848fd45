"""Evaluate the parts of a split potential from NumPy, through one compiled program."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.recentring.dependence import as_mask
from numpyro_ila.recentring.split import Split


def input_size(split: Split) -> int:
    """Return the length of the vector that :func:`evaluate_parts` takes."""
    return (split.dim + split.num_effects) * (2 if split.kinked_terms else 1)


def _gradient(
    part: Callable[..., Any],
    terms: list[int],
    kinked_terms: list[int],
    forward_mode: bool,
    x: Array,
    reference: Array,
) -> Array:
    """Differentiate c or F at x, with its kinked terms made quadratic about ``reference``.

    A term that is linear between kinks has no Hessian. Its Fisher information takes that place:
    the sum over the observations of their gradients' outer products.
    """
    gradient = jax.jacfwd if forward_mode else jax.grad
    kinked = [term for term in terms if term in kinked_terms]
    found = gradient(lambda x: part([term for term in terms if term not in kinked], x))(x)
    if not kinked:
        return found
    change = jax.linearize(lambda x: part(kinked, x, by_row=True), reference)[1]

    def information(offset: Array) -> Array:
        return sum((jnp.sum(rows**2) / 2 for rows in change(offset)), jnp.zeros((), x.dtype))

    slope = gradient(partial(part, kinked))(reference)
    return found + slope + gradient(information)(x - reference)


def evaluate_parts(split: Split, forward_mode: bool, point: Array) -> Array:
    """Compute ∇c, ∇p, ∇F and e, joined. One program compiles sooner than four.

    :param point: z and e, followed by a reference for both if any term is kinked.
    """
    dim = split.dim
    size = dim + split.num_effects
    z, e = jnp.split(point[:size], [dim])
    z_reference, e_reference = jnp.split(point[-size:], [dim])
    inner = as_mask(split.spec.inner, dim)
    a, y = jnp.where(inner, 0, z), jnp.where(inner, z, 0)

    def fixed(terms: list[int], y: Array, **options: bool) -> Any:
        return split.fixed(terms, a, y, **options)

    def likelihood(terms: list[int], e: Array, **options: bool) -> Any:
        return split.likelihood(terms, a, e, **options)

    kinked = split.kinked_terms
    results = [
        _gradient(fixed, split.fixed_terms, kinked, forward_mode, y, inner * z_reference),
        (jax.jacfwd if forward_mode else jax.grad)(split.prior, 1)(a, y),
        _gradient(likelihood, split.likelihood_terms, kinked, forward_mode, e, e_reference),
        split.effects(a, y),
    ]
    return jnp.concatenate(results)


class Parts(NamedTuple):
    """The results of :func:`evaluate_parts`, for NumPy arrays with any leading axes."""

    evaluate: Callable[[np.ndarray], np.ndarray]
    dim: int
    num_effects: int
    has_kinks: bool
    #: Coordinates that the potential is flat in. They get a standard normal.
    unused: np.ndarray | None = None

    def _at(self, z: np.ndarray, e: Any = None, reference: Any = None) -> list[np.ndarray]:
        e = np.zeros(self.num_effects) if e is None else e
        inputs = [z, e]
        if self.has_kinks:
            inputs += reference or [z, e]
        rows = np.broadcast_shapes(*(x.shape[:-1] for x in inputs))
        found = self.evaluate(
            np.concatenate([np.broadcast_to(x, (*rows, x.shape[-1])) for x in inputs], axis=-1)
        )
        return np.split(found, np.cumsum([self.dim] * 2 + [self.num_effects] * 2), axis=-1)

    def fixed_gradient(self, z: np.ndarray, reference: np.ndarray) -> np.ndarray:
        found = self._at(z, reference=[reference, np.zeros(self.num_effects)])[0]
        return found if self.unused is None else found + self.unused * z

    def prior_gradient(self, z: np.ndarray) -> np.ndarray:
        return self._at(z)[1]

    def likelihood_gradient(
        self, z: np.ndarray, e: np.ndarray, reference: np.ndarray
    ) -> np.ndarray:
        """Return ∇F in e. Of z, only the hyperparameters count."""
        return self._at(z, e, [z, reference])[2]

    def effects(self, z: np.ndarray) -> np.ndarray:
        return self._at(z)[3]
