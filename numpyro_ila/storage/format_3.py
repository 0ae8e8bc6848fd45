"""Open pickles of format 3, whose chains recentred by sums of exponentials.

That map no longer exists. A chain that had one is fitted anew, from where it stands, at its next
draw. Arrays may have leading axes of chains or draws.
"""

from typing import Any

import jax
import numpy as np

from numpyro_ila.fitting.task import Search
from numpyro_ila.jax_tools.packing import pack
from numpyro_ila.sampling.monitor import Monitor
from numpyro_ila.sampling.state import AdaptState, Cursor, History, ILAState
from numpyro_ila.storage import format_5


def _transforms(conditional: Any, centring: Any, **kept: Any) -> Any:
    if conditional is None and centring is None:
        return format_5.transforms(**kept)
    return format_5.Gone(kept["unused"])


def adaptation(step_size: Any, adjusted: Any, **private: Any) -> AdaptState:
    fitted = format_5.fitted(
        **jax.device_get(private), num_tuning=np.asarray(private["num_warmup"])
    )
    packed = pack(fitted, step_size.dtype, step_size.shape)
    return AdaptState(step_size=step_size, adjusted=adjusted, private=packed)


def state(search: Search, monitor: Monitor, cursor: Cursor, **public: Any) -> ILAState:
    history = jax.device_get(History(search, monitor, cursor))
    energy = public["energy"]
    return format_5.state(**public, private=pack(history, energy.dtype, energy.shape))


#: What builds each part that has changed.
BUILDERS: dict[str, Any] = {
    "state": state,
    "adaptation": adaptation,
    "transforms": _transforms,
    "conditional": dict,
}
