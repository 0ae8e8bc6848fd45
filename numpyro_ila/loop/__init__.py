"""Runs the chains of :func:`numpyro_ila.sample`, on threads.

NumPyro's loop returns to Python after every draw, and embeds the data in its code. Here the data
are arguments, so that a refit finds all compiled. XLA releases the GIL, so threads suffice.

``lean``     The usual chain, which runs on the program that the pilot has compiled.
``full``     A chain that runs the kernel's whole transition.
``records``  What is kept of each draw, and thinning.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.jax_tools.arrays import stack, take
from numpyro_ila.kernel import ILA
from numpyro_ila.loop import lean
from numpyro_ila.loop.chain import Chain
from numpyro_ila.loop.full import FullChain
from numpyro_ila.loop.records import STATISTICS, Records
from numpyro_ila.run import Run
from numpyro_ila.sampling.monitor import BATCH_LENGTH
from numpyro_ila.sampling.state import ILAState
from numpyro_ila.target import unflatten_rows

#: The chains are gathered after draws of about this estimated cost, for progress and for Ctrl-C.
_COST = 3e8


def _block_length(fitter: Fitter, state: ILAState) -> int:
    """Choose how many draws to make at a time. The draws depend on it, so no clock may."""
    fitted = state.fitted
    cost = fitter.bound.evaluate.computation.cost * fitted.moves_per_draw * fitted.width
    cost *= 2 / np.sqrt(state.adapt_state.step_size)
    lengths = (n for n in range(BATCH_LENGTH, 1, -1) if BATCH_LENGTH % n == 0)
    return next((n for n in lengths if n * cost < _COST), 1)


class Sampler:
    """The chains of one run, with their draws so far."""

    def __init__(self, kernel: ILA, fitter: Fitter, states: list[ILAState], cores: int) -> None:
        self._chains: list[Chain]
        if lean.can_run(fitter.options, states[0]):
            with np.errstate(all="ignore"):
                self._chains = [lean.LeanChain.starting(fitter, state) for state in states]
        else:
            self._chains = list(FullChain.each_of(fitter, states))
        self._kernel, self.fitter, self._cores = kernel, fitter, cores
        self._tune = int(states[0].fitted.num_warmup)
        self._block = _block_length(fitter, states[0])
        #: The iterations that every chain has made, warm-up included.
        self._num_iterations = 0
        self._records = Records()
        self.progress: Any = tqdm(disable=True)

    @property
    def _num_unthinned(self) -> int:
        return max(self._num_iterations - self._tune, 0)

    @property
    def thinning(self) -> int:
        return self._records.thinning

    @property
    def num_draws(self) -> int:
        return self._num_unthinned // self.thinning

    def thin(self, factor: int) -> None:
        """Keep one in ``factor`` of the draws so far, and of all later ones. Call it only once."""
        self._records = Records(thinning=factor).extended(self._joined())

    def run_until(self, num_draws: int) -> None:
        """Advance all chains in step until each has this many draws. An error loses none."""
        goal = self._tune + num_draws * self.thinning
        self.progress.total = self.progress.n + (goal - self._num_iterations) * len(self._chains)

        def advance(chain: Chain) -> tuple[Chain, np.ndarray]:
            # JAX's precision belongs to the thread.
            with jax.enable_x64(self.fitter.dtype == np.float64):
                return chain.advanced(count)

        threads = ThreadPoolExecutor(min(self._cores, len(self._chains)))
        try:
            while self._num_iterations < goal:
                is_warming_up = self._num_iterations < self._tune
                end = self._tune if is_warming_up else goal
                left_in_block = self._block - self._num_unthinned % self._block
                count = min(left_in_block, end - self._num_iterations)
                chains, new = zip(*threads.map(advance, self._chains), strict=True)
                records = self._records if is_warming_up else self._records.extended(np.stack(new))
                # In one statement, so that an interrupt leaves the three consistent.
                self._chains, self._records, self._num_iterations = (
                    list(chains),
                    records,
                    self._num_iterations + count,
                )
                self.progress.update(count * len(chains))
        finally:
            threads.shutdown(cancel_futures=True)

    def _joined(self) -> np.ndarray:
        self._records = self._records.joined()
        return self._records.kept[0]

    def _flat_positions(self) -> np.ndarray:
        return self._joined()[..., len(STATISTICS) :]

    def positions(self) -> dict[str, np.ndarray]:
        """Return the unconstrained draws of each site, with leading axes of chains and draws."""
        return unflatten_rows(self.fitter.bound.like, self._flat_positions())

    def statistics(self) -> dict[str, np.ndarray]:
        columns = enumerate(STATISTICS.items())
        return {name: self._joined()[..., k].astype(kind) for k, (name, kind) in columns}

    def last_state(self) -> ILAState:
        """Return the chains' states on the host, stacked and without their keys."""
        return stack(chain.state._replace(rng_key=None) for chain in self._chains)

    def run(self, samples: Any, reported: Any) -> Run:
        """Describe the run so far, given its constrained draws. :class:`Run` explains those."""
        state, bound = self.last_state(), self.fitter.bound
        return Run(
            kernel=self._kernel,
            state=state if len(self._chains) > 1 else take(state, 0),
            num_chains=len(self._chains),
            num_samples=self._num_unthinned,
            num_kept=self.num_draws,
            args=bound.args,
            kwargs=bound.kwargs,
            samples=samples,
            reported=reported,
            fitter=self.fitter,
            positions=self._flat_positions(),
        )
