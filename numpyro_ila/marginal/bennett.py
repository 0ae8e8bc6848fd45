"""Bennett's acceptance ratio: a normalising constant from weighted paths in both directions.

With paths of no steps, it is the optimal bridge sampling of Meng and Wong.
"""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp


class Ratio(NamedTuple):
    log_ratio: float
    standard_error: float
    #: About how many paths of the worse direction carry the estimate.
    overlap: float


def bennett(forward: np.ndarray, backward: np.ndarray) -> Ratio:
    """Estimate the log ratio of two normalising constants.

    :param forward: the log weights of independent paths from the first distribution. exp of each
        is unbiased for the ratio.
    :param backward: those of as many paths from the second. exp of minus each is unbiased for the
        reciprocal. They start at successive draws of a Markov chain, with a row for each chain.
    """
    finite = np.concatenate([x[np.isfinite(x)] for x in (forward, backward)])
    if not (np.isfinite(forward).any() and np.isfinite(backward).any()):
        return Ratio(log_ratio=np.nan, standard_error=np.inf, overlap=0.0)

    def imbalance(log_ratio: float) -> float:
        return logsumexp(log_expit(forward - log_ratio)) - logsumexp(
            log_expit(log_ratio - backward)
        )

    log_ratio = brentq(imbalance, finite.min() - 50, finite.max() + 50, xtol=1e-9)
    logs = log_expit(forward - log_ratio), log_expit(log_ratio - backward)
    there, back = (np.exp(x - logsumexp(x)) * x.size for x in logs)
    with np.errstate(invalid="ignore", divide="ignore"):
        ess = np.nan_to_num(effective_sample_size(back), nan=back.size)
    num_effective = back.size if ess <= 0 else min(ess, back.size)
    variance = there.var() / there.size + back.var() / num_effective
    # However equal the weights are, n draws may well miss a tail that holds 1 / n of the mass.
    variance += num_effective**-2.0
    return Ratio(
        log_ratio=log_ratio,
        standard_error=float(np.sqrt(variance)),
        overlap=float(min(there.size / np.mean(there**2), num_effective / np.mean(back**2))),
    )
