"""Open pickles of format 3, whose chains recentred by sums of exponentials.

That map no longer exists. A chain that had one is fitted anew, from where it stands, at its next
draw. Arrays may have leading axes of chains or draws.
"""

from typing import Any

import jax
import numpy as np

from numpyro_ila.fitting.task import Search
from numpyro_ila.jax_tools.arrays import with_precision
from numpyro_ila.jax_tools.packing import pack
from numpyro_ila.sampling.monitor import Monitor
from numpyro_ila.sampling.state import AdaptState, Cursor, Fitted, History, ILAState, StepKind
from numpyro_ila.transforms import Transforms

#: In place of transforms that are gone. ``unused`` is the one part that a refit cannot add.
_GONE = "gone"
#: In ``refit_at``, until the state that holds it says which draw is next.
_NEXT_DRAW = -2


def gone(unused: Any) -> dict[str, Any]:
    return {_GONE: unused}


def _transforms(conditional: Any, centring: Any, **kept: Any) -> Transforms | dict[str, Any]:
    if conditional is None and centring is None:
        return Transforms(**kept)
    return gone(kept["unused"])


def _template(scale: np.ndarray, unused: Any) -> Transforms:
    *batch, dim = scale.shape
    mask = np.zeros(dim, bool)
    room = Transforms.room_to_learn(dim)
    room = room._replace(non_centred=mask, unused=None if unused is None else mask)
    room = with_precision(room, scale.dtype)
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (*batch, *leaf.shape)), room)


def adaptation(step_size: Any, adjusted: Any, **private: Any) -> AdaptState:
    fitted = Fitted(**jax.device_get(private), num_tuning=np.asarray(private["num_warmup"]))
    if isinstance(fitted.transforms, dict):
        fitted = fitted._replace(
            transforms=_template(fitted.scale, fitted.transforms[_GONE]),
            kind=StepKind(),
            modes=None,
            refit_at=np.full((*step_size.shape, 1), _NEXT_DRAW, np.int32),
        )
    packed = pack(fitted, step_size.dtype, step_size.shape)
    return AdaptState(step_size=step_size, adjusted=adjusted, private=packed)


def state(search: Search, monitor: Monitor, cursor: Cursor, **public: Any) -> ILAState:
    found = ILAState(**public, private=None)  # type: ignore[arg-type]
    fitted = found.fitted
    if fitted.refit_at is not None and np.all(fitted.refit_at == _NEXT_DRAW):
        found = found.with_fitted(fitted._replace(refit_at=np.asarray(found.i)[..., None]))
        monitor = monitor._replace(visits=None)
    return found.with_history(jax.device_get(History(search, monitor, cursor)))


#: What builds each part that has changed.
BUILDERS: dict[str, Any] = {
    "state": state,
    "adaptation": adaptation,
    "transforms": _transforms,
    "conditional": dict,
}
