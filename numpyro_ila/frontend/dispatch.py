"""Choose the adapter for a model. PyMC is imported only if the model is one of its own."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from numpyro_ila.frontend.adapter import Adapter
from numpyro_ila.frontend.from_numpyro import NumPyroAdapter


def _is_instance(model: Any, package: str) -> bool:
    """A model of a package exists only if the user has imported that, so this imports nothing."""
    return isinstance(model, getattr(sys.modules.get(package), "Model", ()))


def adapter_for(model: Any, args: Sequence[Any], kwargs: Mapping[str, Any] | None) -> Adapter:
    """Wrap a NumPyro, PyMC or Bambi model."""
    if _is_instance(model, "pymc") or _is_instance(model, "bambi"):
        if not isinstance(args, tuple) or args or kwargs:
            raise ValueError(
                "A PyMC or Bambi model holds its own data, so leave out model_args and "
                "model_kwargs. Name the other arguments, as in sample(model, draws=500)."
            )
        from numpyro_ila.frontend.from_bambi import BambiAdapter
        from numpyro_ila.frontend.from_pymc import PyMCAdapter

        return PyMCAdapter(model) if _is_instance(model, "pymc") else BambiAdapter(model)
    if not callable(model):
        raise TypeError(
            "sample takes a NumPyro model, a pymc.Model or a bambi.Model, but got "
            f"{type(model).__name__}. To declare a site inside a model, use numpyro.sample."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"model_args must be a tuple of the model's arguments, but is {type(args).__name__}. "
            "Write (x,) for one argument."
        )
    return NumPyroAdapter(model, tuple(args), dict(kwargs or {}))
