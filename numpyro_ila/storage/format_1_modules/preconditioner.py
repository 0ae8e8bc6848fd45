"""What pickles of format 1 import as ``numpyro_ila.preconditioner``."""

from numpyro_ila.geometry.dense import Dense as Dense
from numpyro_ila.geometry.low_rank import LowRank as LowRank
