"""Mixed models on real data, each in a non-centred and a centred form.

``python -m examples.benchmarks.mixed_data --help`` credits the data and says how to get them.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample

from examples.benchmarks.exact import Draws
from examples.benchmarks.marginal import Gram, GroupedGram, Marginal
from examples.benchmarks.mixed_data import Columns, read_columns


class Term(NamedTuple):
    """What a formula writes as (Z | name): correlated normal effects for each level."""

    name: str
    #: Of each row, from 0.
    level: np.ndarray
    Z: np.ndarray
    #: Of the half-normal prior on the sd of each effect.
    scales: Sequence[float]

    def priors(self) -> dict[str, dist.Distribution]:
        priors = {f"{self.name}_sd": dist.HalfNormal(np.array(self.scales, float))}
        if len(self.scales) > 1:
            priors[f"{self.name}_corr"] = dist.LKJCholesky(len(self.scales), 2.0)
        return priors

    def chol(self, values: Draws) -> np.ndarray:
        """The Cholesky factor of the covariance of one level's effects."""
        return values[f"{self.name}_sd"][:, None] * values.get(f"{self.name}_corr", 1.0)

    def effects(self, centred: bool) -> Any:
        """Sample the term's sites, and give each row the effects of its level."""
        chol = self.chol({site: sample(site, prior) for site, prior in self.priors().items()})
        shape = (self.level.max() + 1, len(self.scales))
        if not centred:
            effects = sample(self.name, dist.Normal().expand(shape)) @ chol.T
        elif len(self.scales) == 1:
            effects = sample(self.name, dist.Normal(0, chol).expand(shape))
        else:
            effects = sample(self.name, dist.MultivariateNormal(scale_tril=chol).expand(shape[:1]))
        return effects[self.level]


class Predictor(NamedTuple):
    """Xβ plus the terms, with a normal prior on β."""

    X: np.ndarray
    prior_mean: Sequence[float]
    prior_sd: Sequence[float]
    #: The one with most effects is first.
    terms: Sequence[Term]
    site: str = "beta"

    def sample(self, centred: bool) -> Any:
        prior = dist.Normal(np.array(self.prior_mean, float), np.array(self.prior_sd, float))
        total = self.X @ sample(self.site, prior)
        for term in self.terms:
            total += jnp.sum(term.Z * term.effects(centred), axis=1)
        return total


class Mixed(NamedTuple):
    #: Its argument says whether the effects are centred.
    model: Callable[[bool], None]
    #: The sites of the group effects. The two forms share all others.
    effects: Sequence[str]
    marginal: Marginal | None = None


