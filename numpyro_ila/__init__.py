"""The implicit Langevin algorithm as a NumPyro kernel."""

from numpyro_ila.diagnostics import diagnose
from numpyro_ila.fitting.analysis import RecentringWarning
from numpyro_ila.kernel import ILA
from numpyro_ila.step.size import heuristic_step_size
from numpyro_ila.storage import _restore  # noqa: F401

__all__ = ["ILA", "RecentringWarning", "diagnose", "heuristic_step_size"]

# Pickles name the kernel where users import it, so its module may move.
ILA.__module__ = __name__
