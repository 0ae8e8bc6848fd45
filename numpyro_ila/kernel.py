"""The ILA kernel: NumPyro's ``MCMCKernel`` interface to set-up and the transition."""

import copy
import math
import time
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax
from jax import Array
from jax.typing import ArrayLike
from numpyro.infer import init_to_uniform
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import identity, is_prng_key

from numpyro_ila import options, storage
from numpyro_ila.initialization import first_states
from numpyro_ila.initialization.fitter import Fitter
from numpyro_ila.initialization.shared import SharedFit
from numpyro_ila.initialization.traced import refitted
from numpyro_ila.jax_tools.compilation import run_compiled
from numpyro_ila.jax_tools.staging import stage, warn_if_embedded
from numpyro_ila.model import starts
from numpyro_ila.model.posterior import BoundPosterior, Posterior
from numpyro_ila.model.sites import Args, Kwargs, Model
from numpyro_ila.model.subsample import with_all_rows
from numpyro_ila.sampling import chain
from numpyro_ila.sampling.state import ILAState
from numpyro_ila.step.size import check_theta
from numpyro_ila.target import dimension
from numpyro_ila.transforms.mapped import ModelFunctions

#: Reading the state waits for the draw in hand, so the progress bar does it only this often.
_PROGRESS_SECONDS = 0.1


