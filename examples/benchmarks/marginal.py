"""Posteriors of Gaussian linear models whose covariance has a few unknown parameters.

Given those hyperparameters, y ~ N(Xβ, V) with a normal prior on β, so β and all group effects
integrate out. What is left has few dimensions, and importance sampling covers it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to
from scipy import linalg, optimize, sparse, special, stats

from examples.benchmarks.exact import Draws
from examples.benchmarks.metrics import Summary, summarise

_RESAMPLED = 200_000
#: Of the proposal. The log of a scale has an exponential tail, which a normal would not cover.
_DEGREES_OF_FREEDOM = 8


class Gram(NamedTuple):
    """All that the likelihood needs of V."""

    #: [X y]ᵀ V⁻¹ [X y]
    products: np.ndarray
    log_det: float


class Marginal(NamedTuple):
    #: Of the hyperparameters, by site.
    priors: Mapping[str, dist.Distribution]
    #: From values of those sites.
    gram: Callable[[Draws], Gram]
    #: The name of β's site, and its normal prior.
    site: str
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    #: How often to evaluate it. A power of two.
    points: int = 2**14


class _Conditional(NamedTuple):
    """The log density of some hyperparameters, up to a constant, and the law of β given them."""

    log_density: float
    mean: np.ndarray
    covariance: np.ndarray


def dense_gram(X: np.ndarray, y: np.ndarray, covariance: np.ndarray) -> Gram:
    chol = np.linalg.cholesky(covariance)
    white = linalg.solve_triangular(chol, np.column_stack([X, y]), lower=True)
    return Gram(products=white.T @ white, log_det=2 * np.log(chol.diagonal()).sum())


def _spread(level: np.ndarray, Z: np.ndarray) -> sparse.csr_array:
    """The design of a term with a column for each effect of each level."""
    rows, width = Z.shape
    columns = width * level[:, None] + np.arange(width)
    return sparse.csr_array((Z.ravel(), columns.ravel(), width * np.arange(rows + 1)))


class GroupedGram:
    """The Gram matrix under V = σ²I + Σ Z (I ⊗ ΛΛᵀ) Zᵀ, with a sum over terms (level, Z).

    The first term is eliminated level by level, so it should be the largest. The others share a
    dense factor.
    """

    def __init__(
        self, X: np.ndarray, y: np.ndarray, terms: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        first, *others = (_spread(level, Z) for level, Z in terms)
        rest = sparse.hstack([*others, sparse.csr_array(np.column_stack([X, y]))], format="csr")
        level, Z = terms[0]
        self.blocks = np.zeros((level.max() + 1, Z.shape[1], Z.shape[1]))
        np.add.at(self.blocks, level, Z[:, :, None] * Z[:, None, :])
        self.cross = sparse.csr_array(first.T @ rest)
        self.cross_transposed = sparse.csr_array(self.cross.T)
        self.products = (rest.T @ rest).toarray()
        self.edges = np.cumsum([0, *(other.shape[1] for other in others)])
        self.rows = len(y)

    def _scale_rows(self, matrix: np.ndarray, chols: Sequence[np.ndarray]) -> np.ndarray:
        scaled = matrix.copy()
        for start, stop, chol in zip(self.edges[:-1], self.edges[1:], chols, strict=True):
            levels = scaled[start:stop].reshape(-1, len(chol), len(matrix))
            scaled[start:stop] = np.einsum("ij,lik->ljk", chol, levels).reshape(stop - start, -1)
        return scaled

    def __call__(self, sigma: float, chols: Sequence[np.ndarray]) -> Gram:
        """``chols`` holds each term's Λ."""
        ratio = chols[0] / sigma
        inner = np.eye(len(ratio)) + ratio.T @ self.blocks @ ratio
        index = np.arange(len(inner) + 1)
        shrinkage = sparse.bsr_array((ratio @ np.linalg.inv(inner) @ ratio.T, index[:-1], index))
        explained = self.cross_transposed @ (shrinkage.tocsr() @ self.cross)
        products = (self.products - explained.toarray()) / sigma**2
        log_det = 2 * self.rows * np.log(sigma) + np.linalg.slogdet(inner)[1].sum()

        products = self._scale_rows(self._scale_rows(products, chols[1:]).T, chols[1:])
        size = self.edges[-1]
        factor = np.linalg.cholesky(np.eye(size) + products[:size, :size])
        white = linalg.solve_triangular(factor, products[:size, size:], lower=True)
        return Gram(
            products=products[size:, size:] - white.T @ white,
            log_det=log_det + 2 * np.log(factor.diagonal()).sum(),
        )


