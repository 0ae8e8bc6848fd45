"""The implicit Langevin algorithm as a NumPyro kernel."""

from numpyro_ila.diagnostics import diagnose
from numpyro_ila.frontend import SamplingWarning
from numpyro_ila.frontend import sample as sample
from numpyro_ila.frontend.cross_validation import cross_validate
from numpyro_ila.frontend.pymc_sampler import as_pymc_sampler
from numpyro_ila.initialization.analysis import RecentringWarning
from numpyro_ila.kernel import ILA
from numpyro_ila.marginal import log_marginal_likelihood
from numpyro_ila.marginal.comparison import bayes_factors
from numpyro_ila.step.size import heuristic_step_size
from numpyro_ila.storage import _restore, format_1_modules  # noqa: F401

# ``sample`` is left out, so that ``import *`` does not shadow NumPyro's.
__all__ = [
    "ILA",
    "RecentringWarning",
    "SamplingWarning",
    "as_pymc_sampler",
    "bayes_factors",
    "cross_validate",
    "diagnose",
    "heuristic_step_size",
    "log_marginal_likelihood",
]

# Pickles name the kernel where users import it, so its module may move.
ILA.__module__ = __name__
# The oldest pickles name modules that have since moved.
__path__.extend(format_1_modules.__path__)
