"""Find which outputs of a function depend on which coordinates, by moving some of those.

An output stays the same to the last bit when coordinates that it does not read are moved. This
works through any operation that JAX can run. The sparse preconditioner and the conditional map both
read their structure this way.
"""

from collections.abc import Callable

import numpy as np

#: Given rows of masks, returns which outputs change when the masked coordinates are moved.
Responds = Callable[[np.ndarray], np.ndarray]

#: With the unmoved point, so many masks make a batch that one compiled program evaluates.
_MASKS_A_BATCH = 7


def responses(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, moved: np.ndarray
) -> Responds:
    """Test a function for changes when some coordinates go from ``x`` to ``moved``."""

    def changes(masks: np.ndarray) -> np.ndarray:
        # Two programs may round differently, so the unmoved point is part of each batch.
        found = function(np.where(np.vstack([np.zeros(x.size, bool), masks]), moved, x))
        return (found[1:] != found[0]) & np.isfinite(found[0])

    def responds(masks: np.ndarray) -> np.ndarray:
        batches = np.split(masks, range(_MASKS_A_BATCH, len(masks), _MASKS_A_BATCH))
        return np.vstack([changes(batch) for batch in batches])

    return responds
