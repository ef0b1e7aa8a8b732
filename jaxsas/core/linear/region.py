"""The points of a box that meet linear constraints, and how other points are moved there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import materialize

ROUNDINGS = 2  # a row is met within this many machine epsilons of the size of its terms
HELD_STEPS, HELD_WEIGHT = 6, 1e-9  # for so long, a variable on a bound is this reluctant to move
NEGLIGIBLE = 100 * HELD_WEIGHT  # a move or a freedom below this comes from held variables alone
LONGEST_HELD_STEP = 2  # a longer one is a sign that the other variables cannot meet the rows


class Summed(NamedTuple):
    """Points, each row's value [point, row], and the error that rounding may have left in it."""

    X: Array
    sums: Array
    error: Array


class _Descent(NamedTuple):
    points: Summed
    targets: Array
    way: Array
    residual: Array
    slope: Array
    number: Array


class Region(NamedTuple):
    """low <= X @ matrix.T <= high, within bounds that the rows may have narrowed.

    Unless stated, the arrays are [1, row] or [1, variable].
    """

    matrix: Array  # [row, variable]
    decoupling: Array  # [row, row], the inverse of the rows' correlations
    low: Array
    high: Array
    lower: Array
    upper: Array
    centre: Array  # deep inside, though not rounded to whole values
    anchor: Array  # a valid point
    unit: Array | None = None  # the step of each discrete variable in the rows, and otherwise 0

    @property
    def used(self) -> Array:
        """Which variables the rows hold."""
        return (self.matrix != 0).any(axis=0)[None]

    @property
    def most_steps(self) -> int:
        return 200 + 4 * len(self.matrix)

    def summed(self, X: Array) -> Summed:
        eps, size = jnp.finfo(X.dtype).eps, times(jnp.abs(X), jnp.abs(self.matrix.T))
        return Summed(X, times(X, self.matrix.T), ROUNDINGS * eps * (size + eps))

    def excess(self, points: Summed) -> Array:
        return jnp.abs(points.sums - jnp.clip(points.sums, self.low, self.high))

    def outside(self, points: Summed) -> Array:
        """Whether each point breaks a row, as [point, 1]."""
        return (self.excess(points) > points.error).any(axis=1, keepdims=True)

    def projected(self, points: Summed, width: Array) -> Summed:
        """Conjugate gradients on the rows' residuals (Craig's method), clipped to the bounds.

        Moves are measured in shares of `width`. Each row has a target between its limits, which
        moves like a variable. At first, variables on a bound stay there if the others can meet the
        rows, since the best points under linear constraints often have most variables on bounds.
        """
        A = self.matrix * width
        squares = (A * A).T
        give = jnp.where(self.low < self.high, squares.sum(axis=0)[None], 0)

        def step(descent: _Descent) -> _Descent:
            (X, sums, error), targets, way, residual_before, slope_before, number = descent
            held = number < HELD_STEPS
            reluctance = jnp.where(held, HELD_WEIGHT, 1).astype(X.dtype)
            weight = jnp.where((self.lower < X) & (self.upper > X), 1, reluctance)
            own = give * jnp.where((self.low < targets) & (targets < self.high), 1, reluctance)

            # Aiming at the target itself would chase rounding errors back and forth.
            residual = targets - sums - jnp.clip(targets - sums, -error / 2, error / 2)
            residual = jnp.where(materialize(self.outside(descent.points)), residual, 0)
            scaled = self._preconditioned(residual, times(weight, squares) + own)
            slope = _dot(scaled, residual)
            momentum = ratio(slope - _dot(scaled, residual_before), slope_before)
            way = scaled + jnp.where(number <= HELD_STEPS, 0, jnp.maximum(momentum, 0)) * way

            pull = times(way, A)
            move = weight * unblocked(pull, X, self.lower, self.upper)
            move = materialize(jnp.where(jnp.abs(move) < NEGLIGIBLE * (1 - weight), 0, move))
            shift = own * unblocked(-way, targets, self.low, self.high)
            length = ratio(_dot(way, residual), _long_dot(move, pull) - _dot(shift, way))
            length = materialize(jnp.where(held, jnp.minimum(length, LONGEST_HELD_STEP), length))

            X = materialize(jnp.clip(X + length * move * width, self.lower, self.upper))
            targets = jnp.clip(targets + length * shift, self.low, self.high)
            return _Descent(self.summed(X), targets, way, residual, slope, number + 1)

        def unfinished(descent: _Descent) -> Array:
            return self.outside(descent.points).any() & (descent.number < self.most_steps)

        targets, zeros = jnp.clip(points.sums, self.low, self.high), jnp.zeros_like(points.sums)
        first = _Descent(points, targets, zeros, zeros, zeros[:, :1], jnp.int32(0))
        return lax.while_loop(unfinished, step, first).points

    def retreated(self, points: Summed) -> Array:
        """The last resort: a point that is still outside goes towards the anchor until it is in."""
        (X, sums, error), excess = points, self.excess(points)
        whole_way = jnp.abs(sums - times(self.anchor, self.matrix.T))
        share = jnp.where(excess > 2 * error, excess / whole_way, 0).max(axis=1, keepdims=True)
        share = jnp.minimum(share if self.unit is None else jnp.ceil(share), 1)
        nearer = jnp.clip(self.anchor + (1 - share) * (X - self.anchor), self.lower, self.upper)
        return jnp.where((share > 0) & self.used, nearer, X)

    def _preconditioned(self, residual: Array, freedom: Array) -> Array:
        """The multipliers that would remove the residuals if the bounds hindered all rows alike."""
        stuck = freedom < NEGLIGIBLE
        scale = jnp.where(stuck, 0, lax.rsqrt(freedom))
        shared = scale * times(scale * residual, self.decoupling)
        return jnp.where(stuck, ratio(residual, freedom), shared)


def times(X: Array, matrix: Array) -> Array:
    return jnp.matmul(X, matrix, precision="highest")


def ratio(above: Array, below: Array) -> Array:
    return jnp.where(below > 0, above / below, 0)


def unblocked(way: Array, X: Array, lower: Array, upper: Array) -> Array:
    """The way, except where it leads through a bound that the point is on."""
    return jnp.where(jnp.where(way > 0, upper > X, lower < X), way, 0)


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=1, keepdims=True)


def _long_dot(first: Array, second: Array) -> Array:
    # On a CPU, XLA sums long rows several times faster as a product with ones.
    return times(materialize(first * second), jnp.ones((first.shape[1], 1), first.dtype))
