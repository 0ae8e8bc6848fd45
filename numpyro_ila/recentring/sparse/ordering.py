"""Orders the variables of a sparse precision for the frontal method of Irons (1970).

A variable is in the *front* from when it or a neighbour is first eliminated, until it is itself.
The work for each is the square of the front's size. SciPy's orderings minimise the fill or the band
instead, and cannot keep a determined variable ahead of those that determine it.
"""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee


class Ordering(NamedTuple):
    #: The variables, in the order of their elimination.
    order: np.ndarray
    #: Each variable's place in the front. A place is reused once its variable is eliminated.
    slots: np.ndarray


def _lists(matrix: sparse.csr_array) -> list[list[int]]:
    starts, entries = matrix.indptr.tolist(), matrix.indices.tolist()
    return [entries[start:end] for start, end in pairwise(starts)]


class _Front:
    """The state of an elimination."""

    def __init__(self, coupled: sparse.csr_array, reads: sparse.csr_array) -> None:
        count = coupled.shape[0]
        self.neighbours, self.sources = _lists(coupled), _lists(reads)
        self.readers = _lists(sparse.csr_array(reads.T))
        #: How many variables each would bring into the front, and how many must go before it.
        self.outside = list(map(len, self.neighbours))
        self.waiting = list(map(len, self.readers))
        self.slots, self.is_gone = [-1] * count, [False] * count
        self.order: list[int] = []
        self.size = 0
        self._free: list[int] = []
        self._by_age: deque[int] = deque()
        #: The variables whose elimination would not enlarge the front.
        self._cheap: list[int] = []

    def _note(self, variable: int) -> None:
        if self.outside[variable] <= 1 and not self.waiting[variable]:
            self._cheap.append(variable)

    def _enter(self, variable: int) -> None:
        if not self._free:
            self._free.append(self.size)
            self.size += 1
        self.slots[variable] = self._free.pop()
        self._by_age.append(variable)
        for other in self.neighbours[variable]:
            self.outside[other] -= 1
            self._note(other)

    def eliminate(self, variable: int) -> None:
        for other in self.neighbours[variable]:
            if self.slots[other] < 0:
                self._enter(other)
        self.is_gone[variable] = True
        self.order.append(variable)
        self._free.append(self.slots[variable])
        for source in self.sources[variable]:
            self.waiting[source] -= 1
            self._note(source)

    def choose(self, starts: deque[int]) -> int:
        """Choose a variable that costs no room, or else work towards the oldest in the front."""
        while self._cheap:
            if not self.is_gone[variable := self._cheap.pop()]:
                return variable
        for queue in self._by_age, starts:
            while queue and self.is_gone[queue[0]]:
                queue.popleft()
        variable = (self._by_age or starts)[0]
        while self.waiting[variable]:
            variable = next(other for other in self.readers[variable] if not self.is_gone[other])
        return variable


def order_variables(
    coupled: sparse.csr_array, reads: sparse.csr_array, max_size: int
) -> Ordering | None:
    """Find an order whose front stays within ``max_size``, or return None.

    :param coupled: the symmetric pattern, with its diagonal and with all entries of ``reads``.
    :param reads: a row for each determined variable, with the variables that determine it.
    """
    front = _Front(coupled, reads)
    # A recursion must start at its end. Anything else starts at the far end of a search.
    determined = np.flatnonzero(np.diff(reads.indptr))[::-1]
    starts = deque([*determined.tolist(), *reverse_cuthill_mckee(coupled, True).tolist()])
    for _ in range(coupled.shape[0]):
        front.eliminate(front.choose(starts))
        if front.size > max_size:
            return None
    return Ordering(order=np.array(front.order, int), slots=np.array(front.slots, int))