def _with_intercept(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _intercepts(data: Columns, names: Sequence[str], scale: float) -> list[Term]:
    ones = np.ones((len(data["y"]), 1))
    return [Term(name=name, level=data[name], Z=ones, scales=[scale]) for name in names]


def _lines(data: Columns, names: Sequence[str], Z: np.ndarray, scales: list[float]) -> list[Term]:
    return [Term(name=name, level=data[name], Z=Z, scales=scales) for name in names]


def linear_mixed(y: np.ndarray, mean: Predictor, noise_scale: float, logged: bool = False) -> Mixed:
    """Normal noise on y, or on its log, whose sd has a half-normal prior."""
    family = dist.LogNormal if logged else dist.Normal
    priors = {"sigma": dist.HalfNormal(noise_scale)}
    for term in mean.terms:
        priors |= term.priors()
    grouped = GroupedGram(mean.X, np.log(y) if logged else y, [(t.level, t.Z) for t in mean.terms])

    def model(centred: bool) -> None:
        location = mean.sample(centred)
        sample("y", family(location, sample("sigma", dist.HalfNormal(noise_scale))), obs=y)

    def gram(values: Draws) -> Gram:
        return grouped(float(values["sigma"]), [term.chol(values) for term in mean.terms])

    marginal = Marginal(
        priors=priors,
        gram=gram,
        site=mean.site,
        prior_mean=np.array(mean.prior_mean),
        prior_sd=np.array(mean.prior_sd),
        # Each point factorises a matrix of this size.
        points=2**11 if len(grouped.products) > 500 else 2**13,
    )
    return Mixed(model=model, effects=[term.name for term in mean.terms], marginal=marginal)


def sleepstudy(data: Columns) -> Mixed:
    """Reaction times that lengthen as sleep is lost, along a line for each subject."""
    X = _with_intercept(data["days"])
    terms = _lines(data, ["subject"], X, [100, 50])
    mean = Predictor(X=X, prior_mean=[250, 0], prior_sd=[100, 50], terms=terms)
    return linear_mixed(data["y"], mean, noise_scale=100)


def dillon(data: Columns) -> Mixed:
    """Log reading times, with a slope for each subject crossed with one for each sentence."""
    X = _with_intercept(data["condition"] - 0.5)
    terms = _lines(data, ["item", "subject"], X, [1, 1])
    mean = Predictor(X=X, prior_mean=[6, 0], prior_sd=[2, 1], terms=terms)
    return linear_mixed(data["y"], mean, noise_scale=1, logged=True)


def egsingle(data: Columns) -> Mixed:
    """Mathematics scores, along lines for children nested in lines for schools."""
    X = _with_intercept(data["year"])
    terms = _lines(data, ["child", "school"], X, [1, 1])
    mean = Predictor(X=X, prior_mean=[0, 0], prior_sd=[3, 3], terms=terms)
    return linear_mixed(data["y"], mean, noise_scale=1)


def insteval(data: Columns) -> Mixed:
    """Ratings of lectures, with thousands of crossed intercepts."""
    X = _with_intercept(data["service"])
    terms = _intercepts(data, ["student", "lecturer", "department"], 1)
    mean = Predictor(X=X, prior_mean=[3, 0], prior_sd=[2, 1], terms=terms)
    return linear_mixed(data["y"], mean, noise_scale=2)


def stroop(data: Columns) -> Mixed:
    """Log response times, whose mean and log sd each have a line for each subject."""
    X = _with_intercept(2 * data["condition"] - 1)
    subject = Term(name="subject", level=data["subject"], Z=X, scales=[1, 1])
    spread = subject._replace(name="spread")
    mean = Predictor(X=X, prior_mean=[6, 0], prior_sd=[2, 1], terms=[subject])
    log_sd = Predictor(X=X, prior_mean=[0, 0], prior_sd=[1, 1], terms=[spread], site="gamma")

    def model(centred: bool) -> None:
        times = dist.LogNormal(mean.sample(centred), jnp.exp(log_sd.sample(centred)))
        sample("y", times, obs=data["y"])

    return Mixed(model=model, effects=["subject", "spread"])


def grouseticks(data: Columns) -> Mixed:
    """Ticks counted on chicks in broods at locations. Each count has an effect of its own."""
    X = _with_intercept(data["year"] == 1, data["year"] == 2, data["height"])
    names = ["chick", "brood", "location"]
    terms = _intercepts(data, names, 2)
    log_rate = Predictor(X=X, prior_mean=[0, 0, 0, 0], prior_sd=[3, 3, 3, 0.1], terms=terms)

    def model(centred: bool) -> None:
        sample("y", dist.Poisson(jnp.exp(log_rate.sample(centred))), obs=data["y"])

    return Mixed(model=model, effects=names)


def verbagg(data: Columns) -> Mixed:
    """Yes or no on a questionnaire, with a slope for each subject and an intercept an item."""
    X = _with_intercept(*(data[name] for name in ("anger", "male", "situation", "mode")))
    subject = _lines(data, ["subject"], _with_intercept(data["mode"]), [2, 2])
    item = _intercepts(data, ["item"], 2)
    logits = Predictor(X=X, prior_mean=[0] * 5, prior_sd=[3] * 5, terms=subject + item)

    def model(centred: bool) -> None:
        sample("y", dist.Bernoulli(logits=logits.sample(centred)), obs=data["y"])

    return Mixed(model=model, effects=["subject", "item"])


def theophylline(data: Columns) -> Mixed:
    """A drug's concentration after an oral dose. Two rates and a volume vary by subject."""
    time = data["time"]
    subject = Term(name="subject", level=data["subject"], Z=np.ones((len(time), 3)), scales=[1] * 3)

    def model(centred: bool) -> None:
        beta = sample("beta", dist.Normal(np.array([0.5, -2.5, -0.7]), np.array([0.5, 0.5, 1])))
        rate_in, rate_out, volume = jnp.exp(beta + subject.effects(centred)).T
        in_blood = (jnp.exp(-rate_out * time) - jnp.exp(-rate_in * time)) / (rate_in - rate_out)
        concentration = data["dose"] * rate_in * in_blood / volume
        sample("y", dist.Normal(concentration, sample("sigma", dist.HalfNormal(2))), obs=data["y"])

    return Mixed(model=model, effects=["subject"])


def bilirubin(data: Columns, df: float | None = None) -> Mixed:
    """Log bilirubin along a line for each patient, with Student's t errors."""
    X = _with_intercept(data["years"])
    terms = _lines(data, ["patient"], X, [1, 1])
    mean = Predictor(X=X, prior_mean=[0, 0], prior_sd=[2, 2], terms=terms)

    def model(centred: bool) -> None:
        location, sigma = mean.sample(centred), sample("sigma", dist.HalfNormal(1))
        nu = sample("nu", dist.Gamma(2, 0.1)) if df is None else df
        sample("y", dist.StudentT(nu, location, sigma), obs=data["y"])

    return Mixed(model=model, effects=["patient"])


def bilirubin_3(data: Columns) -> Mixed:
    return bilirubin(data, df=3.0)


def bilirubin_4(data: Columns) -> Mixed:
    return bilirubin(data, df=4.0)


def survey(data: Columns) -> Mixed:
    """Votes by demographic cell, with intercepts for three factors and five interactions."""
    pairs = ["state_race", "state_college", "state_age", "race_college", "race_age"]
    for pair in pairs:
        first, second = (data[name] for name in pair.split("_"))
        data = data | {pair: first * (second.max() + 1) + second}
    names = [*pairs, "state", "race", "age"]
    X = _with_intercept(data["female"] - 0.5, data["college"] - 0.5)
    terms = _intercepts(data, names, 0.5)
    logits = Predictor(X=X, prior_mean=[0] * 3, prior_sd=[1.5] * 3, terms=terms)

    def model(centred: bool) -> None:
        sample("y", dist.Binomial(data["n"], logits=logits.sample(centred)), obs=data["y"])

    return Mixed(model=model, effects=names)


_BUILDERS = {
    build.__name__: build
    for build in (
        sleepstudy,
        dillon,
        grouseticks,
        stroop,
        verbagg,
        egsingle,
        insteval,
        theophylline,
        bilirubin,
        bilirubin_3,
        bilirubin_4,
        survey,
    )
}
#: Each name, with that of its non-centred form.
MIXED = {name + form: name for name in _BUILDERS for form in ("", "_centred")}


def load_mixed(name: str, data: Path) -> Mixed:
    """The part of a name before any underscore is that of its data."""
    return _BUILDERS[MIXED[name]](read_columns(data, name.partition("_")[0]))
