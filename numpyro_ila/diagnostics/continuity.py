"""Whether the log density changes as its gradient says: jumps, wrong gradients and rounding."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.failures import FLOAT64
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.fitting.score import NEGLIGIBLE_JUMP, remainders
from numpyro_ila.jax_tools.compilation import run_briefly
from numpyro_ila.jax_tools.staging import Staged, stage
from numpyro_ila.transforms.target import HostTarget

_PANELS = 8
#: Each chord runs through two draws and half their distance beyond, where a wall may stand.
_OVERHANG = 0.5
_MAX_CHORDS = 14
#: The worst few panels are each subdivided this often. A kink's remainder shrinks, a jump's stays.
_SUSPECTS, _ZOOMS = 4, 3
#: A jump of this size moves a mean by 0.04 sd. Rounding has no direction, and may be larger.
_MAX_JUMP, _MAX_ROUNDING = 2 * NEGLIGIBLE_JUMP, 0.5
#: A gradient is wrong if it misses this share of the change over most short panels.
_MAX_MISMATCH = 0.1
#: Rounding explains a jump of up to this many units in the last place of the largest term.
_ULPS = 8
#: No chain climbs this far above its draws, for each coordinate. What happens there is harmless.
_OUT_OF_REACH = 30


class _Probe(NamedTuple):
    target: HostTarget
    #: The model's potential and gradient, as set-up asks for them.
    energy: Staged

    def __call__(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps, work = remainders(self.target, ends[0], ends[1], _PANELS)
        return np.abs(gaps), work

    def culprit(self, ends: np.ndarray) -> int:
        """Change the coordinates one after another, and bisect for where the remainder arises."""
        low, high = 0, ends.shape[1]

        def leg(first: int, last: int) -> float:
            changed = np.arange(ends.shape[1]) < np.c_[[first, last]]
            return float(self(np.where(changed, ends[1], ends[0]))[0].sum())

        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if leg(low, middle) >= leg(middle, high) else (middle, high)
        return low

    def largest_term(self, x: np.ndarray) -> float:
        """The largest number on the way to the energy, whose last digit limits the energy's."""
        z, dtype = self.target.to_model(x), self.target.dtype
        inputs = np.ones(z.size + 1, dtype), z.astype(dtype)
        energy = stage(lambda *inputs: self.energy(*inputs)[0], *inputs)
        variables = [v for eqn in energy.computation.jaxpr.eqns for v in eqn.outvars]
        every = energy.reading([v for v in variables if getattr(v.aval, "dtype", None) == dtype])
        with jax.debug_nans(False), jax.debug_infs(False):
            terms = [*run_briefly(stage(every, *inputs), *inputs), z * self.target.in_model(z).grad]
        return max(np.abs(t).max(initial=0, where=np.isfinite(t)) for t in map(np.asarray, terms))


def _panel(ends: np.ndarray, index: int) -> np.ndarray:
    fractions = np.c_[[index, index + 1]] / _PANELS
    return ends[0] + fractions * (ends[1] - ends[0])


class _Suspect(NamedTuple):
    size: float
    #: Whether it lies between two draws.
    inside: bool
    probe: _Probe
    ends: np.ndarray
    #: The energy above which it is out of reach.
    ceiling: float


def _suspects(chains: Chains, model: HostTarget, energy: Staged) -> Iterator[_Suspect]:
    rng, kept = np.random.default_rng(0), chains.state.monitor.kept
    pairs = [(chain, k) for k in range(kept.shape[1] - 1) for chain in range(len(kept))]
    for index, k in pairs[:_MAX_CHORDS]:
        a, b = kept[index, k : k + 2].astype(float)
        if np.array_equal(a, b):
            b = a + chains.state.adapt_state.scale[index] * rng.standard_normal(a.size)
        ends = np.stack([a - _OVERHANG * (b - a), b + _OVERHANG * (b - a)])
        probe = _Probe(chains.target(model, index), energy)
        ceiling = probe.target(a).energy + _OUT_OF_REACH * a.size
        for panel, size in enumerate(probe(ends)[0]):
            if size > NEGLIGIBLE_JUMP:
                inside = _PANELS / 4 <= panel < _PANELS * 3 / 4
                yield _Suspect(float(size), inside, probe, _panel(ends, panel), ceiling)


def _examine(chains: Chains, suspect: _Suspect) -> Check | None:
    size, _, probe, ends, ceiling = suspect
    gaps, work = probe(ends)
    mismatch = np.median(gaps) / max(np.median(np.abs(work)), 1e-30)
    for _ in range(_ZOOMS):
        ends = _panel(ends, int(gaps.argmax()))
        gaps = probe(ends)[0]
    jump = float(gaps.max())
    smooth = jump < NEGLIGIBLE_JUMP and not mismatch > _MAX_MISMATCH
    if smooth or np.all(probe.target(ends).energy > ceiling):
        return None
    noise = _ULPS * np.finfo(probe.target.dtype).eps * probe.largest_term(ends[0])
    site = chains.name(probe.culprit(ends if jump >= NEGLIGIBLE_JUMP else suspect.ends))
    if max(jump, np.median(gaps)) <= noise and noise > NEGLIGIBLE_JUMP:
        remedy = (
            "Centre and scale the data." if probe.target.dtype == np.float64 else f"Use {FLOAT64}."
        )
        message = (
            f"{probe.target.dtype} is too coarse for the log density: rounding moves it by "
            f"{jump:.2g} along {site}. {remedy}"
        )
        return Check("rounding", site, jump / _MAX_ROUNDING, message)
    exact = chains.adjusted.all()
    if jump < NEGLIGIBLE_JUMP:
        message = (
            f"The gradient along {site} is not the slope of the log density. Look for "
            "stop_gradient, rounding or a custom derivative."
        ) + ("" if exact else " Or use adjusted=True.")
        return Check("wrong_gradient", site, size / _MAX_JUMP, message)
    what = f"jumps by {jump:.2g}" if np.isfinite(jump) else "has a wall, a jump to zero,"
    remedy = "Put a bound in the site's support, and smooth a switch with a sigmoid"
    if not exact:
        remedy = (
            f"The unadjusted step cannot see that. Use adjusted=True. Or else: {remedy.lower()}"
        )
    message = f"The {'log ' if np.isfinite(jump) else ''}density {what} along {site}. {remedy}."
    return Check("jump", site, jump / _MAX_JUMP, message)


def findings(chains: Chains, model: HostTarget, energy: Staged) -> Iterator[tuple[Check, bool]]:
    """What the largest remainders turn out to be, and whether each lies between two draws."""
    suspects = sorted(_suspects(chains, model, energy), key=lambda s: -s.size)
    for inside in (True, False):
        for suspect in [s for s in suspects if s.inside == inside][:_SUSPECTS]:
            if check := _examine(chains, suspect):
                yield check, inside
                break
