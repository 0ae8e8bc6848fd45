"""A finished run, whether ``MCMC`` or :func:`numpyro_ila.sample` made it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC

from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.jax_tools.compilation import for_each_draw
from numpyro_ila.jax_tools.control_flow import is_traced
from numpyro_ila.model import potential
from numpyro_ila.model.internals import run_arguments
from numpyro_ila.model.posterior import BoundPosterior
from numpyro_ila.model.sites import Args, Kwargs
from numpyro_ila.target import flatten


class Run(NamedTuple):
    """The draws and last state of a run, as the diagnosis and the marginal likelihood read them."""

    #: ILA, or a kernel such as ``Gibbs`` that holds one.
    kernel: Any
    #: The last state. Its arrays have a leading axis of chains, if there are several.
    state: Any
    num_chains: int
    #: The draws of each chain, before and after thinning.
    num_samples: int
    num_kept: int
    args: Args
    kwargs: Kwargs
    #: The constrained draws, with leading axes of chains and draws.
    samples: Any
    #: The same as the user reads them. They differ for PyMC, whose sites are unconstrained.
    reported: Any
    #: What the run was set up with, if that is at hand. It saves tracing the model again.
    fitter: Fitter | None = None
    #: The flat unconstrained draws, with the same leading axes, if they are at hand.
    positions: np.ndarray | None = None
    #: Whether the user's own ``postprocess_fn`` made the samples, so that they may be anything.
    is_postprocessed: bool = False

    @classmethod
    def of(cls, mcmc: MCMC, caller: str) -> "Run":
        """Read an ``MCMC``. ``caller`` is the function to name if it has no draws to read."""
        state = getattr(mcmc, "last_state", None)
        if state is None:
            raise ValueError(f"{caller} needs an MCMC that has run. Call mcmc.run(...) first.")
        if is_traced(state):
            raise ValueError(
                f"{caller} cannot read an MCMC that ran inside jax.jit or jax.vmap. Run it "
                "outside, or return mcmc.get_extra_fields()['diverging'] to see failed steps."
            )
        args, kwargs = run_arguments(mcmc)
        samples = mcmc.get_samples(group_by_chain=True)
        return cls(
            kernel=mcmc.sampler,
            state=state,
            num_chains=mcmc.num_chains,
            num_samples=mcmc.num_samples,
            num_kept=mcmc.num_samples // mcmc.thinning,
            args=args,
            kwargs=kwargs,
            samples=samples,
            reported=samples,
            is_postprocessed=mcmc.postprocess_fn is not None,
        )

    def missing_sites(self, bound: BoundPosterior) -> list[str]:
        """List the latent sites of which the run kept no draws."""
        if bound.sites is None or self.positions is not None:
            return []
        return [name for name in bound.like if name not in self.samples]

    def spaced_positions(self, bound: BoundPosterior, count: int) -> np.ndarray:
        """Return up to ``count`` evenly spaced draws of each chain, flat and unconstrained."""

        def spaced(draws: Any) -> np.ndarray:
            length = draws.shape[1]
            return np.asarray(draws)[:, np.linspace(0, length - 1, min(count, length)).astype(int)]

        def unconstrained(values: Any) -> jax.Array:
            if bound.sites is None:
                return flatten(values)
            return flatten(potential.unconstrain(bound.model, bound.sites, values))

        if self.positions is not None:
            return spaced(self.positions)
        latent = self.samples if bound.sites is None else {k: self.samples[k] for k in bound.like}
        return for_each_draw(unconstrained, jax.tree.map(spaced, latent))
