"""What ``sample`` keeps of each draw."""

from typing import Any, NamedTuple

import numpy as np

#: ArviZ's names for the statistics of a draw, with their types. A record holds them in this order,
#: and then the flat position.
STATISTICS = {
    "lp": float,
    "diverging": bool,
    "energy": float,
    "n_steps": int,
    "step_size": float,
    "acceptance_rate": float,
    "n_gradients": int,
}
#: What a thinned draw reports of those that were dropped before it.
_COMBINED: dict[str, Any] = {
    "diverging": np.max,
    "n_steps": np.sum,
    "acceptance_rate": np.mean,
    "n_gradients": np.sum,
}


def _thinned(records: np.ndarray, factor: int) -> np.ndarray:
    """Keep the last of every ``factor`` records, with the work and the divergences of them all."""
    groups = records.reshape(len(records), -1, factor, records.shape[-1])
    kept = groups[:, :, -1].copy()
    for column, name in enumerate(STATISTICS):
        if name in _COMBINED:
            kept[..., column] = _COMBINED[name](groups[..., column], axis=-1)
    return kept


class Records(NamedTuple):
    """The records after warm-up, in arrays of shape (chains, draws, columns)."""

    kept: tuple[np.ndarray, ...] = ()
    thinning: int = 1
    #: The latest ones, while they number fewer than ``thinning``.
    pending: tuple[np.ndarray, ...] = ()

    def extended(self, new: np.ndarray) -> "Records":
        waiting = np.concatenate([*self.pending, new], axis=1)
        count = waiting.shape[1] - waiting.shape[1] % self.thinning
        kept = _thinned(waiting[:, :count], self.thinning)
        return self._replace(kept=(*self.kept, kept), pending=(waiting[:, count:].copy(),))

    def joined(self) -> "Records":
        """Return the same records, with all that are kept in one array."""
        if len(self.kept) == 1:
            return self
        return self._replace(kept=(np.concatenate(self.kept, axis=1),))
