"""ILA: NumPyro's kernel protocol, and no mathematics."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.infer import init_to_uniform
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from numpyro_ila import chain
from numpyro_ila import options as settings
from numpyro_ila.chain_state import ILAState
from numpyro_ila.jax_tools.staging import run_compiled, stage
from numpyro_ila.model import gibbs, potential, starts
from numpyro_ila.model.posterior import Source
from numpyro_ila.model.sites import Args, Kwargs, Model, bind, read_sites
from numpyro_ila.step.size import check_theta, stability_limit
from numpyro_ila.warmup.first_state import initialize
from numpyro_ila.warmup.laplace import Outcome

#: Raise this, and migrate in ``__setstate__``, when what a pickle holds changes.
FORMAT_VERSION = 1


class ILA(MCMCKernel):
    """The implicit Langevin algorithm of Hodgkinson, Salomone and Roosta.

    Use it where you would use ``NUTS(model)``, and check the run with
    :func:`~numpyro_ila.diagnose`: unless ``adjusted``, it is exact only for Gaussians.
    ``ILA(model, preconditioner=None, adapt_step_size=False)`` is the paper's chain.

    :param model: a NumPyro model. Give this or ``potential_fn``.
    :param potential_fn: the negative log density of a pytree. It needs ``init_params``.
    :param theta: how implicit the step is, in [0, 1]. 0 is the unadjusted Langevin algorithm.
    :param step_size: h in preconditioned coordinates (drift h/2, noise √h). None is the paper's ĥ.
    :param adapt_step_size: whether warm-up may lower the step, to keep the bias small.
    :param preconditioner: ``"dense"``, ``"low_rank"``, ``"auto"`` to choose by dimension, None,
        or a covariance (vector or matrix) of the flattened unconstrained parameters.
    :param adapt_preconditioner: whether warm-up may refit it. None and arrays stay as given.
    :param adjusted: whether to add a Metropolis correction, which is exact in the limit.
    :param tol: the paper's ε, a bound on ‖∇F‖ in each solve. None is a scale-free rule.
    :param max_iter: the most solver iterations in a step. A solve that needs more fails.
    :param solver: a jaxopt solver, such as ``jaxopt.LBFGS``, in place of the built-in one.
    :param init_strategy: where the search for the mode begins, as in NUTS.
    :param forward_mode_differentiation: whether to take gradients in forward mode, as in NUTS.
    """

    def __init__(
        self,
        model: Model | None = None,
        potential_fn: Callable[[Any], Array] | None = None,
        *,
        theta: float = 0.5,
        step_size: float | None = None,
        adapt_step_size: bool = True,
        preconditioner: str | ArrayLike | None = "auto",
        adapt_preconditioner: bool = True,
        adjusted: bool = False,
        tol: float | None = None,
        max_iter: int = 200,
        solver: Any = None,
        init_strategy: Callable[..., Any] = init_to_uniform,
        forward_mode_differentiation: bool = False,
    ) -> None:
        if (model is None) == (potential_fn is None) or not callable(model or potential_fn):
            raise ValueError(
                "Give exactly one function, `model` or `potential_fn`: "
                "ILA(model) or ILA(potential_fn=f)."
            )
        kind, self._root = settings.check_preconditioner(preconditioner)
        self._settings = settings.Settings(
            theta=check_theta(theta),
            step_size=settings.check_positive("step_size", step_size),
            adapt_step_size=bool(adapt_step_size),
            kind=kind,
            adapt_preconditioner=bool(adapt_preconditioner),
            adjusted=bool(adjusted),
            tol=settings.check_positive("tol", tol),
            max_iter=settings.check_max_iter(max_iter),
            make_solver=settings.check_solver(solver),
        )
        self._source = Source(model, potential_fn, bool(forward_mode_differentiation))
        self._init_strategy = init_strategy
        self._format_version = FORMAT_VERSION

    @property
    def model(self) -> Model | None:
        return self._source.model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging")

    @property
    def _sample_fn(self) -> Callable[..., ILAState]:
        # MCMC reruns init on resume if this is None. The state alone is enough to go on.
        return self.sample

    def _settings_for(self, z: Any) -> settings.Settings:
        dim = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(z))
        kind = settings.resolve_kind(self._settings.kind, self._root, dim)
        return self._settings._replace(kind=kind)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Args = (),
        model_kwargs: Kwargs = None,
    ) -> ILAState:
        vectorized = not is_prng_key(rng_key)
        batch = rng_key.shape[:1] if vectorized else ()
        params = starts.as_floats(init_params)
        in_gibbs = gibbs.is_block(model_kwargs)
        if self.model is None:
            like = starts.shapes_for_potential(params, batch)
        else:
            model = bind(self.model, model_args, model_kwargs)
            like = read_sites(model).shapes
            if in_gibbs:
                gibbs.check_supports(self.model, model_args, model_kwargs or {}, like)
                params = params and potential.unconstrain(model, params)
            if params is not None:
                params = starts.check_against_model(params, like, batch)
        chain_settings = self._settings_for(like)
        target = self._source.target(like, model_args, model_kwargs)
        unflatten = stage(potential.unflattener(like), jax.eval_shape(potential.flatten, like))

        def init_chain(key: Array, z: Any) -> ILAState:
            guess: Callable[[Array], Array] | Array
            if z is None:
                guess = stage(
                    partial(potential.initial_guess, model, like, self._init_strategy), key
                )
            else:
                guess = potential.flatten(z)
            return initialize(key, guess, target, unflatten, self._root, num_warmup, chain_settings)

        state = (jax.vmap(init_chain) if vectorized else init_chain)(rng_key, params)
        # Under a JAX transformation nothing can be raised, and diagnose reads the state instead.
        if not isinstance(state.search.outcome, jax.core.Tracer):
            self._report_start(state, like, model_args, model_kwargs)
        return state

    def _report_start(self, state: ILAState, like: Any, args: Args, kwargs: Kwargs) -> None:
        invalid = np.ravel(state.search.outcome) == Outcome.INVALID
        if invalid.any():
            guess = state.search.guess.reshape(invalid.size, -1)[invalid.argmax()]
            raise ValueError(self._source.explain_invalid(like, guess, args, kwargs))
        theta, step = self._settings.theta, self._settings.step_size
        if step is not None and theta < 0.5 and not self._settings.adjusted:
            limit = float(stability_limit(np.asarray(state.adapt_state.extremes).max(), theta))
            if step >= limit:
                warnings.warn(
                    f"step_size={step:g} is unstable for theta={theta:g}: the limit "
                    f"4 / (M (1 - 2 theta)) is {limit:.4g}. Use a smaller step, or theta=0.5.",
                    stacklevel=2,
                )

    def sample(self, state: ILAState, model_args: Args, model_kwargs: Kwargs) -> ILAState:
        def advance(state: ILAState) -> ILAState:
            target = self._source.target(state.z, model_args, model_kwargs)
            return chain.advance(self._settings_for(state.z), target, state)

        return (jax.vmap(advance) if state.i.ndim else advance)(state)

    def postprocess_fn(self, model_args: Args, model_kwargs: Kwargs) -> Callable[[Any], Any]:
        if self.model is None:
            return identity
        constrain = partial(potential.constrain, bind(self.model, model_args, model_kwargs))
        # MCMC calls this once outside jit, where each operation would compile on its own.
        return lambda z: run_compiled(stage(constrain, z), z)

    def get_diagnostics_str(self, state: ILAState) -> str:
        mean = float(state.monitor.num_grads) / max(int(state.monitor.num_steps), 1)
        return f"step size {float(state.adapt_state.step_size):.2e}, {mean:.1f} gradients a step"

    def refresh(self, state: ILAState, model_args: Args, model_kwargs: Kwargs) -> ILAState:
        target = self._source.target(state.z, model_args, model_kwargs)
        return chain.with_point(state, target(potential.flatten(state.z)))

    def wrap_model(self, wrapper: Callable[[Model], Model]) -> "ILA":
        if self.model is None:
            raise ValueError("A kernel built from a potential_fn has no model. Use ILA(model).")
        kernel = copy.copy(self)
        kernel._source = self._source._replace(model=wrapper(self.model))
        return kernel

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if stored["_format_version"] > FORMAT_VERSION:
            raise ValueError("This ILA was stored by a later numpyro-ila. Upgrade to open it.")
        self.__dict__.update(stored)
