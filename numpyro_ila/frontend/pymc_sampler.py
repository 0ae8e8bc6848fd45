"""Lets :func:`numpyro_ila.sample` stand in for ``pymc.sample``, for packages that call that."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any
from unittest import mock

from numpyro_ila.frontend import habits, sample


@contextlib.contextmanager
def as_pymc_sampler(**options: Any) -> Iterator[None]:
    """Make ``pymc.sample`` run ILA inside a ``with`` block, in all threads.

    :param options: arguments of :func:`~numpyro_ila.sample`. Those of the call itself come first,
        unless they are None.

    **Example**

    .. code-block:: python

        with numpyro_ila.as_pymc_sampler(target_ess=2000):
            mmm.fit(X, y)
    """
    import pymc

    own = inspect.signature(sample).parameters
    habits.translate({name: x for name, x in options.items() if name not in own}, own)

    def run(draws: int | None = None, **arguments: Any) -> Any:
        arguments["draws"] = draws
        given = {name: x for name, x in arguments.items() if x is not None}
        return sample(**options | given)

    with contextlib.ExitStack() as patches:
        for module in pymc, pymc.sampling, pymc.sampling.mcmc:
            patches.enter_context(mock.patch.object(module, "sample", run))
        yield
