"""Figure 2: MMTV and MMD against the step size, on Gaussians with d = 1,000."""

import numpy as np
import numpyro
from matplotlib.figure import Figure
from scipy.stats import random_correlation

from examples.paper.study import Problem, add_legend, describe, draw_study, parser, run_study, save
from numpyro_ila.theory import log_linear_spectrum


def gaussian(kappa: float, dim: int, num_draws: int) -> Problem:
    rng = np.random.default_rng(0)
    variances = np.array(log_linear_spectrum(1, kappa, dim))
    # A correlation matrix has trace d.
    variances *= dim / variances.sum()
    cov = np.eye(dim) if kappa == 1 else random_correlation.rvs(variances, rng, tol=1e-8)
    precision = np.linalg.inv(cov)
    precision = (precision + precision.T) / 2
    return Problem(
        title=f"κ = {kappa:g}",
        potential=lambda x: x @ (x @ precision) / 2,
        start=np.zeros(dim),
        reference=rng.standard_normal((num_draws, dim)) @ np.linalg.cholesky(cov).T,
        spectrum=1 / variances,
        num_draws=num_draws,
        reach=100,
        tol=None,
        # At d = 1,000 the paper's rule gives a typical pair a kernel value of exp(-45).
        bandwidth="squared_distance",
    )


def main() -> None:
    args = parser(__doc__, "gaussians.png").parse_args()
    numpyro.enable_x64()
    dim, num_draws, per_decade = (20, 300, 0.5) if args.quick else (1000, 5000, 3)
    figure = Figure(figsize=(10, 10), layout="constrained")
    for row, kappa in zip(figure.subplots(3, 2), (1, 100, 1e8), strict=True):
        problem = gaussian(kappa, dim, num_draws)
        study = run_study(problem, per_decade)
        draw_study(problem, study, list(row))
        print(describe(problem, study), flush=True)
    add_legend(figure)
    save(figure, args.output)


if __name__ == "__main__":
    main()
