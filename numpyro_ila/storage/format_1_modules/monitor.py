"""What pickles of format 1 import as ``numpyro_ila.monitor``."""

from numpyro_ila.storage import format_1

Monitor = format_1.stand_in(format_1.monitor)
