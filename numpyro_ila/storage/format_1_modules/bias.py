"""What pickles of format 1 import as ``numpyro_ila.bias``."""

from numpyro_ila.step.bias import Roughness as Roughness
