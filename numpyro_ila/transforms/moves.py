"""The one compiled program that moves a chain, for the pilot and for ``sample``.

It holds a trajectory with its Metropolis test, or else a θ-step, and nothing more. Random numbers,
tuning and bookkeeping stay in NumPy, since each operation of a program takes some 20 ms to compile.
A move of length zero evaluates the target, so a search needs no other copy of a map's gradient.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_ila.geometry.interface import Preconditioner
from numpyro_ila.jax_tools.arrays import AnyArray, namespace
from numpyro_ila.jax_tools.evaluator import CALL_COST, CHAINED, NUMBER_COST, Evaluator
from numpyro_ila.options import Options
from numpyro_ila.step.draw import theta_move
from numpyro_ila.step.frame import Edge, Frame, Iterate, Move
from numpyro_ila.step.trajectory import DIVERGENT, exact_move
from numpyro_ila.target import Point
from numpyro_ila.transforms import Transforms
from numpyro_ila.transforms.mapped import Mapped, ModelFunctions

_NUM_REQUESTED, _NUM_RETURNED = 7, 9


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unadjusted:
    """Asks for θ-steps, solved as these options say."""

    options: Options


class MoveSetting(NamedTuple):
    """What stays the same from one move to the next."""

    transforms: Transforms
    preconditioner: Preconditioner
    curvature: AnyArray
    theta: AnyArray = 0.5
    #: None for exact trajectories.
    unadjusted: Unadjusted | None = None

    def padded(self, template: "MoveSetting") -> "MoveSetting":
        """Return the same setting with all the stages of ``template``."""
        return self._replace(transforms=self.transforms.padded(template.transforms))

    def vector_sizes(self) -> tuple[int, int]:
        """Return the lengths of the vectors of a request and of a result."""
        dim = self.curvature.size
        in_model = dim + 1 if self.transforms.without_learnt.is_empty else 3 * dim + 2
        return _NUM_REQUESTED + 3 * dim, _NUM_RETURNED + 5 * dim + in_model


class Request(NamedTuple):
    """Some moves to make, one after another. Each field may have a leading axis of moves."""

    noise: AnyArray
    step_size: AnyArray
    num_steps: AnyArray = 1
    #: The uniform number of the Metropolis test. Below zero, any proposal is accepted.
    uniform: AnyArray = -1
    retries: AnyArray = 0
    max_span: AnyArray = DIVERGENT
    #: Where each move sets out from. None goes on from where the last one ended.
    start: Point | None = None

    @classmethod
    def evaluating(cls, x: np.ndarray) -> "Request":
        return cls(noise=0 * x, step_size=0, start=Point(x=x, energy=0, grad=0))

    def packed(self) -> np.ndarray:
        start = self.start or Point(x=0, energy=0, grad=0)
        scalars = [self.start is not None, start.energy, *self[1:-1]]
        *batch, dim = self.noise.shape
        found = np.empty((*batch, _NUM_REQUESTED + 3 * dim))
        for k, scalar in enumerate(scalars):
            found[..., k] = scalar
        for k, vector in enumerate([self.noise, start.x, start.grad]):
            found[..., _NUM_REQUESTED + k * dim :][..., :dim] = vector
        return found


def _packed(move: Move, is_exact: bool) -> Array:
    end, edge = move.end, move.edge
    scalars = [
        *(end.point.energy, move.num_grads, move.diverging, move.energy_error, move.accept_prob),
        *(move.hamiltonian, move.step_rejection, edge.is_met, edge.is_nan),
    ]
    vectors = end.point.x, end.point.grad, end.pulled, end.delta, edge.x if is_exact else move.carry
    return jnp.concatenate([jnp.array(scalars, end.delta.dtype), *vectors, end.point.original])


def unpacked(result: AnyArray, dim: int) -> Move:
    """Read the results of the program. A point's ``original`` is as in ``Mapped.packed``."""
    scalars = [result[..., k] for k in range(_NUM_RETURNED)]
    energy, num_grads, diverging, error, accept_prob, hamiltonian, rejection, is_met, is_nan = (
        scalars
    )
    ends = _NUM_RETURNED + dim * np.arange(6)
    _, x, grad, pulled, delta, extra, original = namespace(result).split(result, ends, axis=-1)
    return Move(
        end=Iterate(delta=delta, point=Point(x, energy, grad, original), pulled=pulled),
        diverging=diverging > 0,
        num_grads=num_grads,
        residual=0 * energy,
        energy_error=error,
        accept_prob=accept_prob,
        hamiltonian=hamiltonian,
        step_rejection=rejection,
        carry=extra,
        edge=Edge(is_met=is_met > 0, is_nan=is_nan > 0, x=extra),
    )


class _UnlessIdle(NamedTuple):
    """A preconditioner that does no work in a move of length zero."""

    preconditioner: Preconditioner
    is_idle: Array

    def push(self, u: Array) -> Array:
        return jax.lax.cond(self.is_idle, lambda u: u, self.preconditioner.push, u)

    def pull(self, grad: Array) -> Array:
        return jax.lax.cond(self.is_idle, lambda grad: grad, self.preconditioner.pull, grad)


def move(model: ModelFunctions, setting: MoveSetting, last: Array, request: Array) -> Array:
    """Make one move. ``request`` is a packed :class:`Request`, and ``last`` the result before."""
    dim = setting.curvature.size
    is_fresh, energy, step_size, num_steps, uniform, retries, max_span = request[:_NUM_REQUESTED]
    noise, x, grad = jnp.split(request[_NUM_REQUESTED:], 3)
    before = unpacked(last, dim)
    point = before.end.point
    start = point._replace(
        x=jnp.where(is_fresh > 0, x, point.x),
        energy=jnp.where(is_fresh > 0, energy, point.energy),
        grad=jnp.where(is_fresh > 0, grad, point.grad),
    )
    target, is_idle = Mapped(model, setting.transforms).packed, step_size == 0
    if setting.unadjusted is not None:
        frame = Frame.at(target, setting.preconditioner, setting.curvature, start)
        options = setting.unadjusted.options
        return _packed(theta_move(options, frame, step_size, noise, before.carry, is_idle), False)
    preconditioner: Any = _UnlessIdle(setting.preconditioner, is_idle)
    frame = Frame.at(target, preconditioner, setting.curvature, start)
    num_steps, retries = num_steps.astype(jnp.int32), retries.astype(jnp.int32)
    made = exact_move(frame, step_size, setting.theta, num_steps, noise, uniform, retries, max_span)
    return _packed(made, True)


class Mover:
    """Runs the program from NumPy, and counts its gradients at this ``cost`` each."""

    def __init__(self, evaluator: Evaluator, setting: MoveSetting, cost: float) -> None:
        self._query, self._cost = evaluator.query(CHAINED, setting), cost
        self._dim = setting.curvature.size

    def results(self, request: Request, last: np.ndarray | None = None) -> np.ndarray:
        """Make the moves, and return their packed results. ``last`` is the one before them."""
        return self._query(request.packed(), last)

    def __call__(self, request: Request) -> Move:
        """Make moves that each have a start, and charge them to set-up."""
        moves = unpacked(self.results(request), self._dim)
        num_grads = int(np.sum(moves.num_grads))
        cost = CALL_COST + num_grads * self._cost + NUMBER_COST * request.noise.size
        self._query.meter.add(num_grads, cost)
        return moves
