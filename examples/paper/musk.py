"""Figure 3: MMTV and MMD against the step size, on the musk logistic regression.

The reference draws come from NUTS, where the paper used SMMALA.
"""

from pathlib import Path

import jax
import numpy as np
import numpyro
from jax import Array
from matplotlib.figure import Figure
from numpyro.infer.util import potential_energy
from scipy.optimize import minimize

from examples.benchmarks.models import logistic
from examples.benchmarks.posteriors import Posterior
from examples.benchmarks.reference import long_nuts_run
from examples.musk_data import DataError, load_musk
from examples.paper.study import Problem, add_legend, describe, draw_study, parser, run_study, save
from numpyro_ila.theory import glm_curvature_bounds, log_linear_spectrum


def main() -> None:
    options = parser(__doc__, "musk.png")
    options.add_argument("path", type=Path, help="clean1.data from UCI Musk (version 1)")
    args = options.parse_args()
    try:
        X, y = load_musk(args.path)
    except DataError as error:
        options.exit(1, f"{error}\n")
    numpyro.enable_x64()
    num_draws, num_reference, per_decade = (100, 200, 0.5) if args.quick else (10_000, 50_000, 2)
    print(f"Drawing {num_reference:,} reference draws with NUTS", flush=True)
    reference = long_nuts_run(Posterior(logistic, (X, y)), num_reference)["beta"]

    def potential(beta: Array) -> Array:
        return potential_energy(logistic, (X, y), {}, {"beta": beta})

    # The paper does not say where its chains start. The mode spares ULA a long transient.
    mode = minimize(jax.jit(jax.value_and_grad(potential)), reference[0], jac=True).x
    problem = Problem(
        title="musk",
        potential=potential,
        start=mode,
        reference=reference,
        spectrum=np.array(log_linear_spectrum(*glm_curvature_bounds(X, 1.0), X.shape[1])),
        num_draws=num_draws,
        reach=10,
        tol=1e-9,
        bandwidth="distance",
    )
    study = run_study(problem, per_decade, thinned=True)
    print(describe(problem, study))
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    draw_study(problem, study, list(figure.subplots(1, 2)))
    add_legend(figure)
    save(figure, args.output)


if __name__ == "__main__":
    main()
