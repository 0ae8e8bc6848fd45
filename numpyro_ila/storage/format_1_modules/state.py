"""What pickles of format 1 import as ``numpyro_ila.state``."""

from numpyro_ila.storage import format_1, format_2

ILAState = format_1.stand_in(format_1.state)
Search = format_1.stand_in(format_2.search)
