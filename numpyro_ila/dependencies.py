"""Imports names that a dependency does not promise to keep."""

import importlib
from importlib import metadata
from typing import Any


def unstable(path: str, tested: str) -> Any:
    """Import the object at ``module:name``.

    If it is gone, return a function that says so when called. An upgrade then breaks only the
    features that need the name, and never the import of this package.
    """
    module, name = path.split(":")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        package = module.partition(".")[0]

    def missing(*_: Any, **__: Any) -> Any:
        raise ImportError(
            f"numpyro-ila needs {module}.{name}, which {package} {metadata.version(package)} "
            f"does not have. It is tested with {package} {tested}. Install one of those, or "
            "upgrade numpyro-ila."
        )

    return missing
