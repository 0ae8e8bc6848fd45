"""What pickles of format 1 import as ``numpyro_ila.settings``."""

from numpyro_ila.storage import format_1

Settings = format_1.stand_in(format_1.settings)
