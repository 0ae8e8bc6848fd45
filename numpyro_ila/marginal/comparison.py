"""Bayes factors and posterior model probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import softmax

from numpyro_ila.marginal import MarginalLikelihood, log_marginal_likelihood


def _prior_probabilities(names: list[str], prior: Mapping[str, float] | None) -> np.ndarray:
    if prior is None:
        return np.ones(len(names))
    if set(prior) != set(names) or not all(0 < prior[name] < np.inf for name in names):
        raise ValueError(f"prior needs a positive number for each of {names}, but is {prior!r}.")
    return np.array([prior[name] for name in names], float)


def bayes_factors(models: Mapping[str, Any], prior: Mapping[str, float] | None = None) -> Any:
    """Compare models of the same data by their marginal likelihoods.

    :param models: by name, what :func:`~numpyro_ila.log_marginal_likelihood` takes or returns.
    :param prior: by name, the models' prior probabilities, up to a factor. None makes them equal.
    :return: a ``pandas.DataFrame`` with a row for each model, the most probable first. It has the
        columns ``log_marginal_likelihood``, ``log_bayes_factor`` against the first row and
        ``probability``, each followed by its standard error, and then ``bayes_factor`` and
        ``problems``.
    """
    import pandas

    if not isinstance(models, Mapping) or len(models) < 2:
        raise ValueError("Give at least two models by name: bayes_factors({'a': ..., 'b': ...}).")
    names = list(models)
    log_prior = np.log(_prior_probabilities(names, prior))
    found = [
        x if isinstance(x, MarginalLikelihood) else log_marginal_likelihood(x)
        for x in models.values()
    ]
    logs, errors = np.array([(each.estimate, each.standard_error) for each in found]).T
    probabilities = softmax(logs + log_prior)
    best = int(probabilities.argmax())
    # By the delta method, with independent errors.
    jacobian = np.diag(probabilities) - np.outer(probabilities, probabilities)
    columns = {
        "log_marginal_likelihood": logs,
        "se": errors,
        "log_bayes_factor": logs - logs[best],
        "log_bayes_factor_se": np.hypot(errors, errors[best]) * (np.arange(len(names)) != best),
        "probability": probabilities,
        "probability_se": np.sqrt(jacobian**2 @ errors**2),
        "bayes_factor": np.exp(logs - logs[best]),
        "problems": [", ".join(problem.kind for problem in each.problems) for each in found],
    }
    return pandas.DataFrame(columns, index=names).iloc[np.argsort(-logs - log_prior, kind="stable")]
