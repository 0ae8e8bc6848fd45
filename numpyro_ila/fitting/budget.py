"""Estimated costs, by which set-up makes its choices and limits its own work.

A cost is a count of operations, scaled to about a nanosecond each. Nothing is timed, because the
same key must give the same draws on a busy machine.
"""

import numpy as np

from numpyro_ila.fitting.task import Fit
from numpyro_ila.jax_tools.evaluator import CostMeter
from numpyro_ila.step.lengths import MAX_STEPS_PER_DRAW, steps_per_move

#: A chain cannot know how many others there are, nor how long they will run. So costs assume this
#: many, each with as many draws as it has of warm-up.
_NUM_CHAINS = 4
#: The cost of compiling the step, which every parameterisation pays.
_COMPILING = 5e9
#: The overhead of a step beyond its gradient and preconditioner: fixed, and per coordinate.
_STEP, _COORDINATE = 2000, 10
#: Once it is compiled, a trial may cost as much again plus this many gradients, for 1,000 draws of
#: warm-up.
_TRIAL_GRADIENTS = 20_000
_PILOT_SHARE = 0.6
#: The search for other modes may spend this cost, and so many gradients.
_MODES_COST, _MODES_GRADIENTS = 5e8, 800
#: The fewest steps per draw to expect of any parameterisation, and of one that leaves a hierarchy's
#: funnel in place.
_FEWEST_STEPS, _FEWEST_STEPS_IN_A_FUNNEL = 3, 100
#: The warm-up draws that tune the exact step, and the unadjusted step. The others are skipped.
_EXACT_TUNING, _UNADJUSTED_TUNING = 150, 300


def step_cost(fit: Fit, gradient_cost: float) -> float:
    """Estimate the cost of one integrator step."""
    return gradient_cost + fit.preconditioner.cost + _STEP + _COORDINATE * fit.centre.size


def move_length(fit: Fit) -> float:
    """Return the number of steps in one trajectory of this fit."""
    return float(steps_per_move(fit.step_size, 0.5, fit.width, fit.curvature))


def steps_a_draw(fit: Fit) -> float:
    """Return the number of steps that make a draw nearly independent of the last."""
    return fit.decorrelation_moves * move_length(fit)


def for_modes(gradient_cost: float) -> float:
    """Return what the search for other modes may spend."""
    return _MODES_COST + _MODES_GRADIENTS * gradient_cost


class Budget:
    """The limits on set-up's work. ``stage`` and ``share_spent`` feed the progress display."""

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
        """Return what trying one parameterisation may spend."""
        length = np.clip(self.num_warmup / 1000, 0.5, 5)
        return length * (_COMPILING + _TRIAL_GRADIENTS * gradient_cost)

    def for_pilot(self, gradient_cost: float) -> float:
        return _PILOT_SHARE * self.for_trial(gradient_cost)

    def begin_trial(self, gradient_cost: float) -> None:
        self._limit = self.meter.spent + self.for_trial(gradient_cost)

    def sampling_gradients(self, fit: Fit) -> float:
        """Estimate the gradients of all chains' draws, if they were made nearly independent."""
        return self._num_draws * steps_a_draw(fit)

    def sampling_cost(self, fit: Fit, gradient_cost: float) -> float:
        """Estimate the cost of those draws. Parameterisations are compared by it."""
        return self.sampling_gradients(fit) * step_cost(fit, gradient_cost)

    def could_repay_a_trial(self, fit: Fit, sampling_cost: float, gradient_cost: float) -> bool:
        """Return whether another parameterisation could save more than it costs to try.

        :param gradient_cost: that of the model as written.
        """
        steps = _FEWEST_STEPS if fit.transforms.recentring is None else _FEWEST_STEPS_IN_A_FUNNEL
        saving = sampling_cost - self._num_draws * steps * step_cost(fit, gradient_cost)
        return saving > _COMPILING + self.for_trial(gradient_cost)

    def can_spare(self, num_grads: float, fit: Fit, gradient_cost: float) -> bool:
        """Return whether set-up can take these gradients without being noticed.

        They must cost under a tenth of compiling, and leave set-up with fewer than the draws take.
        """
        is_cheap = num_grads * step_cost(fit, gradient_cost) < _COMPILING / 10
        return is_cheap and self.meter.num_grads + num_grads < self.sampling_gradients(fit)

    def with_lengths(self, fit: Fit) -> Fit:
        """Set the moves per draw, which make draws nearly independent, and the length of tuning."""
        moves = fit.decorrelation_moves
        num_tuning = _EXACT_TUNING if fit.adjusted else _UNADJUSTED_TUNING
        return fit._replace(
            moves_per_draw=max(min(moves, MAX_STEPS_PER_DRAW / move_length(fit)), 1),
            num_tuning=int(min(num_tuning, self.num_warmup)),
        )
