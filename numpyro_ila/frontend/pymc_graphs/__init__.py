"""Reads the graphs of a PyMC model. Importing this leaves JAX's settings as they were.

``to_jax``           Converts a graph to a JAX function, with PyMC's checks of parameters.
``incomplete_beta``  Adds the derivatives that JAX lacks.
``reference``        Evaluates PyMC's own log density, to compare ours with.
``normalisation``    Finds the densities that may not integrate to one.
"""

import importlib
import os

import jax


def _load_jax_support() -> None:
    """Import PyMC's JAX versions of its operations, and undo what that does to JAX's settings."""
    was_x64, flags = jax.config.read("jax_enable_x64"), os.environ.get("XLA_FLAGS")
    importlib.import_module("pymc.sampling.jax")
    if jax.config.read("jax_enable_x64") != was_x64:
        jax.config.update("jax_enable_x64", was_x64)
    if flags is None:
        os.environ.pop("XLA_FLAGS", None)
    else:
        os.environ["XLA_FLAGS"] = flags


_load_jax_support()
