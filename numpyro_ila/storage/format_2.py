"""Open pickles of format 2, whose chains learnt their coordinates inside the step.

Those coordinates no longer exist. A chain that had any is fitted anew, from where it stands, at
its next draw. Arrays may have leading axes of chains or draws.
"""

from typing import Any

import jax
import numpy as np

from numpyro_ila.fitting.task import Search
from numpyro_ila.sampling.state import AdaptState, Cursor, ILAState, StepKind
from numpyro_ila.storage import format_3, format_4, format_5
from numpyro_ila.target import Point
from numpyro_ila.transforms import Transforms


def search(outcome: Any, guess: Any, mode: Any, shortcut: Any) -> Search:
    return format_4.search(outcome=outcome, guess=guess, mode=mode, rival=mode)


def adaptation(
    verdict: StepKind, pseudo: Any, reshaping: Any, evidence: Any = None, **kept: Any
) -> AdaptState:
    transforms: Any = Transforms()
    if kept["scale"] is not None and (pseudo or reshaping):
        has_unused = pseudo is not None and np.any(pseudo["unused"])
        transforms = format_5.Gone(pseudo["unused"] if has_unused else None)
    return format_3.adaptation(
        **kept, kind=verdict, transforms=transforms, modes=None, refit_at=None
    )


def state(cursor: Cursor, **kept: Any) -> ILAState:
    batch = np.shape(kept["i"])

    def flat(tree: Any) -> np.ndarray:
        leaves = (np.reshape(leaf, (*batch, -1)) for leaf in jax.tree.leaves(tree) if leaf.size)
        return np.concatenate([np.asarray(kept["search"].mode)[..., :0], *leaves], axis=-1)

    if cursor.point is None:
        point = Point(x=flat(kept["z"]), energy=kept["potential_energy"], grad=flat(kept["z_grad"]))
        cursor = cursor._replace(point=point)
    return format_3.state(cursor=cursor, **kept)


_KINDS = {"open": StepKind(), "exact": StepKind(True), "gaussian": StepKind(False)}
#: What builds each part that has changed. Those that are gone become plain dicts.
BUILDERS: dict[str, Any] = {
    "state": state,
    "adaptation": adaptation,
    "search": search,
    "monitor": lambda **fields: format_4.monitor(**fields, visits=None),
    "verdict": lambda name: _KINDS[name],
    **dict.fromkeys(
        (
            "evidence",
            "window",
            "series",
            "moments",
            "pseudo_data",
            "regression",
            "rescaling",
            "pushes",
            "warp",
            "reshaping",
        ),
        dict,
    ),
}
