"""The module names in pickles of format 1."""

import importlib
import sys

_MOVED = {
    "adaptation": "warmup.adaptation",
    "bias": "step.bias",
    "monitor": "step.monitor",
    "preconditioner": "geometry.interface",
    "refit": "geometry.window",
    "settings": "options",
    "source": "model.posterior",
    "state": "chain_state",
}
for _old, _new in _MOVED.items():
    sys.modules[f"numpyro_ila.{_old}"] = importlib.import_module(f"numpyro_ila.{_new}")
