"""A chain of ``sample``."""

from typing import Protocol

import numpy as np

from numpyro_ila.sampling.state import ILAState


class Chain(Protocol):
    """A chain after some draws. Advancing it makes a new one, so that an interrupt spoils none."""

    @property
    def state(self) -> ILAState:
        """Its state, in NumPy arrays."""

    def advanced(self, count: int) -> tuple["Chain", np.ndarray]:
        """Make some draws, all in warm-up or all after it. Return a record of each."""
