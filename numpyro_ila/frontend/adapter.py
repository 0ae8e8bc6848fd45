"""What :func:`numpyro_ila.sample` needs to know of a model, whichever library it is written in."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from numpyro_ila.diagnostics.report import Check
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.kernel import ILA
from numpyro_ila.model.normalisation import PartOfPrior
from numpyro_ila.model.sites import Model

#: Arrays by name. Draws have leading axes of chains and draws.
Values = dict[str, np.ndarray]
#: The keyword by which a model that can leave rows out gets the mask of the others.
IS_KEPT = "$is_kept"


class Labels(NamedTuple):
    coords: dict[str, Any]
    dims: dict[str, list[str | None]]

    def updated(
        self, coords: Mapping[str, Any] | None, dims: Mapping[str, str | Sequence[str]] | None
    ) -> "Labels":
        """Add the user's labels. One string stands for one dimension."""
        given = {k: [x] if isinstance(x, str) else list(x) for k, x in (dims or {}).items()}
        return Labels(coords=self.coords | dict(coords or {}), dims=self.dims | given)  # type: ignore[arg-type]


class Adapter:
    """A model as a NumPyro function, and the way back to its own variables."""

    model: Model

    def __init__(self) -> None:
        #: What the result will lack, as sentences for a warning.
        self.notes: list[str] = []
        #: The names of the deterministic variables to compute. None stands for all.
        self.wanted: tuple[str, ...] | None = None
        self.arguments: tuple[tuple[Any, ...], dict[str, Any]] = (), {}

    @property
    def kernel_options(self) -> dict[str, Any]:
        """The defaults for ``ILA`` that suit this kind of model."""
        return {}

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """Set the precision that the model computes in, for this thread alone."""
        return contextlib.nullcontext()

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """Set the precision, and one thread for BLAS.

        More would compete with the chains for cores, and their number changes the rounding.
        """
        with self.precision(), threadpool_limits(1, "blas"):
            yield

    def fitter(self, kernel: ILA) -> Fitter:
        """Check the model, and return it ready for set-up. The methods below need this first."""
        return kernel.fitter(*self.arguments, needs_checks=False)

    def check_density(self, positions: Values, log_densities: np.ndarray) -> Check | None:
        """Return a failed check, if the model's own library finds other log densities there."""
        return None

    def prior_in_doubt(self, unused: np.ndarray) -> PartOfPrior | None:
        """As :func:`numpyro_ila.model.normalisation.prior_in_doubt`."""
        raise NotImplementedError

    def unconstrained(self, values: Mapping[Any, Any]) -> Values:
        """Complete some constrained values to an unconstrained position."""
        raise NotImplementedError

    def allow_leaving_out(self, name: str, shape: tuple[int, ...]) -> None:
        """Make ``model`` count only those rows of an observed variable that ``IS_KEPT`` marks.

        :param shape: that of the variable's pointwise log likelihood.
        """
        self.model = self._leaving_out(name)
        self.arguments = self.arguments[0], self.arguments[1] | {IS_KEPT: np.ones(shape, bool)}

    def _leaving_out(self, name: str) -> Model:
        raise NotImplementedError

    def labels(self) -> Labels:
        raise NotImplementedError

    def constrained(self, positions: Values) -> Values:
        """Compute the posterior's variables from the unconstrained draws."""
        raise NotImplementedError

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
