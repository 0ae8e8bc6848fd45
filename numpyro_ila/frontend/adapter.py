"""What :func:`numpyro_ila.sample` needs to know of a model, whichever library it is written in."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_ila.jax_tools.compilation import map_rows
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.model.sites import Args, Kwargs, Model

#: Arrays by name. Draws have leading axes of chains and draws.
Values = dict[str, np.ndarray]


class Labels(NamedTuple):
    coords: dict[str, Any]
    dims: dict[str, list[str | None]]
    #: Of each variable, without the axes of chains and draws, where it is known before sampling.
    shapes: dict[str, tuple[int, ...]]

    def updated(
        self, coords: Mapping[str, Any] | None, dims: Mapping[str, Sequence[str]] | None
    ) -> "Labels":
        """Add the user's labels, and check them against the variables' shapes."""
        found = self._replace(
            coords=self.coords | dict(coords or {}),
            dims=self.dims | {name: list(names) for name, names in (dims or {}).items()},
        )
        for name in found.dims.keys() & self.shapes.keys():
            names, shape = found.dims[name], self.shapes[name]
            sizes = [
                len(found.coords[d]) if d in found.coords else n
                for d, n in zip(names, shape, strict=False)
            ]
            if len(names) > len(shape) or tuple(sizes) != shape[: len(sizes)]:
                raise ValueError(
                    f"'{name}' has shape {shape}, which its dimensions {names} and their labels do "
                    "not fit. Correct dims or coords."
                )
        return found


class Adapter:
    """A model as a NumPyro function with its arguments, and the way back to its own variables."""

    model: Model
    args: Args = ()
    kwargs: Kwargs = None

    @property
    def kernel_options(self) -> dict[str, Any]:
        """The defaults for ``ILA`` that suit this kind of model."""
        return {}

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """Set the precision that the model computes in, for this thread alone."""
        return contextlib.nullcontext()

    def check(
        self, bound: BoundPosterior, log_likelihood: bool, log_marginal_likelihood: bool
    ) -> None:
        """Take note of the checked model, and refuse before any sampling what it cannot provide."""
        raise NotImplementedError

    def labels(self) -> Labels:
        raise NotImplementedError

    def constrained(self, positions: Values) -> Values:
        """Compute the posterior's variables from the unconstrained draws."""
        raise NotImplementedError

    def parameters(self, values: Values) -> list[str]:
        """Name those of the posterior's variables whose convergence counts."""
        return list(values)

    def samples(self, positions: Values, values: Values) -> Values:
        """Return the draws of the sites of ``model``, as ``MCMC`` would."""
        raise NotImplementedError

    def log_likelihood(self, positions: Values) -> Values:
        raise NotImplementedError

    def data_groups(self) -> dict[str, Values]:
        """Return the groups ``observed_data`` and ``constant_data``."""
        raise NotImplementedError

    def finished(self, result: Any) -> Any:
        """Make any last changes to the ArviZ result."""
        return result


def for_each_draw(function: Callable[[Values], Values], positions: Values) -> Values:
    """Apply a JAX function to every draw."""
    batch = next(iter(positions.values())).shape[:2]
    rows = {name: x.reshape(batch[0] * batch[1], *x.shape[2:]) for name, x in positions.items()}
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), map_rows(function, rows))
