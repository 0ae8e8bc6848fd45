"""Recentre any hierarchy from its potential alone.

Given a few log scales a, the other coordinates are nearly Gaussian, and their precision H and
their slope g at a point y₀ are sums of exponentials:

    H(a) = Σₜ exp(rₜ · (a - a₀)) Hₜ        y = y₀ - H(a)⁻¹ g(a) + H(a)^(-½) x

Differences of the Hessian along each scale give the terms. That takes out the funnel of a prior
and that of a likelihood alike, and the mode in (a, x) is near the marginal mode of a.
"""

from typing import Any, NamedTuple

import numpy as np

from numpyro_ila.geometry import curvature
from numpyro_ila.geometry.interface import Density
from numpyro_ila.jax_tools.arrays import AnyArray, add_at, namespace, put
from numpyro_ila.transforms.banded import Factor, Shape, cheapest_shape
from numpyro_ila.transforms.interface import pad

#: How far each scale is moved to either side to read its term.
SHIFT = 0.5
#: Log weights stop here, where float32 still holds their squares.
_MAX_LOG_WEIGHT = 36
#: A change is an exponential if that explains all but this share of it.
_MISFIT = 0.2
#: A term whose diagonal must be raised by more than this share is no precision.
_INDEFINITE = 0.1
#: A factorisation may cost this many gradients of the model. A basis is for up to this dimension.
_AFFORDABLE, MAX_BASIS_DIM = 30, 1000


class Form(NamedTuple):
    """How H(a) is factorised."""

    shape: Shape
    #: If not by Cholesky's method, then in one basis that nearly makes all its terms diagonal.
    #: That takes two dense products, and is exact for up to two terms.
    in_basis: bool

    @property
    def price(self) -> float:
        return 1000 + self.shape.order.size**2 / 2 if self.in_basis else self.shape.price


def choose_form(pattern: Any, dim: int, price: float) -> Form | None:
    """Cholesky's if it is affordable beside a gradient of that ``price``, since it is exact for
    any number of terms. ``pattern`` is the Hessian's, or None if that is not known."""
    shape = Shape.dense(dim) if pattern is None else cheapest_shape(pattern)
    if shape and shape.price < _AFFORDABLE * price + 1000 * min(dim, 200) + 2e4:
        return Form(shape, False)
    return Form(Shape.dense(dim), True) if dim <= MAX_BASIS_DIM else None


