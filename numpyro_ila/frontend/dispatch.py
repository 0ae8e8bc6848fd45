"""Choose the adapter for a model. PyMC is imported only if the model is one of its own."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from numpyro_ila.frontend.adapter import Adapter
from numpyro_ila.frontend.from_numpyro import NumPyroAdapter


def _is_instance(model: Any, package: str) -> bool:
    """A model of a package exists only if the user has imported that, so this imports nothing."""
    return isinstance(model, getattr(sys.modules.get(package), "Model", ()))


def _enclosing_model() -> Any:
    pymc = sys.modules.get("pymc")
    model = pymc and pymc.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("There is no model. Pass one, or call this inside `with pymc.Model():`.")
    return model


def adapter_for(
    model: Any,
    args: Sequence[Any],
    kwargs: Mapping[str, Any] | None,
    bambi_options: dict[str, bool],
) -> Adapter:
    """Wrap a NumPyro, PyMC or Bambi model. None stands for the enclosing PyMC model."""
    if model is None:
        model = _enclosing_model()
    if _is_instance(model, "pymc") or _is_instance(model, "bambi"):
        if not isinstance(args, tuple) or args or kwargs:
            raise ValueError(
                "A PyMC or Bambi model holds its own data, so leave out model_args and "
                "model_kwargs. Name the other arguments, as in sample(model, draws=500)."
            )
        from numpyro_ila.frontend.from_bambi import BambiAdapter
        from numpyro_ila.frontend.from_pymc import PyMCAdapter

        return (
            PyMCAdapter(model)
            if _is_instance(model, "pymc")
            else BambiAdapter(model, bambi_options)
        )
    if not callable(model):
        raise TypeError(
            "sample takes a NumPyro model, a pymc.Model or a bambi.Model, but got "
            f"{type(model).__name__}. To declare a site inside a model, use numpyro.sample. "
            "Give a number of draws by name, as draws=500."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"model_args must be a tuple of the model's arguments, but is {type(args).__name__}. "
            "Write (x,) for one argument."
        )
    return NumPyroAdapter(model, tuple(args), dict(kwargs or {}))
