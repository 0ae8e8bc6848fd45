"""A chain of ``sample``, and the record that it keeps of each draw."""

from typing import Protocol

import numpy as np

from numpyro_ila.sampling.state import ILAState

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


class Chain(Protocol):
    """A chain after some draws. Advancing it makes a new one, so that an interrupt spoils none."""

    @property
    def state(self) -> ILAState:
        """Its state, in NumPy arrays."""

    def advanced(self, count: int) -> tuple["Chain", np.ndarray]:
        """Make some draws, all in warm-up or all after it. Return a record of each."""
