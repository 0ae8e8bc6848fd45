"""A chain whose moves are made by the pilot's compiled program, with all the rest in NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_ila.geometry.choice import on_host
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.jax_tools.arrays import AnyArray, take, with_precision
from numpyro_ila.loop.records import STATISTICS
from numpyro_ila.options import Options
from numpyro_ila.sampling.chain import CENTRE_RATE, draw_settings
from numpyro_ila.sampling.monitor import Monitor, observe
from numpyro_ila.sampling.state import Fitted, ILAState
from numpyro_ila.step import bias
from numpyro_ila.step.frame import Move
from numpyro_ila.step.lengths import jittered
from numpyro_ila.step.tuning import tune
from numpyro_ila.target import Point, unflatten_rows
from numpyro_ila.transforms.mapped import as_point
from numpyro_ila.transforms.moves import Mover, MoveSetting, Request, Unadjusted, unpacked

#: The step size is updated after draws that number at most this share of those before them.
_TUNING_SHARE = 0.2
#: Moves are requested in groups that hold about this many numbers.
_NUMBERS = 2**16


def can_run(options: Options, state: ILAState) -> bool:
    """Return whether the lean program can make this chain's draws."""
    fitted = state.fitted
    return options.steps_per_draw is None and fitted.modes is None and fitted.expansion is None


class _Draws(NamedTuple):
    """Some draws, each with the last of its moves. That holds the totals over all of them."""

    moves: Move
    start_pulled: np.ndarray
    num_steps: np.ndarray
    #: The packed result of the very last move.
    last: np.ndarray


def _with_totals(moves: Move, firsts: np.ndarray) -> Move:
    """Reduce the moves of each draw, which begin at the rows ``firsts``, to one."""
    counts, rows = np.diff(firsts, append=len(moves.num_grads)), np.arange(len(moves.num_grads))

    def total(values: AnyArray) -> np.ndarray:
        return np.add.reduceat(values, firsts, dtype=float)

    edge = take(moves.edge, np.maximum.reduceat(moves.edge.is_met * rows, firsts))
    is_met, is_nan = total(moves.edge.is_met) > 0, total(moves.edge.is_nan) > 0
    return take(moves, firsts + counts - 1)._replace(
        diverging=total(moves.diverging) > 0,
        num_grads=total(moves.num_grads),
        accept_prob=total(moves.accept_prob) / counts,
        step_rejection=total(moves.step_rejection) / counts,
        edge=edge._replace(is_met=is_met, is_nan=is_nan),
    )


