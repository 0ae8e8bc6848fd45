"""Where the target comes from. It is rebuilt for each set of arguments, so it is never stale."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_ila.geometry.sparsity.decoupling import decoupled
from numpyro_ila.jax_tools.host import Programs
from numpyro_ila.jax_tools.staging import stage
from numpyro_ila.model import checks, gibbs, invalid_start, potential, subsample
from numpyro_ila.model.expansion import Expansion, RowSum
from numpyro_ila.model.fixed_values import KEYS, fix_values
from numpyro_ila.model.non_centring import NonCentring
from numpyro_ila.model.sites import Args, Kwargs, Model, Plate, Sites, read_sites
from numpyro_ila.target import Target, flat_target, flatten, unflattener
from numpyro_ila.transforms.target import ModelFunctions

#: Rough searches on a subsampled model see about this many rows.
_ROUGH_ROWS = 30_000


class Posterior(NamedTuple):
    """A model or a potential, before it has its arguments."""

    model: Model | None
    potential_fn: Callable[[Any], Array] | None
    forward_mode: bool
    #: The values of ``param`` and ``mutable`` sites. None until the model has been checked.
    fixed: dict[str, Any] | None = None
    #: Whether the model had a subsampled plate when it was checked.
    subsampled: bool = False

    def checked(self, args: Args, kwargs: Kwargs, strategy: Callable[..., Any]) -> "Posterior":
        """Make NumPyro's checks on these arguments, and fix the values that are not sampled."""
        if self.model is None:
            return self
        model = subsample.with_rows(partial(self.model, *args, **(kwargs or {})))
        trace_at = partial(checks.concrete_trace, model, strategy)
        try:
            trace = trace_at(0)
        except ValueError as error:
            if causes := invalid_start.faulty_arguments(args, kwargs):
                message = f"{error} The {' and '.join(causes)}. Remove or impute missing data."
                raise ValueError(message) from error
            raise
        subsampled = subsample.check_trace(trace)
        checks.check_trace(trace)
        fixed = fix_values(trace, trace_at, self.fixed or {})
        if kwargs and gibbs.is_block(kwargs):
            shared = gibbs.shared_values(self.model, args, kwargs, trace)
            fixed = {name: shared.get(name, fixed.get(name)) for name in (*fixed, KEYS)}
        return self._replace(fixed=fixed, subsampled=subsampled)

    def bind(self, args: Args, kwargs: Kwargs) -> Model:
        assert self.model is not None
        return potential.bind(self.model, args, kwargs, self.fixed or {})

    def given(self, args: Args, kwargs: Kwargs, like: Any) -> "Problem":
        """``like`` gives the shapes of a position, which only a ``potential_fn`` needs."""
        if self.model is None:
            return Problem(self, args, kwargs, like, None)
        sites = read_sites(subsample.with_rows(self.bind(args, kwargs)))
        return Problem(self, args, kwargs, sites.shapes, sites)


class Problem(NamedTuple):
    """A posterior with its arguments."""

    posterior: Posterior
    args: Args
    kwargs: Kwargs
    like: Any
    sites: Sites | None

    @property
    def model(self) -> Model:
        return subsample.with_rows(self.posterior.bind(self.args, self.kwargs))

    @property
    def plate(self) -> Plate | None:
        return self.sites and self.sites.subsampled

    @property
    def flat(self) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(flatten, self.like)

    @property
    def rough_stride(self) -> int:
        """Reading every so many blocks of a subsampled plate is enough for rough work."""
        return -(-self.plate.size // _ROUGH_ROWS) if self.plate else 1

    def row_sum(self) -> RowSum:
        assert self.sites is not None
        return subsample.row_sum(self.posterior.bind(self.args, self.kwargs), self.sites)

    def non_centring(self) -> NonCentring:
        assert self.sites is not None
        return NonCentring.of(self.model, self.sites, self.posterior.forward_mode)

    def _potential(self) -> Callable[[Any], Array]:
        if self.sites is None:
            assert self.posterior.potential_fn is not None
            return self.posterior.potential_fn
        return potential.model_potential(self.model, self.sites)

    def _target(self, expansion: Expansion | None, stride: Array | int = 1) -> Target:
        if self.plate is None:
            return flat_target(self._potential(), self.like, self.posterior.forward_mode)
        terms = self.row_sum()
        return partial(terms.estimate, expansion) if expansion else partial(terms.exact, stride)

    def functions(self, expansion: Expansion | None, non_centred: bool) -> ModelFunctions:
        """What the step needs, traced once however often it is called."""
        evaluate = stage(self._target(expansion), self.flat)
        if not non_centred:
            return ModelFunctions(evaluate)
        sites, mask = self.non_centring(), jax.ShapeDtypeStruct(self.flat.shape, bool)
        others = partial(sites.evaluate, evaluate), sites.locate
        return ModelFunctions(evaluate, *(stage(f, mask, self.flat) for f in others))

    def programs(self, expansion: Expansion | None, guess: Any = None) -> Programs:
        """What set-up may ask of an oracle. A setting is a vector, and then a stride."""
        flat, sites = self.flat, cache(self.non_centring)

        def target(setting: Array) -> Target:
            return self._target(expansion, setting[-1].astype(jnp.int32))

        functions: dict[str, Callable[[Array, Array], Any]] = {
            "energy": lambda s, z: target(s)(z)[1:3],
            "decoupled": lambda s, z: decoupled(target(s), s[:-1])(z)[1:3],
            "non_centred": lambda s, y: sites().evaluate(target(s), s[:-1] > 0, y)[1:3],
            "place": lambda s, y: (s[0], sites().place(s[:-1] > 0, y)[0]),
            "locate": lambda s, z: (s[0], sites().locate(s[:-1] > 0, z)),
            "guess": lambda s, seeds: (s[0], guess()(seeds[0].astype(jnp.int32))),
        }
        setting = jax.ShapeDtypeStruct((flat.size + 1,), flat.dtype)
        return {name: cache(partial(stage, f, setting, flat)) for name, f in functions.items()}

    def constrainer(self) -> Callable[[Any], Any]:
        """From unconstrained values, with any leading axes, to what the user sees."""
        model, sites, hidden = (
            self.posterior.bind(self.args, self.kwargs),
            self.sites,
            frozenset[str](),
        )
        assert sites is not None
        if self.plate is not None:
            hidden = subsample.batch_sites(model, self.like, self.plate)

        def constrain(z: Any) -> Any:
            values = potential.constrain_batch(self.model, sites, z)
            return {name: value for name, value in values.items() if name not in hidden}

        return constrain

    def explain_invalid(self, z: Array) -> str:
        cause = "potential_fn or its gradient is NaN or infinite at init_params"
        values = unflattener(self.like)(jnp.asarray(z))
        if self.sites is not None:
            cause = invalid_start.explain(self.model, self.args, self.kwargs, values)
        reverse = not self.posterior.forward_mode
        if reverse and invalid_start.is_finite_forwards(self._potential(), values):
            return (
                "Cannot find valid initial parameters: the gradient is NaN in reverse mode but "
                "finite in forward mode, as when jnp.where hides a NaN. Pass "
                "forward_mode_differentiation=True, or make both of its branches finite."
            )
        return (
            f"Cannot find valid initial parameters: {cause}. Remove or impute missing data, "
            "check the supports, or choose another init_strategy or init_params."
        )
