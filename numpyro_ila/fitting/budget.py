"""One price for every choice.

Prices are counts of operations, scaled to about a nanosecond each. They are never measured, since
the same key must give the same draws.
"""

import numpy as np

from numpyro_ila.fitting.task import Fit
from numpyro_ila.jax_tools.oracle import Meter
from numpyro_ila.step.pace import MAX_STEPS_PER_DRAW, steps_per_move

#: A chain cannot know how many others there are, nor how long they will run. So prices assume this
#: many, each with as many draws as it has of warm-up.
_NUM_CHAINS = 4
#: Of compiling the step, which every fit pays.
_COMPILING = 5e9
_UNNOTICED = _COMPILING / 10
#: What a step costs beside its gradient and its preconditioner, and the same for each coordinate.
_STEP, _COORDINATE = 2000, 10
#: With 1,000 draws of warm-up, a trial may spend as much as compiling and so many gradients.
_TRIAL_GRADIENTS = 20_000
_PILOT_SHARE = 0.6
#: The search for other modes may spend this price, and so many gradients.
_MODES_PRICE, _MODES_GRADIENTS = 5e8, 800
#: No candidate is expected to take fewer steps a draw than this.
_FEWEST_STEPS = 3
#: Where draws are dear, they get this share of the moves that would make them independent. Half
#: are then effective, and ``diagnose`` asks for a quarter.
_DEAR_SHARE = 0.75
#: The draws that tune an exact step at the least, and an unadjusted one, whose bias they bound.
_LEAST_EXACT_TUNING, _LEAST_UNADJUSTED_TUNING = 150, 300


def step_price(fit: Fit, gradient_price: float) -> float:
    return gradient_price + fit.preconditioner.price + _STEP + _COORDINATE * fit.centre.size


def move_length(fit: Fit) -> float:
    return float(steps_per_move(fit.step_size, 0.5, fit.width, fit.curvature))


def for_modes(gradient_price: float) -> float:
    return _MODES_PRICE + _MODES_GRADIENTS * gradient_price


class Budget:
    """What set-up may spend. ``stage`` and ``share_spent`` are for the line of progress."""

    def __init__(self, meter: Meter, num_warmup: int) -> None:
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

    def for_trial(self, gradient_price: float) -> float:
        length = np.clip(self.num_warmup / 1000, 0.5, 5)
        return length * (_COMPILING + _TRIAL_GRADIENTS * gradient_price)

    def for_pilot(self, gradient_price: float) -> float:
        return _PILOT_SHARE * self.for_trial(gradient_price)

    def begin_trial(self, gradient_price: float) -> None:
        self._limit = self.meter.spent + self.for_trial(gradient_price)

    def sampling_price(self, fit: Fit, gradient_price: float) -> float:
        """Of all chains' draws, if they were made nearly independent. The race compares these."""
        steps = fit.moves_to_forget * move_length(fit)
        return self._num_draws * steps * step_price(fit, gradient_price)

    def could_repay_a_trial(self, sampling_price: float, gradient_price: float) -> bool:
        """Whether the most that another candidate could save is worth what trying it costs."""
        saving = sampling_price - self._num_draws * _FEWEST_STEPS * gradient_price
        return saving > self.for_trial(gradient_price)

    def could_repay_a_window(self, saving: float, price: float) -> bool:
        """A longer pilot also sees more of the tails, so one that nobody notices is always run."""
        return price < max(saving, _UNNOTICED)

    def paced(self, fit: Fit, gradient_price: float) -> Fit:
        """Draws are nearly independent while they are cheap beside compiling, and the step is
        tuned for as long as that is cheap."""
        move_price = move_length(fit) * step_price(fit, gradient_price)
        cheap = _COMPILING / move_price
        needed = fit.moves_to_forget
        moves = np.clip(cheap / self._num_draws, _DEAR_SHARE * needed, needed)
        least = _LEAST_EXACT_TUNING if fit.adjusted else _LEAST_UNADJUSTED_TUNING
        num_tuning = max(cheap / 4 / _NUM_CHAINS, least)
        return fit._replace(
            moves_per_draw=max(min(moves, MAX_STEPS_PER_DRAW / move_length(fit)), 1),
            num_tuning=int(min(num_tuning, self.num_warmup)),
        )
