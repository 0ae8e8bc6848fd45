"""Bad input gets an error that names the cause and the remedy."""

import inspect

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import NUTS

from numpyro_ila import ILA, diagnose
from tests.helpers import fit, regression, regression_data, sampler

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"theta": x}, r"theta must lie in \[0, 1\].*Use") for x in (-0.1, 1.1, np.nan)),
        *(({"step_size": x}, "step_size must be.*None") for x in (-1, 0, np.nan, np.inf, "auto")),
        *(({"tol": x}, "tol must be.*None") for x in (-1, np.nan)),
        *(({"max_iter": x}, "max_iter must be") for x in (0, 2.5)),
        *(({"steps_per_draw": x}, "steps_per_draw must be") for x in (0, 2.5)),
        ({"adjusted": "yes"}, "Use 'auto', True or False"),
        ({"potential_fn": abs}, "exactly one"),
        ({"model": None}, "exactly one"),
        ({"preconditioner": "diag"}, "Unknown preconditioner.*low_rank"),
        *(({"preconditioner": x}, "shape") for x in (2.0, np.ones((2, 3)), np.ones((2, 2, 2)))),
        *(
            ({"preconditioner": x}, "positive definite. Pass")
            for x in ([1, 0], [1, np.nan], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]])
        ),
        *(({"solver": x}, "jaxopt.LBFGS") for x in ("lbfgs", jaxopt.ScipyMinimize)),
    ],
)
def test_bad_arguments_raise_at_construction(options, message):
    with pytest.raises(ValueError, match=message):
        ILA(**{"model": regression, **options})


def unbounded_discrete():
    numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Exponential())))


def delta():
    numpyro.sample("copy", dist.Delta(numpyro.sample("x", dist.Normal())))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (unbounded_discrete, "'count' cannot be enumerated"),
        (delta, "'copy' is a Delta"),
    ],
)
def test_models_that_cannot_be_sampled(model, message):
    with pytest.raises(ValueError, match=message):
        fit(ILA(model))


@pytest.mark.parametrize("start", [{"beta": np.zeros(2)}, {"b": np.zeros(3)}, np.zeros(3), {}])
def test_init_params_of_the_wrong_shape(start):
    with pytest.raises(ValueError, match=r"init_params.*'beta': \(3,\)"):
        fit(ILA(regression), *regression_data(), init_params=start)


def test_a_preconditioner_of_the_wrong_size():
    with pytest.raises(ValueError, match="for 2 parameters, but the target has 3"):
        fit(ILA(regression, preconditioner=np.ones(2)), *regression_data())


@pytest.mark.parametrize(
    ("potential", "start", "message"),
    [
        (jnp.sum, None, "init_params="),
        (jnp.square, np.ones(2), "must return a scalar"),
        (jnp.log, -1.0, "NaN or infinite at init_params"),
    ],
)
def test_bad_potentials(potential, start, message):
    with pytest.raises(ValueError, match=message):
        fit(ILA(potential_fn=potential), init_params=start)


@pytest.mark.parametrize(
    ("argument", "message"),
    [(0, "argument 0 holds NaN"), (1, "'y' has NaN in its observed data")],
)
@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_nan_in_the_data(argument, message):
    data = regression_data()
    data[argument][3] = np.nan
    with pytest.raises(ValueError, match=message):
        fit(ILA(regression), *data)


@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_nan_in_the_data_under_tracing_is_flagged_and_explained():
    X, y = regression_data()
    y[3] = np.nan
    mcmc = sampler(ILA(regression), 20, 20, num_chains=2, chain_method="parallel")
    mcmc.run(KEY, X, y)
    assert mcmc.get_extra_fields()["diverging"].all()
    assert np.isfinite(mcmc.get_samples()["beta"]).all()
    (problem,) = diagnose(mcmc).problems
    assert "'y' has NaN in its observed data" in problem


@pytest.mark.parametrize(
    "name",
    sorted(inspect.signature(NUTS).parameters.keys() - inspect.signature(ILA).parameters),
)
def test_each_argument_of_nuts_is_taken_or_explained(name):
    with pytest.raises(TypeError, match=f"{name} belongs to NUTS.*(Pass|Leave it out)"):
        ILA(regression, **{name: 1})


def test_a_gradient_that_only_forward_mode_can_take():
    x = np.array([-1.0, 4.0])

    def model():
        mean = jnp.where(x > 0, numpyro.sample("b", dist.Normal()) * jnp.sqrt(x), 0)
        numpyro.sample("y", dist.Normal(mean), obs=np.ones(2))

    with pytest.raises(ValueError, match="forward_mode_differentiation=True"):
        fit(ILA(model))


@pytest.mark.parametrize(("progress_bar", "shown"), [(None, False), (False, False), (True, True)])
def test_set_up_shows_progress_off_a_terminal_only_if_asked(progress_bar, shown, capsys):
    ILA(regression, progress_bar=progress_bar).init(KEY, 100, None, regression_data())
    printed = capsys.readouterr()
    assert (printed.out, "set-up" in printed.err, bool(printed.err)) == ("", shown, shown)
