"""What pickles of format 1 import as ``numpyro_ila.adaptation``."""

from numpyro_ila.storage import format_1

AdaptState = format_1.stand_in(format_1.adaptation)
