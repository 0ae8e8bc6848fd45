"""Pictures of a step-size study and of a diagnosis. Only drawing needs matplotlib."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from numpyro_ila.diagnostics import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_diagnosis", "plot_discrepancy"]

_SEVERITY_RANGE = (0.01, 100)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("numpyro_ila.plots needs matplotlib: pip install matplotlib") from None
    return plt.subplots(layout="constrained")[1]


def plot_discrepancy(
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
    *,
    M: float | None = None,
    heuristic_steps: Mapping[str, float] | None = None,
    ylabel: str = "discrepancy",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw discrepancies against the step size, on log axes.

    :param curves: for each label, step sizes and the discrepancy at each. NaN leaves a gap.
    :param M: the Hessian's largest eigenvalue, to mark ULA's stability limit 4/M.
    :param heuristic_steps: ĥ for some of the labels, marked in that curve's colour.
    """
    heuristic_steps = heuristic_steps or {}
    if unknown := heuristic_steps.keys() - curves.keys():
        raise ValueError(f"heuristic_steps names {sorted(unknown)}. Use the labels of curves.")
    ax = _axes(ax)
    # Methods agree at short steps. Each curve is thinner than the last, so none hides another.
    widths = np.linspace(1, min(2 * len(curves) - 1, 6), len(curves))[::-1]
    for width, (label, (steps, values)) in zip(widths, curves.items(), strict=True):
        (line,) = ax.loglog(
            np.asarray(steps), np.asarray(values), "o-", lw=width, ms=1.5 * width + 1, label=label
        )
        if label in heuristic_steps:
            ax.axvline(heuristic_steps[label], color=line.get_color(), ls="--", label=f"ĥ, {label}")
    if M is not None:
        ax.axvline(4 / M, color="black", lw=1, label="4/M")
    ax.set(xlabel="step size h", ylabel=ylabel)
    ax.legend(fontsize="small")
    return ax


def plot_diagnosis(report: Report, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each check of :func:`~numpyro_ila.diagnose` as a bar, which fails past the line."""
    if not isinstance(report, Report):
        raise TypeError("plot_diagnosis draws a report. Call plot_diagnosis(diagnose(mcmc)).")
    ax, checks = _axes(ax), report.checks
    severities = np.nan_to_num([check.severity for check in checks], nan=np.inf)
    colours = ["tab:blue" if check.passed else "tab:red" for check in checks]
    ax.barh(range(len(checks)), np.clip(severities, *_SEVERITY_RANGE), color=colours)
    labels = [
        check.kind.replace("_", " ") + (f": {check.site}" if not check.passed else "")
        for check in checks
    ]
    ax.set_yticks(range(len(checks)), labels)
    ax.yaxis.set_inverted(True)
    ax.axvline(1, color="black", lw=1)
    ax.set(xscale="log", xlim=_SEVERITY_RANGE, xlabel="measured / limit")
    ax.set_title(str(report).splitlines()[0], fontsize="medium", wrap=True)
    return ax
