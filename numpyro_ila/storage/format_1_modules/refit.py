"""What pickles of format 1 import as ``numpyro_ila.refit``."""

from numpyro_ila.storage import format_1

Window = format_1.stand_in(lambda *_: None)
