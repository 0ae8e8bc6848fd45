"""Set a chain up: draw guesses, search, and build the first state. Each part compiles once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.chain_state import ILAState
from numpyro_ila.coordinates import Coordinates
from numpyro_ila.expansion import Expansion
from numpyro_ila.geometry.choice import Unit
from numpyro_ila.jax_tools.compilation import jit_briefly, run_briefly
from numpyro_ila.jax_tools.control_flow import is_top_level
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.options import Options
from numpyro_ila.target import flatten
from numpyro_ila.warmup.first_state import Root, first_state, with_verdict
from numpyro_ila.warmup.laplace import MAX_ROUNDS
from numpyro_ila.warmup.search import Effort, Survey, no_survey, search
from numpyro_ila.warmup.verdict import Shape, Verdict

#: Gradients can be wrong at exactly zero, as that of Bernoulli(logits=0) is.
_JITTER = 1e-3
#: As many guesses are drawn as fit in this many numbers, within these bounds.
_GUESS_BUDGET, _NUM_GUESSES = 10**6, (8, 100)
#: How many searches to make if they agree, and if they do not.
_SEARCHES = (8, 12)
#: A chain keeps a mode of its own unless its log mass is lower by this much. Chains in modes of
#: like mass then disagree, and that shows.
OWN_MODE = 3.5

Guess = Callable[[Array], Array] | Array


def effort(least: int, most: int, rounds: int, leniency: float, may_shrink: bool) -> Effort:
    counts = np.array([least, most, rounds], np.int32)
    return Effort._make(jax.device_put([*counts, np.float32(leniency), np.bool_(may_shrink)]))


def num_guesses(dim: int) -> int:
    return int(np.clip(_GUESS_BUDGET // dim, *_NUM_GUESSES))


class _Beginning(NamedTuple):
    keys: tuple[Array, Array, Array]
    noise: Array
    guesses: Array
    blank: Survey


@jit_briefly(optimise=False)
def _begin(key: Array, guess: Guess, coordinates: Coordinates, unit: Unit) -> _Beginning:
    key, guess_key, noise_key, probe_key = jax.random.split(key, 4)
    draw = guess if callable(guess) else lambda _: guess
    spec = jax.eval_shape(draw, guess_key)
    noise = jax.random.normal(noise_key, spec.shape, spec.dtype)

    def jittered(row: Array) -> Array:
        size = _JITTER * 0.8 ** row.astype(noise.dtype)
        return draw(jax.random.fold_in(guess_key, row)) + size * noise

    guesses = jax.lax.map(jittered, jnp.arange(num_guesses(noise.size)))
    blank = no_survey(coordinates, unit(noise), guesses[0])
    return _Beginning((key, jax.random.key_data(probe_key)[-2:], guess_key), noise, guesses, blank)


# By whether the target reads only a batch, which is small however large the data are.
_SEARCH = {False: jit_briefly()(search), True: jit_briefly(optimise=False)(search)}
_FINISH = {
    False: jit_briefly("options")(first_state),
    True: jit_briefly("options", optimise=False)(first_state),
}


def _fixed_key(like: Array) -> Array:
    """One key, of the same kind as those in ``like``."""
    if not jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jax.device_put(np.zeros(like.shape[-1], like.dtype))
    data = np.zeros(jax.eval_shape(jax.random.key_data, like).shape[-1], np.uint32)
    return jax.random.wrap_key_data(jax.device_put(data), impl=jax.random.key_impl(like))


def resume(
    coordinates: Coordinates, earlier: Survey, z: Any, max_rounds: int, on_batch: bool = False
) -> Survey:
    """One search from z, in the coordinates of a survey of this or a similar target."""
    infinity, zero, no = jax.device_put((z.dtype.type(np.inf), z.dtype.type(0), np.False_))
    nowhere = earlier.best._replace(mode=earlier.best.mode._replace(energy=infinity))
    known = earlier._replace(best=nowhere, log_mass=zero, valid=no)
    guesses = (np if is_top_level(z) else jnp).tile(z, (num_guesses(z.size), 1))
    work, seed = effort(1, 1, max_rounds, 0, False), np.zeros(2, np.uint32)
    return _SEARCH[on_batch](coordinates, *jax.device_put((guesses, known, known, work, seed)))[1]


class Common(NamedTuple):
    """What is found once for all chains."""

    survey: Survey | None = None
    expansion: Expansion | None = None
    #: None if each chain must probe the target itself.
    verdict: Verdict | None = None


class Setup(NamedTuple):
    """What all chains of a fit have in common. The functions must be staged."""

    options: Options
    coordinates: Coordinates
    unit: Unit
    unflatten: Callable[[Array], Any]
    #: The square root of a fixed preconditioner.
    root: Root
    #: From a key to a guess, or None if the user gives each chain's start.
    guess: Callable[[Array], Array] | None

    def _begin(self, key: Array, z: Any) -> tuple[_Beginning, Array | None]:
        if self.guess is not None:
            return _begin(key, self.guess, self.coordinates, self.unit), None
        given = run_briefly(stage(flatten, z), z)
        return _begin(key, given, self.coordinates, self.unit), given

    def _search(self, beginning: _Beginning, known: Survey | None, work: Effort) -> Survey:
        keys, _, guesses, blank = beginning
        return _SEARCH[False](self.coordinates, guesses, blank, known or blank, work, keys[1])[0]

    def _first_effort(self) -> Effort:
        """The paper's chain, and one that the user starts, make a single search."""
        searches = _SEARCHES if self.guess and self.options.adapts else (1, 1)
        return effort(*searches, MAX_ROUNDS, 0, self.guess is not None)

    def survey(self, keys: Array, z: Any) -> Survey:
        """Searches for all chains to share.

        Their key is fixed, so a chain's draws do not depend on whether another ran before it.
        """
        return self._search(self._begin(_fixed_key(keys), z)[0], None, self._first_effort())

    def _finish(
        self, beginning: _Beginning, given: Array | None, common: Common, survey: Survey,
        num_warmup: int,
    ) -> tuple[ILAState, Shape]:  # fmt: skip
        keys, noise, _, blank = beginning
        warmup, probing = jax.device_put((np.int32(num_warmup), np.bool_(common.verdict is None)))
        return _FINISH[common.expansion is not None](
            self.coordinates, survey, blank.best, given, keys, noise, self.unflatten, self.root,
            common.expansion, warmup, probing, self.options,
        )  # fmt: skip

    def judged(self, keys: Array, common: Common) -> Common:
        """Add the verdict on a shared survey. Under a trace it has to stay open."""
        if common.survey is None or self.guess is None or not is_top_level((keys, common)):
            return common
        if not self.options.adapt_step_size or self.options.adjusted is True:
            return common
        state, shape = self._finish(*self._begin(_fixed_key(keys), None), common, common.survey, 0)
        verdict = Verdict.of(self.options, *jax.device_get((shape, state.adapt_state.adjusted)))
        return Common(
            common.survey._replace(num_grads=state.num_grad_evals), common.expansion, verdict
        )

    def chain(self, key: Array, z: Any, common: Common, num_warmup: int) -> ILAState:
        """``z`` is the chain's ``init_params``, if there is no ``guess``.

        A chain checks the shared survey by a search of its own, unless rows are subsampled: the
        expansion holds near one mode only.
        """
        (beginning, given), survey = self._begin(key, z), common.survey
        if survey is None:
            survey = self._search(beginning, None, self._first_effort())
        elif common.expansion is None:
            survey = self._search(beginning, survey, effort(1, 1, MAX_ROUNDS, OWN_MODE, True))
        state = self._finish(beginning, given, common, survey, num_warmup)[0]
        return (
            state if common.verdict is None else with_verdict(state, self.options, common.verdict)
        )
