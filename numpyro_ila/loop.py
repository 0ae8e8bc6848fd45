"""Run the chains of an ILA kernel in a compiled loop of our own, on threads.

NumPyro's loop returns to Python after every draw, and embeds the data in its code. This one takes
the data as arguments, so that a refit finds it compiled. XLA releases the GIL, so threads suffice.
"""

import dataclasses
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from numpyro_ila.initialization import first_states
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.jax_tools.arrays import stack, take
from numpyro_ila.jax_tools.compilation import jit_for_setup
from numpyro_ila.kernel import ILA
from numpyro_ila.options import Options
from numpyro_ila.run import Run
from numpyro_ila.sampling.chain import advance
from numpyro_ila.sampling.state import ILAState
from numpyro_ila.target import dimension, flatten, unflatten_rows
from numpyro_ila.transforms.mapped import ModelFunctions

#: One call makes at most so many draws, holding at most the second number of values.
_MAX_DRAWS, _MAX_VALUES = 250, 2**20
#: A call should take about this long, so that progress shows and Ctrl-C is soon heard.
_SECONDS = 0.3
#: ArviZ's names for the statistics of a draw, with their types.
_STATISTICS = {
    "lp": float,
    "diverging": bool,
    "energy": float,
    "n_steps": int,
    "step_size": float,
    "acceptance_rate": float,
    "n_gradients": int,
}


def _record(state: ILAState) -> Array:
    """Join a draw's statistics, in the order above, and its flat position."""
    statistics = [
        -state.potential_energy,
        state.diverging,
        state.energy,
        state.num_steps,
        state.adapt_state.step_size,
        state.accept_prob,
        state.num_grad_evals,
    ]
    return jnp.concatenate([jnp.array(statistics, state.energy.dtype), flatten(state.z)])


def _capacity(state: ILAState) -> int:
    return int(np.clip(_MAX_VALUES // dimension(state.z), 1, _MAX_DRAWS))


@jit_for_setup(optimise=True)
def _make_draws(kernel: Any, state: ILAState, count: Array) -> tuple[ILAState, Array]:
    """Make ``count`` draws. ``kernel`` holds the options, as a static node, and the model."""
    static, model = kernel

    def one(row: Array, carry: tuple[ILAState, Array]) -> tuple[ILAState, Array]:
        state = advance(static.options, model, carry[0], may_resume=False)
        return state, carry[1].at[row].set(_record(state))

    shape = _capacity(state), len(_STATISTICS) + dimension(state.z)
    return jax.lax.fori_loop(0, count, one, (state, jnp.zeros(shape, state.energy.dtype)))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Options:
    options: Options


class Sampler:
    """The chains of one run, with their draws so far. Making one sets the kernel up."""

    def __init__(
        self,
        kernel: ILA,
        fitter: Fitter,
        keys: Array,
        tune: int,
        cores: int,
        progress_bar: bool | None = False,
    ) -> None:
        states, _ = first_states(fitter, keys, None, tune, None, progress_bar)
        host = jax.device_get(states._replace(rng_key=None))
        self._states = [
            jax.device_put(take(host, k))._replace(rng_key=own)
            for k, own in enumerate(states.rng_key)
        ]
        self._kernel, self.fitter = kernel, fitter
        fitted = take(host, 0).fitted
        model = ModelFunctions.of(fitter.expanded(fitted.expansion).bound, fitted.transforms)
        operands = _Options(fitter.options), jax.device_put(model)
        self._make_draws = _make_draws.compiled(operands, self._states[0], np.int32(0))
        self._tune, self._cores = tune, cores
        #: The iterations that every chain has made, and the records of those after warm-up.
        self._num_iterations = 0
        self._records: list[np.ndarray] = []
        self.progress: Any = tqdm(disable=True)

    @property
    def num_draws(self) -> int:
        return max(self._num_iterations - self._tune, 0)

    def run_until(self, num_draws: int) -> None:
        """Advance all chains in step until each has this many draws. An error loses none."""
        goal, count = self._tune + num_draws, 10
        self.progress.total = goal * len(self._states)
        capacity, is_x64 = _capacity(self._states[0]), jnp.result_type(float) == np.float64

        def advance_chain(state: ILAState) -> tuple[ILAState, np.ndarray]:
            # JAX's precision belongs to the thread.
            with jax.enable_x64(is_x64):
                state, records = self._make_draws(state, np.int32(count))
                return state, np.asarray(records)[:count]

        threads = ThreadPoolExecutor(min(self._cores, len(self._states)))
        try:
            while self._num_iterations < goal:
                is_warming_up = self._num_iterations < self._tune
                end = self._tune if is_warming_up else goal
                count = min(count, capacity, end - self._num_iterations)
                began = time.perf_counter()
                states, records = zip(*threads.map(advance_chain, self._states), strict=True)
                kept = [] if is_warming_up else [np.stack(records)]
                # In one statement, so that an interrupt leaves the three consistent.
                self._states, self._records, self._num_iterations = (
                    list(states),
                    self._records + kept,
                    self._num_iterations + count,
                )
                self.progress.update(count * len(states))
                # How the draws are divided among calls does not change them.
                count = max(int(count * _SECONDS / (time.perf_counter() - began + 1e-6)), 1)
                count = min(count, 10) if self._num_iterations == self._tune else count
        finally:
            threads.shutdown(cancel_futures=True)

    def _joined(self) -> np.ndarray:
        self._records = (
            [np.concatenate(self._records, axis=1)] if len(self._records) > 1 else self._records
        )
        return self._records[0]

    def positions(self) -> dict[str, np.ndarray]:
        """Return the unconstrained draws of each site, with leading axes of chains and draws."""
        return unflatten_rows(self.fitter.bound.like, self._joined()[..., len(_STATISTICS) :])

    def statistics(self) -> dict[str, np.ndarray]:
        columns = enumerate(_STATISTICS.items())
        return {name: self._joined()[..., k].astype(kind) for k, (name, kind) in columns}

    def last_state(self) -> ILAState:
        """Return the chains' states on the host, stacked and without their keys."""
        return stack(state._replace(rng_key=None) for state in self._states)

    def run(self, samples: Any, reported: Any) -> Run:
        """Describe the run so far, given its constrained draws. :class:`Run` explains those."""
        state, bound = self.last_state(), self.fitter.bound
        return Run(
            kernel=self._kernel,
            state=state if len(self._states) > 1 else take(state, 0),
            num_chains=len(self._states),
            num_samples=self.num_draws,
            num_kept=self.num_draws,
            args=bound.args,
            kwargs=bound.kwargs,
            samples=samples,
            reported=reported,
            fitter=self.fitter,
        )
