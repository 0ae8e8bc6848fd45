"""A study of discrepancy against step size, as in the paper's second and third figures."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import tqdm

from numpyro_ila import ILA, heuristic_step_size
from numpyro_ila.discrepancy import MMD, Rule, mmtv
from numpyro_ila.plots import plot_discrepancy

ULA, THINNED, HALF, IMPLICIT = "θ = 0", "θ = 0, thinned by 50", "θ = ½", "θ = 1"
METRICS = ("MMTV", "MMD")


class Problem(NamedTuple):
    title: str
    potential: Callable[[Array], Array]
    start: np.ndarray
    reference: np.ndarray
    #: The eigenvalues that ĥ and 4/M come from.
    spectrum: np.ndarray
    num_draws: int
    #: The grid of steps begins this many times below 4/M.
    reach: float
    tol: float | None
    bandwidth: Rule


class Study(NamedTuple):
    #: For each method, rows of the step, MMTV, MMD, gradients a draw and the share of failures.
    curves: dict[str, np.ndarray]
    heuristic_steps: dict[str, float]
    default: np.ndarray


def parser(description: str | None, file: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small version, to check it runs")
    options.add_argument("--output", type=Path, default=Path("output") / file)
    return options


def save(figure: Figure, file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=100)
    print(f"Wrote {file}")


def _sampler(kernel: ILA, num_draws: int, thinning: int = 1) -> Callable[[Any], tuple[Array, ...]]:
    """Drive the kernel as MCMC would, but from any state, so that all steps compile as one."""

    def draw(state: Any, _: None) -> tuple[Any, tuple[Array, ...]]:
        state = jax.lax.fori_loop(0, thinning, lambda _, s: kernel.sample(s, (), {}), state)
        return state, (state.z, thinning * state.num_grad_evals, state.diverging)

    return jax.jit(lambda state: jax.lax.scan(draw, state, length=num_draws)[1])


def run_study(problem: Problem, per_decade: float, thinned: bool = False) -> Study:
    distance, key = MMD(problem.reference, problem.bandwidth, np.float32), jax.random.key(0)

    def score(draws: Array, grads: Array, failed: Array) -> list[float]:
        return [
            mmtv(draws, problem.reference),
            distance(draws),
            float(grads.mean()),
            float(failed.mean()),
        ]

    thetas = {ULA: 0.0, IMPLICIT: 1.0, HALF: 0.5, **({THINNED: 0.0} if thinned else {})}
    heuristic = {
        m: float(heuristic_step_size(problem.spectrum, thetas[m])) for m in (HALF, IMPLICIT)
    }
    limit = 4 / problem.spectrum.max()
    ends = limit / problem.reach, 100 * heuristic[HALF]
    grid = np.geomspace(*ends, 1 + round(per_decade * np.log10(ends[1] / ends[0])))
    stable = np.geomspace(ends[0], limit, 1 + round(per_decade * np.log10(problem.reach)))[:-1]
    curves = {}
    for method, theta in thetas.items():
        extra = (
            heuristic[method] * np.array([0.5, 1, 2]) if theta else limit * np.array([0.7, 0.95])
        )
        steps = np.unique([*(grid if theta else stable), *extra])
        kernel = ILA(
            potential_fn=problem.potential,
            theta=theta,
            preconditioner=None,
            adapt_step_size=False,
            tol=problem.tol,
            max_iter=2000,
        )
        sample = _sampler(kernel, problem.num_draws, 50 if method == THINNED else 1)
        # One key for every run gives common random numbers. There is no burn-in.
        first, rows = kernel.init(key, 0, problem.start), []
        for h in tqdm(steps, desc=f"{problem.title}, {method}"):
            state = first._replace(adapt_state=first.adapt_state._replace(step_size=h))
            rows.append([h, *score(*sample(state))])
        curves[method] = np.array(rows)

    kernel = ILA(potential_fn=problem.potential, adjusted=False, steps_per_draw=1)
    num_warmup = problem.num_draws // 10
    run = _sampler(kernel, num_warmup + problem.num_draws)(
        kernel.init(key, num_warmup, problem.start)
    )
    return Study(curves, heuristic, np.array([np.nan, *score(*(x[num_warmup:] for x in run))]))


def draw_study(problem: Problem, study: Study, row: list[Axes]) -> None:
    for column, (metric, ax) in enumerate(zip(METRICS, row, strict=True), start=1):
        # The unbiased estimate of MMD² is clipped at zero, which a log axis cannot show.
        floor = 1e-4
        curves = {m: (c[:, 0], np.maximum(c[:, column], floor)) for m, c in study.curves.items()}
        ax.axhline(max(study.default[column], floor), color="grey", ls=":", label="default ILA")
        plot_discrepancy(
            curves,
            M=problem.spectrum.max(),
            heuristic_steps=study.heuristic_steps,
            ylabel=metric,
            ax=ax,
        )
        ax.set_title(problem.title)
        ax.legend().remove()


def add_legend(figure: Figure) -> None:
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)


def describe(problem: Problem, study: Study) -> str:
    """Each method at its best step by MMTV, and at ĥ."""

    def line(name: str, row: np.ndarray) -> str:
        step = "" if np.isnan(row[0]) else f"h {row[0]:.3g}, "
        return (
            f"  {name:28} {step}MMTV {row[1]:.4f}, MMD {row[2]:.4f}, {row[3]:.1f} gradients a draw"
        )

    lines = [f"{problem.title}: 4/M = {4 / problem.spectrum.max():.3g}"]
    for method, curve in study.curves.items():
        lines.append(line(f"{method}, best", curve[curve[:, 1].argmin()]))
        lines[-1] += (
            f"; least MMD {curve[:, 2].min():.4f} at h {curve[curve[:, 2].argmin(), 0]:.3g}"
        )
        if method in study.heuristic_steps:
            nearest = np.abs(curve[:, 0] - study.heuristic_steps[method]).argmin()
            lines.append(line(f"{method}, ĥ", curve[nearest]))
    failures = max(curve[:, 4].max() for curve in study.curves.values())
    lines += [line("default ILA", study.default), f"  most failed solves in a run: {failures:.2%}"]
    return "\n".join(lines)
