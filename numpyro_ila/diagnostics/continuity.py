"""Checks that the log density changes as its gradient says.

Where it does not, the cause is a discontinuity, a wrong gradient or rounding error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from numpyro_ila.diagnostics.chains import Chains
from numpyro_ila.diagnostics.failures import more_digits
from numpyro_ila.diagnostics.potential import cancellation
from numpyro_ila.diagnostics.report import Check
from numpyro_ila.fitting.score import remainders
from numpyro_ila.jax_tools.staging import Staged
from numpyro_ila.tolerances import MAX_BIAS, MAX_NOISE
from numpyro_ila.transforms.target import HostTarget

_PANELS = 8
#: Each line runs through two draws and half their distance beyond, where the support may end.
_OVERHANG = 0.5
_MAX_CHORDS = 14
#: The worst few panels are each subdivided this often. A kink's remainder shrinks, and a
#: discontinuity's stays.
_SUSPECTS, _ZOOMS = 4, 3
#: A gradient is wrong if it misses this share of the change over most short panels.
_MAX_MISMATCH = 0.1
#: No chain climbs this far above its draws, for each coordinate. What happens there is harmless.
_OUT_OF_REACH = 30


class _Probe(NamedTuple):
    target: HostTarget
    #: The model's potential and gradient, of a flat z and a stride.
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
    probes = [_Probe(chains.target(model, index), energy) for index in range(len(kept))]
    for index, k in pairs[:_MAX_CHORDS]:
        a, b = kept[index, k : k + 2].astype(float)
        if np.array_equal(a, b):
            b = a + chains.state.fitted.scale[index] * rng.standard_normal(a.size)
        ends = np.stack([a - _OVERHANG * (b - a), b + _OVERHANG * (b - a)])
        probe = probes[index]
        ceiling = probe.target(a).energy + _OUT_OF_REACH * a.size
        for panel, size in enumerate(probe(ends)[0]):
            if size > MAX_BIAS:
                inside = _PANELS / 4 <= panel < _PANELS * 3 / 4
                yield _Suspect(
                    size=float(size),
                    inside=inside,
                    probe=probe,
                    ends=_panel(ends, panel),
                    ceiling=ceiling,
                )


def _examine(chains: Chains, suspect: _Suspect) -> Check | None:
    size, _, probe, ends, ceiling = suspect
    gaps, work = probe(ends)
    mismatch = np.median(gaps) / max(np.median(np.abs(work)), 1e-30)
    for _ in range(_ZOOMS):
        ends = _panel(ends, int(gaps.argmax()))
        gaps = probe(ends)[0]
    height = float(gaps.max())
    smooth = height < MAX_BIAS and not mismatch > _MAX_MISMATCH
    if smooth or np.all(probe.target(ends).energy > ceiling):
        return None
    noise = (
        cancellation(probe.target, probe.energy, probe.target.to_model(ends[0]))
        if np.isfinite(height)
        else 0
    )
    site = chains.name(probe.culprit(ends if height >= MAX_BIAS else suspect.ends))
    if max(height, np.median(gaps)) <= noise and noise > MAX_BIAS:
        message = (
            f"{probe.target.dtype} is too coarse for the log density: rounding moves it by "
            f"{height:.2g} along {site}. {more_digits(probe.target.dtype)}"
        )
        return Check("rounding", site, height / MAX_NOISE, message)
    exact = chains.adjusted.all()
    if height < MAX_BIAS:
        message = (
            f"The gradient along {site} is not the slope of the log density. Look for "
            "stop_gradient, rounding or a custom derivative."
        ) + ("" if exact else " Or use adjusted=True.")
        return Check("wrong_gradient", site, size / (2 * MAX_BIAS), message)
    what = f"jumps by {height:.2g}" if np.isfinite(height) else "drops to zero"
    remedy = "Put a bound in the site's support, and smooth a switch with a sigmoid"
    if not exact:
        remedy = (
            f"The unadjusted step cannot see that. Use adjusted=True. Or else: {remedy.lower()}"
        )
    message = f"The {'log ' if np.isfinite(height) else ''}density {what} along {site}. {remedy}."
    return Check("jump", site, height / (2 * MAX_BIAS), message)


def findings(
    chains: Chains, model: HostTarget, energy: Staged, beyond: bool
) -> Iterator[tuple[Check, bool]]:
    """Classify the largest remainders, and say whether each lies between two draws.

    :param beyond: whether to examine those that do not.
    """
    suspects = sorted(_suspects(chains, model, energy), key=lambda s: -s.size)
    for inside in (True, False) if beyond else (True,):
        for suspect in [s for s in suspects if s.inside == inside][:_SUSPECTS]:
            if check := _examine(chains, suspect):
                yield check, inside
                break
