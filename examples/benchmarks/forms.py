"""One hierarchy written in five ways, which must give one posterior at about one cost."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.distributions.transforms import AffineTransform

from examples.benchmarks.exact import Draws, from_grid, midpoints, variance_components
from examples.benchmarks.isolation import measured
from examples.benchmarks.metrics import figure, listed, summarise, table
from examples.benchmarks.models import flat
from examples.benchmarks.runner import judge, run, usual_mcmc
from examples.benchmarks.store import Job, Row, Setting, Store
from numpyro_ila import ILA, diagnose

FORMS = ("centred", "non-centred", "factor", "scan", "transform")
#: Those in which the levels of a walk are the parameters.
LONG_FORMS = ("centred", "factor", "scan")
SIZE = 30


def _effects(form: str, is_walk: bool, sd: Any, size: int = SIZE) -> Any:
    """Independent effects, or a random walk."""
    white = dist.Normal().expand([size]).to_event(1)
    match form:
        case "centred":
            prior = (
                dist.GaussianRandomWalk(sd, size) if is_walk else dist.Normal(0, sd).expand([size])
            )
            return numpyro.sample("x", prior)
        case "factor":
            x = flat("x", (size,))
            steps = jnp.diff(x, prepend=0) if is_walk else x
            numpyro.factor("prior", -jnp.sum((steps / sd) ** 2) / 2 - size * jnp.log(sd))
            return x
        case "scan":

            def step(last: Any, _: None) -> tuple[Any, Any]:
                return (numpyro.sample("x", dist.Normal(is_walk * last, sd)),) * 2

            return scan(step, 0.0, None, size)[1]
        case "non-centred":
            steps = sd * numpyro.sample("x", white)
        case _:
            steps = numpyro.sample("x", dist.TransformedDistribution(white, AffineTransform(0, sd)))
    return jnp.cumsum(steps) if is_walk else steps


class Hierarchy(NamedTuple):
    is_walk: bool
    #: The sd of a row about its effect, whose own sd is 0.5.
    noise: float
    noise_is_known: bool
    seed: int = 0

    @property
    def effect(self) -> np.ndarray:
        return np.repeat(np.arange(SIZE), 1 if self.is_walk else 3)

    @property
    def design(self) -> np.ndarray:
        return (np.tri(SIZE) if self.is_walk else np.eye(SIZE))[self.effect]

    @property
    def y(self) -> np.ndarray:
        rng = np.random.default_rng(self.seed)
        return (
            1 + self.design @ rng.normal(0, 0.5, SIZE) + rng.normal(0, self.noise, self.effect.size)
        )

    def written(self, form: str) -> Callable[[], None]:
        y, index = self.y, self.effect

        def model() -> None:
            mean, sd = (
                numpyro.sample("mean", dist.Normal(0, 3)),
                numpyro.sample("sd", dist.HalfNormal()),
            )
            noise = (
                self.noise if self.noise_is_known else numpyro.sample("noise", dist.HalfNormal(2))
            )
            effects = jnp.asarray(_effects(form, self.is_walk, sd))
            numpyro.sample("y", dist.Normal(mean + effects[index], noise), obs=y)

        return model

    def exact(self) -> Draws:
        identity, effects = np.eye(self.effect.size), self.design @ self.design.T
        if not self.noise_is_known:
            return variance_components(
                self.y, 9 + 0 * identity, sd=(effects, 1), noise=(identity, 2)
            )
        sds = midpoints(0, 4, 1000)
        covariances = 9 + self.noise**2 * identity + sds[:, None, None] ** 2 * effects
        squares = np.linalg.solve(covariances, self.y[:, None])[..., 0] @ self.y
        return from_grid(-(squares + np.linalg.slogdet(covariances)[1] + sds**2) / 2, sd=sds)


def form_fits(is_walk: bool, noise: float, noise_is_known: bool) -> Row:
    hierarchy = Hierarchy(is_walk, noise, noise_is_known)
    exact, results, passed = summarise(hierarchy.exact()), [], 0
    for form in FORMS:
        mcmc = usual_mcmc(ILA(hierarchy.written(form)))
        results.append(judge(*run(mcmc, jax.random.key(0)), exact))
        passed += diagnose(mcmc).ok
    errors, costs, _ = zip(*results, strict=True)
    return {"errors": np.max(errors, axis=0), "costs": costs, "ok": passed}


def long_level(length: int, form: str) -> tuple[Callable[[], None], Draws]:
    """A long walk under unknown noise, and exact draws of both sds from Kalman's filter."""
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.1, length)) + rng.normal(0, 0.5, length)

    def model() -> None:
        sd, noise = (numpyro.sample(name, dist.HalfNormal()) for name in ("sd", "noise"))
        numpyro.sample("y", dist.Normal(_effects(form, True, sd, length), noise), obs=y)

    sds, noises = midpoints(0.07, 0.13, 100), midpoints(0.46, 0.54, 100)
    logs, mean, variance = -(sds[:, None] ** 2 + noises**2) / 2, np.zeros(()), np.zeros(())
    for reading in y:
        variance = variance + sds[:, None] ** 2
        total = variance + noises**2
        logs -= ((reading - mean) ** 2 / total + np.log(total)) / 2
        mean, variance = mean + variance / total * (reading - mean), variance * noises**2 / total
    return model, from_grid(logs, sd=sds, noise=noises)


def long_level_fit(form: str) -> Row:
    model, exact = long_level(10_000, form)
    mcmc = usual_mcmc(ILA(model))
    (draws, num_grads), usage = measured(lambda: run(mcmc, jax.random.key(0)))
    result = judge(draws | {"x": draws["x"][..., ::100]}, num_grads, summarise(exact))
    return usage._asdict() | result._asdict() | {"ok": diagnose(mcmc).ok}


def tables(store: Store, _: Setting) -> dict[str, str]:
    jobs = [
        Job(form_fits, case) for case in itertools.product((False, True), (2.0, 0.2), (True, False))
    ]
    rows = [
        [
            "walk" if job.args[0] else "groups",
            job.args[1],
            "known" if job.args[2] else "unknown",
            listed(row["errors"]),
            f"{row['ok']}/{len(FORMS)}",
            *map(figure, row["costs"]),
        ]
        for job, row in zip(jobs, store.measure(jobs), strict=True)
    ]
    levels = (
        [form, figure(row["seconds"]), figure(row["cost"]), listed(row["errors"]), row["ok"]]
        for form, row in zip(
            LONG_FORMS,
            store.measure([Job(long_level_fit, (form,)) for form in LONG_FORMS]),
            strict=True,
        )
    )
    return {
        "forms": table(["effects", "noise", "", "worst errors", "ok", *FORMS], rows),
        "levels": table(["form", "seconds", "cost", "errors", "ok"], levels),
    }
