"""Open pickles of format 2, whose chains learnt their coordinates inside the step.

Those coordinates no longer exist. A chain that had any is fitted anew, from where it stands, at
its next draw. Arrays may have leading axes of chains or draws.
"""

from typing import Any

import jax
import numpy as np

from numpyro_ila.geometry.dense import Dense
from numpyro_ila.jax_tools.arrays import with_precision
from numpyro_ila.sampling.monitor import Monitor
from numpyro_ila.sampling.state import AdaptState, ILAState, Search, StepKind
from numpyro_ila.sampling.tuning import Tuning
from numpyro_ila.setup import UNCOUNTED_SCALES
from numpyro_ila.target import Point
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.conditional import choose_form


def tuning(tolerable_step: Any, max_step: Any, age: Any, **_: Any) -> Tuning:
    return Tuning(tolerable_step, max_step, age)


def search(outcome: Any, guess: Any, mode: Any, shortcut: Any) -> Search:
    return Search(outcome, guess, mode, mode)


def _template(like: Any, preconditioner: Any, pseudo: Any) -> Transforms:
    *lead, dim = like.shape
    form = choose_form(None, dim, 0) if isinstance(preconditioner, Dense) else None
    masked = pseudo is not None and bool(np.any(pseudo["unused"]))
    found = Transforms.template(dim, form, UNCOUNTED_SCALES, True, pseudo is not None, masked)
    found = with_precision(found, like.dtype)
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (*lead, *leaf.shape)), found)


def adaptation(
    step_size: Any, adjusted: Any, verdict: StepKind, width: Any, moves_per_draw: Any,
    preconditioner: Any, curvature: Any, scale: Any, extremes: Any, pseudo: Any, reshaping: Any,
    expansion: Any, num_warmup: Any, tuning: Tuning, evidence: Any = None,
) -> AdaptState:  # fmt: skip
    transforms, refit_at = Transforms(), None
    if scale is not None and (pseudo or reshaping):
        transforms, verdict = _template(scale, preconditioner, pseudo), StepKind()
        refit_at = np.asarray(num_warmup)[..., None]
    return AdaptState(
        step_size, adjusted, verdict, width, moves_per_draw, preconditioner, curvature, scale,
        extremes, transforms, None, expansion, num_warmup, tuning, refit_at,
    )  # fmt: skip


def state(**fields: Any) -> ILAState:
    old = ILAState(**fields)
    plan, cursor, lead = old.adapt_state, old.cursor, np.shape(old.i)
    if plan.refit_at is not None:
        plan = plan._replace(refit_at=np.asarray(old.i)[..., None])

    def flat(tree: Any) -> np.ndarray:
        leaves = (np.reshape(leaf, (*lead, -1)) for leaf in jax.tree.leaves(tree) if leaf.size)
        return np.concatenate([np.asarray(old.search.mode)[..., :0], *leaves], axis=-1)

    point = cursor.point or Point(flat(old.z), old.potential_energy, flat(old.z_grad))
    return old._replace(adapt_state=plan, cursor=cursor._replace(point=point))


_KINDS = {"open": StepKind(), "exact": StepKind(True), "gaussian": StepKind(False)}
#: What builds each part that has changed. Those that are gone become plain dicts.
BUILDERS: dict[str, Any] = {
    "state": state, "adaptation": adaptation, "tuning": tuning, "search": search,
    "monitor": lambda **fields: Monitor(**fields, visits=None),
    "verdict": lambda name: _KINDS[name],
    **dict.fromkeys(
        ("evidence", "window", "series", "moments", "pseudo_data", "regression", "rescaling",
         "pushes", "warp", "reshaping"),
        dict,
    ),
}  # fmt: skip