def _conditional(marginal: Marginal, values: Draws, log_prior: float) -> _Conditional:
    products, log_det = marginal.gram(values)
    prior_precision = np.ravel(marginal.prior_sd) ** -2.0
    precision = products[:-1, :-1] + np.diag(prior_precision)
    shift = products[:-1, -1] + prior_precision * np.ravel(marginal.prior_mean)
    covariance = np.linalg.inv(precision)
    mean = covariance @ shift
    deviance = log_det + np.linalg.slogdet(precision)[1] + products[-1, -1] - shift @ mean
    return _Conditional(log_density=log_prior - deviance / 2, mean=mean, covariance=covariance)


def _constrainer(priors: Mapping[str, Any]) -> tuple[Callable[[np.ndarray], Any], np.ndarray]:
    """A map from a real vector to the sites' values and its log prior, and a vector to start at."""
    maps = {site: biject_to(prior.support) for site, prior in priors.items()}
    zeros = {site: np.zeros(maps[site].inverse_shape(priors[site].shape())) for site in priors}
    start, unravel = ravel_pytree(zeros)

    @jax.jit
    def constrain(point: jax.Array) -> tuple[Draws, Any]:
        values = {}
        log_prior = 0.0
        for site, free in unravel(point).items():
            values[site] = maps[site](free)
            log_prior += priors[site].log_prob(values[site]).sum()
            log_prior += maps[site].log_abs_det_jacobian(free, values[site]).sum()
        return values, log_prior

    return constrain, np.asarray(start)


def _laplace(potential: Callable[[np.ndarray], float], start: np.ndarray) -> tuple[Any, Any]:
    """The mode and the inverse Hessian there, by finite differences."""
    box = [(-8, 8)] * len(start)
    mode = optimize.minimize(potential, start, bounds=box, options={"eps": 1e-6}).x
    step = 0.01
    hessian = np.empty((len(mode), len(mode)))
    moves = step * np.eye(len(mode))
    for i, j in zip(*np.triu_indices(len(mode)), strict=True):
        along = potential(mode + moves[i] + moves[j]) + potential(mode - moves[i] - moves[j])
        across = potential(mode + moves[i] - moves[j]) + potential(mode - moves[i] + moves[j])
        hessian[i, j] = (along - across) / (4 * step**2)
        hessian[j, i] = hessian[i, j]
    return mode, np.linalg.inv(hessian)


def _propose(mean: np.ndarray, covariance: np.ndarray, count: int) -> tuple[Any, Any]:
    """Sobol' points through Student's t, and their log densities up to a constant."""
    student = stats.t(_DEGREES_OF_FREEDOM)
    white = student.ppf(stats.qmc.Sobol(len(mean), seed=count).random(count))
    return mean + white @ np.linalg.cholesky(covariance).T, student.logpdf(white).sum(1)


def marginal_summary(marginal: Marginal) -> Summary:
    """Of the hyperparameters and β, with the ESS of the importance weights. Call it in float64."""
    constrain, start = _constrainer(marginal.priors)

    def evaluate(point: np.ndarray) -> _Conditional:
        return _conditional(marginal, *jax.device_get(constrain(point)))

    mean, covariance = _laplace(lambda point: -evaluate(point).log_density, start)
    # Two short rounds fit the proposal to the posterior's moments.
    for count in (marginal.points // 16, marginal.points // 8, marginal.points):
        points, log_proposal = _propose(mean, covariance, count)
        logs, means, covariances = map(np.array, zip(*map(evaluate, points), strict=True))
        weights = special.softmax(logs - log_proposal)
        mean = weights @ points
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights))

    rng = np.random.default_rng(0)
    chosen = rng.choice(len(points), _RESAMPLED, p=weights)
    values = jax.device_get(jax.vmap(constrain)(points)[0])
    draws = {site: x[chosen] for site, x in values.items()}
    noise = rng.normal(size=(_RESAMPLED, means.shape[1], 1))
    draws[marginal.site] = means[chosen] + (np.linalg.cholesky(covariances)[chosen] @ noise)[..., 0]
    summary = summarise(draws)
    for rows in summary.values():
        rows[4] = 1 / (weights @ weights)
    return summary
