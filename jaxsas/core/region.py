"""The points of a box that meet linear constraints: moving into that region, and sampling it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import indices, when
from jaxsas.core.draws import Draws, row_hashes

ROUNDINGS = 2  # a row is met within this many machine epsilons of the size of its terms
HELD_STEPS, HELD_WEIGHT = 6, 1e-9  # for so long, a variable on a bound is this reluctant to move
LONGEST_HELD_STEP = 2  # a longer one is a sign that the other variables cannot meet the rows
WALK_STEPS, FEWEST_WALKERS = 60, 32


class Region(NamedTuple):
    """low <= X @ matrix.T <= high, within bounds that the rows may have narrowed.

    The matrix is [row, variable], and the other arrays are [1, row] or [1, variable].
    """

    matrix: Array
    low: Array
    high: Array
    lower: Array
    upper: Array
    centre: Array  # deep inside, though not rounded to whole values
    anchor: Array  # a valid point
    unit: Array | None = None  # the step of each discrete variable in the rows, and otherwise 0

    def inside(self, X: Array) -> Array:
        """Points of the region near these, which lie in the box. One inside stays as it is."""
        given = lax.stop_gradient(X)
        outside = self._outside(given)

        def moved(X: Array) -> Array:
            Y = self._projected(X, self.upper - self.lower)
            if self.unit is not None:
                Y = self._whole(Y)
            return jnp.where(outside, self._retreated(Y), X)

        # A loop has no reverse derivative, so gradients pass as if nothing had moved.
        return when(outside.any(), moved, given) + (X - given)

    def spread(self, draws: Draws, X: Array) -> Array:
        """From points spread over the box to points spread over the region, not yet snapped.

        Moving them inside would crowd its faces. So those that were outside then make a
        hit-and-run walk, along differences between points, which keep every equality.
        """
        (count, n_var), used = X.shape, (self.matrix != 0).any(axis=0)[None]
        share = draws["depth"].uniform((count, 1), X.dtype) ** (1 / used.sum().astype(X.dtype))
        reach = jnp.where(used, self._projected(X, self.upper - self.lower) - self.centre, 0)
        start = jnp.where(used, self.centre + share * reach, X)
        free = jnp.concatenate([used, self.low < self.high], axis=1)
        least = jnp.concatenate([self.lower, self.low], axis=1)
        most = jnp.concatenate([self.upper, self.high], axis=1)
        walkers = jnp.concatenate([start, _times(start, self.matrix.T)], axis=1)
        pairs = draws["pairs"].distinct_pair((WALK_STEPS, count), count)

        def step(Z: Array, drawn: tuple[Array, Array, Array]) -> tuple[Array, None]:
            first, second, share = drawn
            way = jnp.where(free, walkers[first] - walkers[second], 0)
            ends = (least - Z) / way, (most - Z) / way
            back = jnp.where(way == 0, -jnp.inf, jnp.minimum(*ends)).max(axis=1, keepdims=True)
            ahead = jnp.where(way == 0, jnp.inf, jnp.maximum(*ends)).min(axis=1, keepdims=True)
            length = back + share * (ahead - back)
            return Z + jnp.where(jnp.isfinite(length) & (back < ahead), length, 0) * way, None

        shares = draws["length"].uniform((WALK_STEPS, count, 1), X.dtype)
        Y = lax.scan(step, walkers, (*pairs, shares))[0][:, :n_var]
        if self.unit is not None:
            Y = self._rounded(Y, draws["rounding"].uniform(X.shape, X.dtype))
        return jnp.where(self._outside(X), Y, X)

    def _sums(self, X: Array) -> tuple[Array, Array]:
        """Each row's value [point, row], and the error that rounding may have left in it."""
        eps, size = jnp.finfo(X.dtype).eps, jnp.abs(self.matrix.T)
        return _times(X, self.matrix.T), ROUNDINGS * eps * (_times(jnp.abs(X), size) + eps)

    def _broken(self, sums: Array, error: Array) -> Array:
        return (jnp.abs(sums - jnp.clip(sums, self.low, self.high)) > error).any(1, keepdims=True)

    def _outside(self, X: Array) -> Array:
        return self._broken(*self._sums(X))

    def _most_steps(self) -> int:
        return 200 + 4 * len(self.matrix)

    def _projected(self, X: Array, width: Array) -> Array:
        """Conjugate gradients on the rows' residuals (Craig's method), clipped to the bounds.

        Moves are measured in shares of `width`. Each row has a target between its limits, which
        moves like a variable. At first, variables on a bound stay there if the others can meet the
        rows, since the best points under linear constraints have most variables on bounds.
        """
        A = self.matrix * width
        squares = (A * A).T
        give = jnp.where(self.low < self.high, squares.sum(axis=0)[None], 0)

        def step(carry: _Projection) -> _Projection:
            X, targets, sums, error, way, residual_before, slope_before, number = carry
            held = number < HELD_STEPS
            reluctance = jnp.where(held, HELD_WEIGHT, 1).astype(X.dtype)
            between = (self.lower < X) & (self.upper > X)
            weight = jnp.where(between, 1, reluctance)
            own = give * jnp.where((self.low < targets) & (targets < self.high), 1, reluctance)
            residual = jnp.where(jnp.abs(targets - sums) > error / 2, targets - sums, 0)
            scaled = _ratio(residual, _times(weight, squares) + own)
            slope = _dot(scaled, residual)
            momentum = _ratio(slope - _dot(scaled, residual_before), slope_before)
            way = scaled + jnp.where(number <= HELD_STEPS, 0, jnp.maximum(momentum, 0)) * way
            pull = _times(way, A)
            move = weight * _unblocked(pull, X, self.lower, self.upper)
            shift = own * _unblocked(-way, targets, self.low, self.high)
            length = _ratio(_dot(way, residual), _dot(move, pull) - _dot(shift, way))
            length = jnp.where(held, jnp.minimum(length, LONGEST_HELD_STEP), length)
            length = jnp.where(self._broken(sums, error), length, 0)
            move *= length
            stays = held & ~between & (jnp.abs(move) < 100 * HELD_WEIGHT)
            X = jnp.clip(X + jnp.where(stays, 0, _finite(move * width)), self.lower, self.upper)
            targets = jnp.clip(targets + _finite(length * shift), self.low, self.high)
            return _Projection(X, targets, *self._sums(X), way, residual, slope, number + 1)

        def unfinished(carry: _Projection) -> Array:
            return self._broken(carry.sums, carry.error).any() & (carry.number < self._most_steps())

        X = jnp.clip(X, self.lower, self.upper)
        sums, error = self._sums(X)
        targets, zeros = jnp.clip(sums, self.low, self.high), jnp.zeros_like(sums)
        first = _Projection(X, targets, sums, error, zeros, zeros, zeros[:, :1], jnp.int32(0))
        return lax.while_loop(unfinished, step, first).X

    def _retreated(self, X: Array) -> Array:
        """A point that is still outside goes towards the anchor until it is inside."""
        used = (self.matrix != 0).any(axis=0)[None]
        (sums, error), (safe, _) = self._sums(X), self._sums(self.anchor)
        excess = jnp.abs(sums - jnp.clip(sums, self.low, self.high))
        share = jnp.where(excess > 2 * error, excess / jnp.abs(sums - safe), 0)
        share = jnp.minimum(share.max(axis=1, keepdims=True), 1)
        share = share if self.unit is None else jnp.ceil(share)
        nearer = jnp.clip(self.anchor + (1 - share) * (X - self.anchor), self.lower, self.upper)
        return jnp.where((share > 0) & used, nearer, X)

    def _rounded(self, X: Array, shares: Array) -> Array:
        """Discrete variables rounded up or down at random, so that sums stay right on average."""
        assert self.unit is not None
        steps = jnp.floor(_ratio(X - self.lower, self.unit) + shares)
        return jnp.where(self.unit > 0, jnp.minimum(self.lower + steps * self.unit, self.upper), X)

    def _whole(self, X: Array) -> Array:
        """Round, step one discrete variable at a time, and let the continuous ones do the rest.

        The random numbers come from the point itself, since `snap` has no key.
        """
        unit, hashes = self.unit, row_hashes(X)
        assert unit is not None

        def noise(number: Array) -> Array:
            words = jnp.stack([hashes, jnp.full_like(hashes, number)], axis=1)
            return jax.vmap(lambda key: Draws.from_key(key).uniform(X.shape[1:], X.dtype))(words)

        width = jnp.where(unit > 0, 0, self.upper - self.lower)
        # What the discrete variables must reach, given all that the continuous ones can add.
        low = self.low - _times(width, jnp.maximum(self.matrix.T, 0))
        high = self.high - _times(width, jnp.minimum(self.matrix.T, 0))
        effects = (self.matrix * unit).T
        scale = _ratio(jnp.ones_like(low), jnp.abs(effects).max(axis=0)[None])

        def excess_of(X: Array) -> tuple[Array, Array]:
            sums, error = self._sums(jnp.where(unit > 0, X, self.lower))
            excess = sums - jnp.clip(sums, low, high)
            return sums, jnp.where(jnp.abs(excess) > error, excess * scale, 0)

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            X, last, number = carry
            sums, excess = excess_of(X)
            way = -jnp.sign(_times(excess * scale, effects.T))
            way = jnp.where(last, 0, _unblocked(way, X, self.lower + unit / 2, self.upper - unit / 2))
            after = sums[:, None] + way[:, :, None] * effects[None]
            left = (((after - jnp.clip(after, low[None], high[None])) * scale[None]) ** 2).sum(2)
            cost = jnp.where(way == 0, jnp.inf, (left + 1e-6) * (1 + noise(number)))
            chosen = cost.argmin(axis=1)[:, None] == indices(X.shape[1])[None]
            X = self._rounded(X + jnp.where(chosen, way * unit, 0), jnp.full_like(X, 0.5))
            return X, chosen & (way != 0), number + 1

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            return excess_of(carry[0])[1].any() & (carry[2] <= self._most_steps())

        first = self._rounded(X, noise(jnp.int32(0))), jnp.zeros(X.shape, bool), jnp.int32(1)
        return self._projected(lax.while_loop(unfinished, step, first)[0], width)


class _Projection(NamedTuple):
    X: Array
    targets: Array
    sums: Array
    error: Array
    way: Array
    residual: Array
    slope: Array
    number: Array


def _times(X: Array, matrix: Array) -> Array:
    return jnp.matmul(X, matrix, precision="highest")


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=1, keepdims=True)


def _ratio(above: Array, below: Array) -> Array:
    return jnp.where(below > 0, above / below, 0)


def _finite(move: Array) -> Array:
    """Steps grow without limit if the rows cannot be met, as after an unlucky rounding."""
    return jnp.where(jnp.isfinite(move), move, 0)


def _unblocked(way: Array, X: Array, lower: Array, upper: Array) -> Array:
    """The way, except where it leads through a bound that the point is on."""
    return jnp.where(jnp.where(way > 0, upper > X, lower < X), way, 0)
