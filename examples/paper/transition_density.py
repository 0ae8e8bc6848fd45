"""Figure 1: where one large step lands on a two-dimensional logistic regression."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from matplotlib.figure import Figure
from scipy.special import expit
from tqdm import tqdm

from examples.paper.study import parser, save
from numpyro_ila import ILA
from numpyro_ila.theory import transition_log_density

STEP_SIZE = 2.0
THETAS = (0.0, 0.5, 1.0)
STARTS = ((0.6, 0.9), (-0.6, 1.9), (2.2, -0.6))


def main() -> None:
    args = parser(__doc__, "transition_density.png").parse_args()
    numpyro.enable_x64()
    rng = np.random.default_rng(1)
    X = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 20) * 1.5
    y = rng.binomial(1, expit(X @ [1.0, 0.5]))

    def potential(beta: Array) -> Array:
        return jnp.sum(jnp.logaddexp(0, X @ beta) - y * (X @ beta)) + beta @ beta / 2

    axis = np.linspace(-3.5, 5, 60 if args.quick else 300)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)

    def levels(log_density: Array) -> np.ndarray:
        return np.exp(log_density - log_density.max()).reshape(len(axis), -1)

    target = levels(-jax.vmap(potential)(jnp.asarray(points)))
    figure = Figure(figsize=(9, 9), layout="constrained")
    grid = figure.subplots(len(STARTS), len(THETAS), sharex=True, sharey=True)
    for column, theta in zip(grid.T, tqdm(THETAS, desc="θ"), strict=True):
        kernel = ILA(
            potential_fn=potential,
            theta=theta,
            step_size=STEP_SIZE,
            preconditioner=None,
            adapt_step_size=False,
            tol=1e-9,
        )
        density = partial(transition_log_density, potential, step_size=STEP_SIZE, theta=theta)
        step = jax.jit(
            jax.vmap(lambda key, x, k=kernel: k.sample(k.init(key, 0, x), (), {}).z, (0, None))
        )
        for ax, start in zip(column, np.array(STARTS), strict=True):
            ax.contourf(axis, axis, target, np.linspace(0.03, 1, 8), cmap="Greys", alpha=0.5)
            heights = levels(jax.vmap(density, (0, None))(points, start))
            ax.contour(axis, axis, heights, [0.05, 0.3, 0.6, 0.9], colors="tab:blue")
            ax.plot(*step(jax.random.split(jax.random.key(0), 100), start).T, ".", ms=2, color="C1")
            ax.plot(*start, "x", color="tab:red", mew=2)
            ax.set(xlim=axis[[0, -1]], ylim=axis[[0, -1]], aspect=1)
        column[0].set_title(f"θ = {theta:g}")
    figure.suptitle(
        f"h = {STEP_SIZE:g}. Posterior (grey), start (red), transition density (blue), "
        "100 steps of the kernel (orange)"
    )
    save(figure, args.output)


if __name__ == "__main__":
    main()
