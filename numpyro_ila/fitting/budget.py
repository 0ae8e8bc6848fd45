"""One cost for every choice.

Costs are counts of operations, scaled to about a nanosecond each. They are never measured, since
the same key must give the same draws.
"""

import numpy as np

from numpyro_ila.fitting.task import Fit
from numpyro_ila.jax_tools.evaluator import CostMeter
from numpyro_ila.step.lengths import MAX_STEPS_PER_DRAW, steps_per_move

#: A chain cannot know how many others there are, nor how long they will run. So costs assume this
#: many, each with as many draws as it has of warm-up.
_NUM_CHAINS = 4
#: Of compiling the step, which every fit pays.
_COMPILING = 5e9
#: What a step costs beside its gradient and its preconditioner, and the same for each coordinate.
_STEP, _COORDINATE = 2000, 10
#: With 1,000 draws of warm-up, a trial may spend as much as compiling and so many gradients.
_TRIAL_GRADIENTS = 20_000
_PILOT_SHARE = 0.6
#: The search for other modes may spend this cost, and so many gradients.
_MODES_COST, _MODES_GRADIENTS = 5e8, 800
#: No candidate is expected to take fewer steps a draw than this, or than the second number on a
#: hierarchy that it does not recentre.
_FEWEST_STEPS, _FEWEST_STEPS_IN_A_FUNNEL = 3, 100
#: Where draws are dear, they get this share of the moves that would make them independent. Half
#: are then effective, and ``diagnose`` asks for a quarter.
_DEAR_SHARE = 0.75
#: The draws that tune an exact step at the least, and an unadjusted one, whose bias they bound.
_LEAST_EXACT_TUNING, _LEAST_UNADJUSTED_TUNING = 150, 300


def step_cost(fit: Fit, gradient_cost: float) -> float:
    return gradient_cost + fit.preconditioner.cost + _STEP + _COORDINATE * fit.centre.size


def move_length(fit: Fit) -> float:
    return float(steps_per_move(fit.step_size, 0.5, fit.width, fit.curvature))


def for_modes(gradient_cost: float) -> float:
    return _MODES_COST + _MODES_GRADIENTS * gradient_cost


class Budget:
    """What set-up may spend. ``stage`` and ``share_spent`` are for the line of progress."""

    def __init__(self, meter: CostMeter, num_warmup: int) -> None:
        self.meter = meter
        self.num_warmup = num_warmup
        self.stage = "reading the model"
        self._limit = _COMPILING

    @property
    def share_spent(self) -> float:
        return min(self.meter.spent / self._limit, 1)

    @property
    def _num_draws(self) -> int:
        return _NUM_CHAINS * max(self.num_warmup, 1)

    def for_trial(self, gradient_cost: float) -> float:
        length = np.clip(self.num_warmup / 1000, 0.5, 5)
        return length * (_COMPILING + _TRIAL_GRADIENTS * gradient_cost)

    def for_pilot(self, gradient_cost: float) -> float:
        return _PILOT_SHARE * self.for_trial(gradient_cost)

    def begin_trial(self, gradient_cost: float) -> None:
        self._limit = self.meter.spent + self.for_trial(gradient_cost)

    def sampling_gradients(self, fit: Fit) -> float:
        """Estimate the gradients of all chains' draws, if they were made nearly independent."""
        return self._num_draws * fit.decorrelation_moves * move_length(fit)

    def sampling_cost(self, fit: Fit, gradient_cost: float) -> float:
        """Estimate the cost of those draws. Parameterisations are compared by it."""
        return self.sampling_gradients(fit) * step_cost(fit, gradient_cost)

    def could_repay_a_trial(
        self, sampling_cost: float, gradient_cost: float, is_recentred: bool
    ) -> bool:
        """Whether the most that another candidate could save is worth what trying it costs."""
        steps = _FEWEST_STEPS_IN_A_FUNNEL if is_recentred else _FEWEST_STEPS
        saving = sampling_cost - self._num_draws * steps * gradient_cost
        return saving > self.for_trial(gradient_cost)

    def with_lengths(self, fit: Fit, gradient_cost: float) -> Fit:
        """Draws are nearly independent while they are cheap beside compiling, and the step is
        tuned for as long as that is cheap."""
        move_cost = move_length(fit) * step_cost(fit, gradient_cost)
        cheap = _COMPILING / move_cost
        needed = fit.decorrelation_moves
        moves = np.clip(cheap / self._num_draws, _DEAR_SHARE * needed, needed)
        least = _LEAST_EXACT_TUNING if fit.adjusted else _LEAST_UNADJUSTED_TUNING
        num_tuning = max(cheap / 4 / _NUM_CHAINS, least)
        return fit._replace(
            moves_per_draw=max(min(moves, MAX_STEPS_PER_DRAW / move_length(fit)), 1),
            num_tuning=int(min(num_tuning, self.num_warmup)),
        )
