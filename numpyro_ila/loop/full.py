"""A chain that runs the kernel's whole transition in a compiled loop.

It serves what the lean program leaves out: jumps between modes, subsampling, and a fixed number of
steps a draw.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.jax_tools.compilation import jit_for_setup
from numpyro_ila.jax_tools.staging import Staged, stage
from numpyro_ila.loop.records import STATISTICS
from numpyro_ila.sampling.chain import advance
from numpyro_ila.sampling.monitor import BATCH_LENGTH
from numpyro_ila.sampling.state import ILAState
from numpyro_ila.target import dimension, flatten
from numpyro_ila.transforms.mapped import ModelFunctions


def _record(state: ILAState) -> Array:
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


def _transition(fitter: Fitter, state: ILAState) -> ILAState:
    fitted = state.fitted
    model = ModelFunctions.of(fitter.bound.expanded(fitted.expansion), fitted.transforms)
    return advance(fitter.options, model, state, may_resume=False)


@jit_for_setup(optimise=True)
def _make_draws(transition: Staged, state: ILAState, count: Array) -> tuple[ILAState, Array]:
    def one(row: Array, carry: tuple[ILAState, Array]) -> tuple[ILAState, Array]:
        state = transition(carry[0])
        return state, carry[1].at[row].set(_record(state))

    records = jnp.zeros((BATCH_LENGTH, len(STATISTICS) + dimension(state.z)), state.energy.dtype)
    return jax.lax.fori_loop(0, count, one, (state, records))


class FullChain(NamedTuple):
    make_draws: Callable[[ILAState, np.int32], tuple[ILAState, Array]]
    on_device: ILAState

    @classmethod
    def each_of(cls, fitter: Fitter, states: list[ILAState]) -> list["FullChain"]:
        states = jax.device_put(states)
        transition = jax.device_put(stage(partial(_transition, fitter), states[0]))
        make_draws = _make_draws.compiled(transition, states[0], np.int32(0))
        return [cls(make_draws, state) for state in states]

    @property
    def state(self) -> ILAState:
        return jax.device_get(self.on_device)

    def advanced(self, count: int) -> tuple["FullChain", np.ndarray]:
        state, records = self.make_draws(self.on_device, np.int32(count))
        return self._replace(on_device=state), np.asarray(records)[:count]