class Conditional(NamedTuple):
    scales: AnyArray
    #: a₀, and y₀ with zeros at the scales.
    origin: AnyArray
    centre: AnyArray
    #: A row for each term. The first is the constant one.
    rates: AnyArray
    #: Each term's precision and slope, in the order and units of the factorisation. The scales
    #: have rows of the identity.
    band: AnyArray
    border: AnyArray
    slopes: AnyArray
    #: The order and its inverse, and each coordinate's unit. Or else a basis and its inverse.
    order: AnyArray
    units: AnyArray
    basis: AnyArray

    @classmethod
    def identity(cls, form: Form, count: int) -> "Conditional":
        """With room for ``count`` scales."""
        dim = form.shape.order.size
        shape = Shape(np.arange(dim), 0, 0) if form.in_basis else form.shape
        band = np.zeros((count + 1, shape.num_band, shape.width + 1))
        border = np.zeros((count + 1, shape.num_border, dim))
        basis = np.zeros((2, dim, dim)) if form.in_basis else None
        rates, slopes = np.zeros((count + 1, count)), np.zeros((count + 1, dim))
        order, ones = np.stack([shape.order, np.argsort(shape.order)]), np.ones(dim)
        terms = rates, band, border, slopes
        return cls(np.zeros(count, int), np.zeros(count), ones, *terms, order, ones, basis).blank()

    def blank(self) -> "Conditional":
        band, border, dim = 0 * self.band, 0 * self.border, self.centre.size
        band[0, :, 0], border[0] = 1, np.eye(border.shape[1], dim, band.shape[1])
        basis = None if self.basis is None else np.stack([np.eye(dim)] * 2)
        zeros = {name: 0 * getattr(self, name) for name in ("centre", "rates", "slopes")}
        return self._replace(**zeros, band=band, border=border, units=np.ones(dim), basis=basis)

    def padded(self, like: "Conditional") -> "Conditional":
        names = ("scales", "origin", "rates", "band", "border", "slopes")
        return self._replace(**{k: pad(getattr(self, k), getattr(like, k)) for k in names})

    def _factor(self, offsets: AnyArray) -> tuple[Factor, AnyArray]:
        """L(a), and L(a)⁻¹ g(a)."""
        xp = namespace(offsets)
        weights = xp.exp(xp.clip(offsets @ self.rates.T, -_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT))
        return Factor.of(
            *(xp.tensordot(weights, t, 1) for t in (self.band, self.border, self.slopes))
        )

    def _offsets(self, point: AnyArray) -> AnyArray:
        """``point`` may be x or y. The scales are the same in both."""
        return point[..., self.scales] - self.origin

    def _ordered(self, x: AnyArray) -> AnyArray:
        return x if self.basis is not None else x[..., self.order[0]]

    def _unordered(self, v: AnyArray) -> AnyArray:
        return v if self.basis is not None else v[..., self.order[1]]

    def place(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        factor, shift = self._factor(self._offsets(x))
        v = self._unordered(factor.solve_transposed(self._ordered(x) - shift))
        v = v if self.basis is None else v @ self.basis[0].T
        log_units = namespace(x).log(self.units).sum()
        return self.centre + self.units * v, log_units - factor.log_det()

    def locate(self, y: AnyArray) -> AnyArray:
        factor, shift = self._factor(self._offsets(y))
        v = (y - self.centre) / self.units
        v = v if self.basis is None else v @ self.basis[1].T
        return self._unordered(factor.times_transposed(self._ordered(v)) + shift)

    def pull_back(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """The derivative in the few scales is a difference, so NumPy needs no adjoint."""
        nudges = 1e-6 * np.eye(self.scales.size + 1, self.scales.size, -1)
        factor, shift = self._factor(self._offsets(x)[..., None, :] + nudges)
        grad = grad * self.units
        grad = self._ordered(grad if self.basis is None else grad @ self.basis[0])
        v = factor.solve_transposed(self._ordered(x)[..., None, :] - shift)
        logs = factor.log_det()
        changes = np.vecdot(v - v[..., :1, :], grad[..., None, :]) + (logs - logs[..., :1])
        grad = self._unordered(Factor._make(part[..., 0, :, :] for part in factor).solve(grad))
        add_at(grad, self.scales, changes[..., 1:] / 1e-6)
        return grad

    @property
    def form(self) -> Form:
        if self.basis is not None:
            return Form(Shape.dense(self.centre.size), True)
        return Form(Shape(self.order[0], self.band.shape[-1] - 1, self.border.shape[1]), False)

    @property
    def price(self) -> float:
        return self.form.price + (self.band.size + self.border.size) / 2


def _lift(shape: Shape, term: np.ndarray, diagonal: np.ndarray, least: float) -> float:
    """The least multiple of ``diagonal``, within a factor of 4, that makes a term positive."""
    for lift in least * 4.0 ** np.arange(24):
        matrix = shape.unpack(term + lift / 2 * diagonal)
        if np.isfinite(Factor.of(*matrix, np.zeros(shape.order.size))[0].log_det()):
            return lift
    return np.inf


def _exponential(
    above: np.ndarray, below: np.ndarray, size: int
) -> tuple[float, np.ndarray] | None:
    """The rate and the term that explain the changes to either side. The Hessian's ``size``
    entries come first, and they decide."""
    up, down = np.linalg.norm(above[:size]), np.linalg.norm(below[:size])
    rate = np.log(up / down) / SHIFT
    misfit = np.linalg.norm(above[:size] / up - below[:size] / down)
    if not (abs(rate) > 0.25 and misfit < _MISFIT):
        return None
    # The rates of sds, variances and precisions are known better than rounding lets them be read.
    rate = np.round(rate) if abs(rate - np.round(rate)) < 0.02 else rate
    return rate, (above + below) / (2 * np.sinh(rate * SHIFT))


def _distinct(found: dict[int, tuple[float, np.ndarray]], count: int, size: int) -> dict[int, Any]:
    """The rates of each term that is kept. A scale that multiplies the terms of others, as a
    horseshoe's global one does, adds to their rates."""
    rates: dict[int, np.ndarray] = {}
    for k, (rate, term) in sorted(found.items(), key=lambda item: np.count_nonzero(item[1][1])):
        known = np.array([found[other][1][:size] for other in rates]).reshape(-1, size).T
        shares = np.linalg.lstsq(known, term[:size])[0]
        if np.linalg.norm(known @ shares - term[:size]) < 1e-3 * np.linalg.norm(term[:size]):
            for row, share in zip(rates.values(), shares.round(2), strict=True):
                row[k] = rate * share
        else:
            rates[k] = rate * (np.arange(count) == k)
    return rates


def _in_basis(conditional: Conditional) -> Conditional:
    """Whiten H(a₀), and rotate so that a mixture of its terms is diagonal."""
    dim, matrices = conditional.centre.size, conditional.border
    free = np.ix_(*[np.setdiff1d(np.arange(dim), conditional.scales)] * 2)
    root = np.linalg.cholesky(matrices.sum(0)[free])
    whitener = np.linalg.inv(root)
    mixture = np.tensordot(np.sqrt(np.arange(len(matrices))), matrices, 1)[free]
    rotation = np.linalg.eigh(whitener @ mixture @ whitener.T)[1]
    basis = np.stack([np.eye(dim)] * 2)
    # The basis gets a determinant of 1, so that it adds nothing to the log Jacobian.
    level = np.exp(np.mean(np.log(np.diagonal(root))))
    basis[0][free], basis[1][free] = level * whitener.T @ rotation, rotation.T @ root.T / level
    band = np.sum(basis[0] * (matrices @ basis[0]), axis=1)[:, :, None].clip(0)
    slopes = conditional.slopes @ basis[0]
    return conditional._replace(band=band, border=matrices[:, :0], slopes=slopes, basis=basis)


def mismatch(exact: Conditional, other: Conditional, x: np.ndarray, reach: np.ndarray) -> float:
    """The most that the log Jacobians differ, as each scale moves by its ``reach``. By Hadamard's
    inequality, a basis has none only where it makes H(a) diagonal."""
    moves = reach[:, None] * (np.arange(x.size) == exact.scales[:, None])
    xs = x + np.vstack([moves, -moves])
    return float(np.abs(exact.place(xs)[1] - other.place(xs)[1]).max())


def fit_conditional(
    target: Density, y: np.ndarray, scales: np.ndarray, sds: np.ndarray, form: Form
) -> Conditional | None:
    """Read the terms at y. ``sds`` are rough conditional ones, and set the differences' widths."""
    shape, free = form.shape, ~np.isin(np.arange(y.size), scales)
    (rows, columns), colours, eps = shape.entries, shape.colours, np.finfo(target.dtype).eps
    size, on_diagonal, inside = rows.size, rows == columns, free[rows] & free[columns]

    def derivatives(point: np.ndarray) -> np.ndarray:
        found = curvature.entries(
            target, point, free * sds / 2, colours, rows, columns, target.dtype
        )
        return np.append(np.where(inside, found, 0), free * target(point).grad)

    def diagonal(values: np.ndarray) -> np.ndarray:
        return np.abs(put(np.zeros(y.size), rows[on_diagonal], values[:size][on_diagonal]))

    y = y.astype(target.dtype).astype(float)
    middle = derivatives(y)
    units = np.where(free, np.maximum(diagonal(middle), 1e-4 / sds**2) ** -0.5, 1)
    weights, least = np.append(units[rows] * units[columns], units), max(16 * eps, 1e-11)
    found, lifts = {}, {}
    for k, shift in enumerate(SHIFT * (np.arange(y.size) == scales[:, None])):
        above, below = derivatives(y + shift) - middle, middle - derivatives(y - shift)
        # Rounding must not pass for a term, which a neck would multiply by millions.
        own = diagonal((above + below) * weights) > max(300 * eps, 1e-7)
        kept = weights * np.append(own[rows] & own[columns], own)
        if own.any() and (read := _exponential(above * kept, below * kept, size)):
            spread = on_diagonal * diagonal(read[1])[rows]
            lift = _lift(shape, read[1][:size] + on_diagonal * ~own[rows], spread, least)
            if lift < _INDEFINITE:
                found[k], lifts[k] = read, np.append(lift * spread, 0 * y)

    rates = _distinct(found, scales.size, size)
    rest = middle * weights - sum(found[k][1] for k in rates)
    rest[:size] += on_diagonal & ~inside
    lift = _lift(shape, rest[:size], 1.0 * (on_diagonal & inside), least)
    if not (rates and np.all(np.isfinite(rest)) and np.isfinite(lift)):
        return None
    # With the lifts every term is positive, so H(a) is for any a.
    rest[:size] += lift * (on_diagonal & inside)
    terms = np.array([rest, *(found[k][1] + lifts[k] for k in rates)])
    fitted = Conditional(
        scales, y[scales], free * y, np.array([0.0 * scales, *rates.values()]),
        *shape.unpack(terms[:, :size]), terms[:, size:][:, shape.order],
        np.stack([shape.order, np.argsort(shape.order)]), units, None,
    )  # fmt: skip
    return _in_basis(fitted) if form.in_basis else fitted
