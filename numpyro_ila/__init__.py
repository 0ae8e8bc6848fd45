"""The implicit Langevin algorithm as a NumPyro kernel."""

from numpyro_ila import format_1  # noqa: F401
from numpyro_ila.diagnostics import diagnose
from numpyro_ila.kernel import ILA
from numpyro_ila.step.size import heuristic_step_size

__all__ = ["ILA", "diagnose", "heuristic_step_size"]
