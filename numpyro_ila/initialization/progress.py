"""The line that shows set-up's stage, and how much of its budget is spent."""

import contextlib
from collections.abc import Iterator

from tqdm.auto import tqdm

from numpyro_ila.fitting.budget import Budget

#: Unless it was asked for, the line waits this many seconds.
_DELAY = 2


@contextlib.contextmanager
def showing_progress(budget: Budget, shown: bool | None) -> Iterator[None]:
    """Show set-up's progress while the block runs. None shows it on a terminal or in a notebook."""
    line = tqdm(
        desc=f"set-up: {budget.stage}",
        total=100,
        bar_format="{desc}, {n_fmt}% of its budget spent |{bar}| {elapsed}",
        leave=False,
        miniters=0,
        delay=0 if shown else _DELAY,
        disable=None if shown is None else not shown,
    )

    def update() -> None:
        if not line.disable:
            line.set_description_str(f"set-up: {budget.stage}", refresh=False)
            line.update(round(100 * budget.share_spent) - line.n)

    before = budget.meter.on_change
    budget.meter.on_change = update
    try:
        with line:
            yield
    finally:
        budget.meter.on_change = before
