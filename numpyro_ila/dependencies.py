"""Reach for a name that a dependency does not promise to keep."""

import importlib
from importlib import metadata
from typing import Any


def unstable(path: str, tested: str) -> Any:
    """The object at ``module:name``. If it is gone, a function that says so when it is called,
    so that an upgrade breaks only the features that need it, and never the import."""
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
