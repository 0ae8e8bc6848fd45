"""What pickles of format 1 import as ``numpyro_ila.source``."""

from numpyro_ila.storage import format_1

Source = format_1.stand_in(format_1.source)