class ILA(MCMCKernel):
    """The implicit Langevin algorithm of Hodgkinson, Salomone and Roosta.

    Use it where you would use ``NUTS(model)``, and check the run with
    :func:`~numpyro_ila.diagnose`.
    ``ILA(model, preconditioner=None, adapt_step_size=False)`` is the paper's chain.

    :param model: a NumPyro model. Give this or ``potential_fn``.
    :param potential_fn: the negative log density of a pytree. It needs ``init_params``.
    :param theta: how implicit the step is, in [0, 1]. 0 is the unadjusted Langevin algorithm.
    :param step_size: h in preconditioned coordinates (drift h/2, noise √h). None is the paper's ĥ.
    :param adapt_step_size: whether warm-up may lower the step. If not, it chooses neither
        ``adjusted`` nor ``steps_per_draw``, which are then False and 1 unless given.
    :param preconditioner: ``"dense"``, ``"sparse"``, ``"low_rank"``, ``"auto"`` to choose, None,
        or a covariance (vector or matrix) of the flattened unconstrained parameters.
    :param adapt_preconditioner: whether warm-up may refit it. None and arrays stay as given.
    :param adjusted: whether to run trajectories with a Metropolis test, which are exact.
        ``"auto"`` or None does so unless warm-up finds the bias of the paper's step negligible.
    :param recenter: whether to sample hierarchical sites in fitted coordinates. It needs a
        fitted preconditioner.
    :param hyperparameters: the names of the sites, such as scales and correlations, given which
        all others are recentred. None finds them in the model's code.
    :param steps_per_draw: the steps behind each draw. None makes draws nearly independent.
    :param tol: the paper's ε, a bound on ‖∇F‖ in each solve. None is a scale-free rule.
    :param max_iter: the most solver iterations in a step. A solve that needs more fails.
    :param solver: a jaxopt solver, such as ``jaxopt.LBFGS``, in place of the built-in one.
    :param init_strategy: where the search for the mode begins, as in NUTS.
    :param forward_mode_differentiation: whether to take gradients in forward mode, as in NUTS.
    :param progress_bar: whether set-up shows its progress. None shows it on a terminal or in a
        notebook, once it has taken two seconds.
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
        adjusted: bool | Literal["auto"] | None = "auto",
        recenter: bool = True,
        hyperparameters: Iterable[str] | None = None,
        steps_per_draw: int | None = None,
        tol: float | None = None,
        max_iter: int = 200,
        solver: Any = None,
        init_strategy: Callable[..., Any] = init_to_uniform,
        forward_mode_differentiation: bool = False,
        progress_bar: bool | None = None,
        **unknown: Any,
    ) -> None:
        options.refuse_unknown(unknown)
        if (model is None) == (potential_fn is None) or not callable(model or potential_fn):
            raise ValueError(
                "Give exactly one function, `model` or `potential_fn`: "
                "ILA(model) or ILA(potential_fn=f)."
            )
        kind, self._root = options.check_preconditioner(preconditioner)
        if steps_per_draw is not None:
            steps_per_draw = options.check_count("steps_per_draw", steps_per_draw)
        self._options = options.Options(
            theta=check_theta(theta),
            step_size=options.check_positive("step_size", step_size),
            adapt_step_size=bool(adapt_step_size),
            kind=kind,
            adapt_preconditioner=bool(adapt_preconditioner),
            adjusted=options.check_adjusted(adjusted),
            tol=options.check_positive("tol", tol),
            max_iter=options.check_count("max_iter", max_iter),
            make_solver=options.check_solver(solver),
            recenter=bool(recenter),
            steps_per_draw=steps_per_draw,
            hyperparameters=options.check_names("hyperparameters", hyperparameters),
        ).resolved()
        self._posterior = Posterior(model, potential_fn, bool(forward_mode_differentiation))
        self._init_strategy, self._progress_bar = init_strategy, progress_bar

    _progress_bar: bool | None = None
    # Caches. A pickle leaves them out.
    _shared: SharedFit | None = None
    _progress = (-math.inf, "")

    @property
    def model(self) -> Model | None:
        """The model. After a subsampled fit it reads all its rows, as ArviZ needs."""
        model = self._posterior.model
        return with_all_rows(model) if self._posterior.subsampled else model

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

    def _checked(self, args: Args, kwargs: Kwargs, anew: bool = False) -> Posterior:
        if anew or self._posterior.fixed is None:
            self._posterior = self._posterior.checked(args, kwargs, self._init_strategy)
        return self._posterior

    def _options_for(self, subsampled: bool) -> options.Options:
        if not subsampled:
            return self._options
        if self._options.adjusted is True:
            raise ValueError(
                "adjusted=True needs the exact log density, and a subsampled plate only "
                "estimates it. Remove subsample_size, or leave adjusted at its default."
            )
        return self._options._replace(adjusted=False)

    def _fitter(self, bound: BoundPosterior) -> Fitter:
        chosen = self._options_for(bound.plate is not None)
        return Fitter(
            bound=bound, options=chosen, fixed_factor=self._root, strategy=self._init_strategy
        )

    def _bound(self, state: ILAState, args: Args, kwargs: Kwargs) -> BoundPosterior:
        bound = self._checked(args, kwargs).given(args, kwargs, state.z)
        return bound.expanded(state.fitted.expansion)

    def _functions(self, state: ILAState, bound: BoundPosterior) -> ModelFunctions:
        warn_if_embedded(bound.evaluate)
        return ModelFunctions.of(bound, state.fitted.transforms)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Args = (),
        model_kwargs: Kwargs = None,
    ) -> ILAState:
        """Check the model, fit the coordinates and the step, and return a chain's first state."""
        batch = () if is_prng_key(rng_key) else rng_key.shape[:1]
        params = starts.as_floats(init_params)
        like = None if self.model else starts.shapes_for_potential(params, batch)
        fitter = self.fitter(model_args, model_kwargs, like)
        state, self._shared = first_states(
            fitter, rng_key, params, num_warmup, self._shared, self._progress_bar
        )
        return state

    def fitter(
        self, args: Args, kwargs: Kwargs, like: Any = None, needs_checks: bool = True
    ) -> Fitter:
        """Check the model on these arguments, and return it ready for set-up. Internal.

        :param like: the shapes of a position, for a ``potential_fn``.
        :param needs_checks: False for a model that this package wrote, which saves compiling them.
        """
        if not needs_checks:
            self._posterior = self._posterior._replace(fixed={})
        return self._fitter(
            self._checked(args, kwargs, anew=needs_checks).given(args, kwargs, like)
        )

    def sample(self, state: ILAState, model_args: Args, model_kwargs: Kwargs) -> ILAState:
        """Make one draw from ``state``, and return the next state."""
        if not dimension(state.z):
            return state._replace(i=state.i + 1)

        def advance(state: ILAState) -> ILAState:
            bound = self._bound(state, model_args, model_kwargs)
            fitter = self._fitter(bound)
            functions = self._functions(state, bound)
            return chain.advance(fitter.options, functions, refitted(fitter, state))

        if not state.i.ndim:
            return advance(state)
        # Subsampled chains read different rows, so a CPU gains nothing by taking them together.
        apart = state.fitted.expansion is not None and jax.default_backend() == "cpu"
        return jax.lax.map(advance, state) if apart else jax.vmap(advance)(state)

    def postprocess_fn(self, model_args: Args, model_kwargs: Kwargs) -> Callable[[Any], Any]:
        if self.model is None:
            return identity
        posterior = self._checked(model_args, model_kwargs)
        constrain = posterior.given(model_args, model_kwargs, None).constrainer()
        # MCMC calls this once outside jit, where each operation would compile on its own.
        return lambda z: run_compiled(stage(constrain, z), z)

    def get_diagnostics_str(self, state: ILAState) -> str:
        if time.monotonic() > self._progress[0] + _PROGRESS_SECONDS:
            monitor = jax.device_get(state.private).unpacked().monitor
            mean = monitor.num_grads / max(monitor.num_draws, 1)
            text = (
                f"step size {float(state.adapt_state.step_size):.2e}, {mean:.1f} gradients a draw"
            )
            self._progress = time.monotonic(), text
        return self._progress[1]

    def refresh(self, state: ILAState, model_args: Args, model_kwargs: Kwargs) -> ILAState:
        if not dimension(state.z):
            return state
        bound = self._bound(state, model_args, model_kwargs)
        return chain.refreshed(self._functions(state, bound), state)

    def wrap_model(self, wrapper: Callable[[Model], Model]) -> "ILA":
        if self._posterior.model is None:
            raise ValueError("A kernel built from a potential_fn has no model. Use ILA(model).")
        kernel = copy.copy(self)
        kernel._posterior = self._posterior._replace(
            model=wrapper(self._posterior.model), fixed=None
        )
        return kernel

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack_kernel(self.__dict__)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self.__dict__.update(storage.unpack_kernel(stored))