class LeanChain(NamedTuple):
    first_state: ILAState
    options: Options
    mover: Mover
    rng: Generator
    #: The parts of the state that change, in float64.
    fitted: Fitted
    monitor: Monitor
    error_slope: np.ndarray
    i: int
    #: The packed result of the last move.
    last: np.ndarray

    @classmethod
    def starting(cls, fitter: Fitter, state: ILAState) -> "LeanChain":
        fitted, history = with_precision((state.fitted, state.history), float)
        options = fitted.kind.narrow(fitter.options)
        setting = MoveSetting(
            transforms=fitted.transforms,
            preconditioner=fitted.preconditioner,
            curvature=fitted.curvature,
            theta=options.theta,
            unadjusted=None if options.adjusted else Unadjusted(options),
        )
        mover, x = Mover(fitter.evaluator, setting, 0), history.cursor.point.x
        fitted = fitted._replace(preconditioner=on_host(fitted.preconditioner))
        last = mover.results(Request.evaluating(x))
        first = unpacked(last, x.size)
        first.end.pulled[:], first.carry[:] = fitted.preconditioner.pull(first.end.point.grad), 0
        return cls(
            first_state=state,
            options=options,
            mover=mover,
            rng=np.random.default_rng(state.rng_key),
            fitted=fitted,
            monitor=history.monitor,
            error_slope=history.cursor.error_slope,
            i=0,
            last=last,
        )

    @property
    def _last_move(self) -> Move:
        return unpacked(self.last, self.fitted.scale.size)

    def _in_model(self, point: Point) -> Point:
        return as_point(self.fitted.transforms.forward(point.x)[0], point.original).in_model

    @property
    def state(self) -> ILAState:
        state, point = self.first_state, self._last_move.end.point
        dtype, shown = state.energy.dtype, self._in_model(point)
        cursor = state.cursor._replace(point=point._replace(original=None))
        history = state.history._replace(monitor=self.monitor, cursor=cursor)
        step_size = np.asarray(self.fitted.tuning.step_size, dtype)
        return state.with_history(with_precision(history, dtype))._replace(
            i=np.int32(self.i),
            z=unflatten_rows(state.z, shown.x),
            z_grad=unflatten_rows(state.z, shown.grad),
            potential_energy=shown.energy.astype(dtype),
            adapt_state=state.adapt_state._replace(step_size=step_size),
        )

    def _draw(self, count: int) -> _Draws:
        """Make some draws at the present step size. Warm-up makes one move for each."""
        fitted, rng, dim = self.fitted, self.rng, self.fitted.scale.size
        is_exact, h = np.bool_(self.options.adjusted), np.asarray(fitted.tuning.step_size)
        settings = draw_settings(self.options, fitted, h, is_exact, self.i)  # type: ignore[arg-type]
        counts = np.maximum((settings.moves_per_draw + rng.uniform(size=count)).astype(int), 1)
        tests, for_step, for_length = rng.uniform(size=(3, counts.sum()))
        lengths = np.fmax(np.round(jittered(settings.steps_per_move, for_length)), 1) ** is_exact
        request = Request(
            noise=rng.standard_normal((counts.sum(), dim)),
            step_size=jittered(h, for_step),
            num_steps=lengths,
            uniform=tests,
            retries=settings.retries,
        )
        results = self.mover.results(request, self.last)
        moves, firsts = unpacked(results, dim), np.cumsum(counts) - counts
        pulled = np.vstack([self._last_move.end.pulled, moves.end.pulled])
        return _Draws(
            moves=_with_totals(moves, firsts),
            start_pulled=pulled[firsts + counts - 1],
            num_steps=np.add.reduceat(lengths, firsts),
            last=results[-1].copy(),
        )

    def _after(self, draws: _Draws) -> "LeanChain":
        """Add the draws to the monitor, and in warm-up tune the step by them."""
        fitted, monitor, moves = self.fitted, self.monitor, draws.moves
        before, x = self._last_move.end.point.x, moves.end.point.x
        # The rounding error of an energy depends on the precision that it was computed in.
        point = moves.end.point._replace(
            energy=moves.end.point.energy.astype(self.first_state.energy.dtype)
        )
        roughness, error_slope = bias.measure(
            fitted.preconditioner,
            fitted.curvature,
            fitted.scale,
            draws.start_pulled,
            moves._replace(end=moves.end._replace(point=point)),
            self.error_slope,
        )
        if self.i == fitted.num_warmup:
            monitor = monitor.emptied(before)
        moved = np.any(np.diff(x, axis=0, prepend=before[None]) != 0, axis=1)
        force = fitted.preconditioner.push(moves.end.pulled / fitted.curvature)
        monitor = observe(monitor, moves, moved, roughness, force, fitted.scale)
        if self.i < fitted.num_tuning:
            share = 1 - (1 - CENTRE_RATE) ** len(x)
            monitor = monitor._replace(centre=monitor.centre + share * (x.mean(0) - monitor.centre))
            exact = self.first_state.adapt_state.adjusted
            tuning = tune(
                self.options, fitted.tuning, exact, moves, roughness.energy_error, monitor.roughness
            )
            fitted = fitted._replace(tuning=tuning)
        return self._replace(
            fitted=fitted,
            monitor=monitor,
            error_slope=error_slope,
            i=self.i + len(x),
            last=draws.last,
        )

    def _records(self, draws: _Draws) -> np.ndarray:
        moves, shown = draws.moves, self._in_model(draws.moves.end.point)
        statistics = [
            -shown.energy,
            moves.diverging | moves.edge.is_nan,
            moves.hamiltonian,
            draws.num_steps,
            np.full(len(shown.x), self.fitted.tuning.step_size),
            moves.accept_prob,
            moves.num_grads,
        ]
        return np.column_stack([*statistics, shown.x]).astype(self.first_state.energy.dtype)

    def advanced(self, count: int) -> tuple["LeanChain", np.ndarray]:
        chain, end, fitted = self, self.i + count, self.fitted
        records = [
            np.zeros((0, len(STATISTICS) + fitted.scale.size), self.first_state.energy.dtype)
        ]
        while chain.i < end:
            most = min(end - chain.i, max(_NUMBERS / fitted.scale.size / fitted.moves_per_draw, 1))
            if chain.i < fitted.num_tuning:
                most = min(most, fitted.num_tuning - chain.i, 1 + _TUNING_SHARE * chain.i)
            elif chain.i < fitted.num_warmup:
                return chain._replace(i=end), records[0]
            with np.errstate(all="ignore"):
                draws = chain._draw(int(most))
                if chain.i >= fitted.num_warmup:
                    records.append(chain._records(draws))
                chain = chain._after(draws)
        return chain, np.concatenate(records)
