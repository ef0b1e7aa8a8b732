"""Linear constraints inside a run: their region, moving points into it, and sampling it.

`Region` holds the rows, `inside` moves points into it with whole values for discrete variables,
and `spread` draws a first population from it. `problems/linear/` prepares the region on the host.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import indices, materialize, when
from jaxsas.core.draws import Draws, row_hashes

ROUNDINGS = 2  # a row is met within this many machine epsilons of the size of its terms
HELD_STEPS, HELD_WEIGHT = 6, 1e-9  # for so long, a variable on a bound is this reluctant to move
NEGLIGIBLE = 100 * HELD_WEIGHT  # a move or a freedom below this comes from held variables alone
LONGEST_HELD_STEP = 2  # a longer one is a sign that the other variables cannot meet the rows

WALK_STEPS, FEWEST_WALKERS = 60, 32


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
            target_weight = give * jnp.where(
                (self.low < targets) & (targets < self.high), 1, reluctance
            )

            # Aiming at the target itself would chase rounding errors back and forth.
            residual = targets - sums - jnp.clip(targets - sums, -error / 2, error / 2)
            residual = jnp.where(materialize(self.outside(descent.points)), residual, 0)
            scaled = self._preconditioned(residual, times(weight, squares) + target_weight)
            slope = _dot(scaled, residual)
            momentum = ratio(slope - _dot(scaled, residual_before), slope_before)
            way = scaled + jnp.where(number <= HELD_STEPS, 0, jnp.maximum(momentum, 0)) * way

            pull = times(way, A)
            move = weight * unblocked(pull, X, self.lower, self.upper)
            move = materialize(jnp.where(jnp.abs(move) < NEGLIGIBLE * (1 - weight), 0, move))
            shift = target_weight * unblocked(-way, targets, self.low, self.high)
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
        """As a last resort, move each point that is outside towards the anchor until it is in."""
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
    """above / below, or 0 where `below` is not positive."""
    return jnp.where(below > 0, above / below, 0)


def unblocked(way: Array, X: Array, lower: Array, upper: Array) -> Array:
    """The direction `way`, with 0 wherever it leads through a bound that the point is on."""
    return jnp.where(jnp.where(way > 0, upper > X, lower < X), way, 0)


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=1, keepdims=True)


def _long_dot(first: Array, second: Array) -> Array:
    # On a CPU, XLA sums long rows several times faster as a product with ones.
    return times(materialize(first * second), jnp.ones((first.shape[1], 1), first.dtype))


@jax.jit  # or each call from the host would compile the loops again
def inside(region: Region, X: Array) -> Array:
    """Move points X [point, variable] to nearby points of the region. Those inside stay."""
    given = lax.stop_gradient(X)
    points = region.summed(jnp.clip(given, region.lower, region.upper))

    def moved(X: Array) -> Array:
        found = region.projected(points, region.upper - region.lower)
        if region.unit is not None:
            found = region.summed(jnp.where(region.outside(points), _whole(region, found.X), X))
        return when(region.outside(found).any(), lambda _: region.retreated(found), found.X)

    # A loop has no reverse derivative, so gradients pass as if nothing had moved.
    return when(region.outside(points).any(), moved, points.X) + (X - given)


def rounded(region: Region, X: Array, shares: Array | float) -> Array:
    """Discrete variables rounded up or down. With uniform shares, sums stay right on average."""
    assert region.unit is not None
    steps = jnp.floor(ratio(X - region.lower, region.unit) + shares)
    on_grid = jnp.minimum(region.lower + steps * region.unit, region.upper)
    return jnp.where(region.unit > 0, on_grid, X)


def _whole(region: Region, X: Array) -> Array:
    """Round, step one discrete variable at a time, and let the continuous ones do the rest.

    The random numbers come from the point itself, since `Space.snap` has no key.
    """
    unit, lower, upper, hashes = region.unit, region.lower, region.upper, row_hashes(X)
    assert unit is not None
    width, effects = jnp.where(unit > 0, 0, upper - lower), (region.matrix * unit).T
    scale = ratio(jnp.ones_like(region.low), jnp.abs(effects).max(axis=0)[None])
    # What the discrete variables must reach, given all that the continuous ones can add.
    low = region.low - times(width, jnp.maximum(region.matrix.T, 0))
    high = region.high - times(width, jnp.minimum(region.matrix.T, 0))

    def noise(number: Array) -> Array:
        words = jnp.stack([hashes, jnp.full_like(hashes, number)], axis=1)
        return jax.vmap(lambda key: Draws.from_key(key).uniform(X.shape[1:], X.dtype))(words)

    def sums_and_excess(X: Array) -> tuple[Array, Array]:
        _, sums, error = region.summed(jnp.where(unit > 0, X, lower))
        excess = sums - jnp.clip(sums, low, high)
        return sums, jnp.where(jnp.abs(excess) > error, excess * scale, 0)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Make a nearly best step, even if it does harm, but not in the last step's variable."""
        X, last, number = carry
        sums, excess = sums_and_excess(X)
        way = jnp.where(last, 0, -jnp.sign(times(excess * scale, effects.T)))
        way = unblocked(way, X, lower + unit / 2, upper - unit / 2)
        after = sums[:, None] + way[:, :, None] * effects[None]
        left = (((after - jnp.clip(after, low[None], high[None])) * scale[None]) ** 2).sum(axis=2)
        cost = jnp.where(way == 0, jnp.inf, (left + 1e-6) * (1 + noise(number)))
        chosen = (cost.argmin(axis=1)[:, None] == indices(X.shape[1])[None]) & (way != 0)
        return jnp.where(chosen, rounded(region, X + way * unit, 0.5), X), chosen, number + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return sums_and_excess(carry[0])[1].any() & (carry[2] <= region.most_steps)

    first = rounded(region, X, noise(jnp.int32(0))), jnp.zeros(X.shape, bool), jnp.int32(1)
    X = lax.while_loop(unfinished, step, first)[0]
    found = region.projected(region.summed(X), width).X
    return jnp.where(jnp.isnan(found), X, found)  # steps overflow if the rows cannot be met


def spread(region: Region, draws: Draws, X: Array) -> Array:
    """Turn points spread over the region's box into points spread over the region, unsnapped.

    Moving them inside would crowd its faces. So those that were outside then make a hit-and-run
    walk (Smith, 1984), along differences between points, which keep every equality.
    """
    (count, n_var), used, points = X.shape, region.used, region.summed(X)
    reach = region.projected(points, region.upper - region.lower).X - region.centre
    depth = draws["depth"].uniform((count, 1), X.dtype) ** (1 / used.sum().astype(X.dtype))
    start = jnp.where(used, region.centre + depth * reach, X)

    # The rows' values walk along, as further variables with bounds.
    walkers = jnp.concatenate([start, times(start, region.matrix.T)], axis=1)
    free = jnp.concatenate([used, region.low < region.high], axis=1)
    least = jnp.concatenate([region.lower, region.low], axis=1)
    most = jnp.concatenate([region.upper, region.high], axis=1)

    def step(Z: Array, drawn: tuple[Array, Array, Array]) -> tuple[Array, None]:
        first, second, share = drawn
        way = jnp.where(free, walkers[first] - walkers[second], 0)
        ends = (least - Z) / way, (most - Z) / way
        back = jnp.where(way == 0, -jnp.inf, jnp.minimum(*ends)).max(axis=1, keepdims=True)
        ahead = jnp.where(way == 0, jnp.inf, jnp.maximum(*ends)).min(axis=1, keepdims=True)
        length = back + share * (ahead - back)
        return Z + jnp.where(jnp.isfinite(length) & (back < ahead), length, 0) * way, None

    pairs = draws["pairs"].distinct_pair((WALK_STEPS, count), count)
    shares = draws["length"].uniform((WALK_STEPS, count, 1), X.dtype)
    walked = lax.scan(step, walkers, (*pairs, shares))[0][:, :n_var]
    if region.unit is not None:
        walked = rounded(region, walked, draws["rounding"].uniform(X.shape, X.dtype))
    return jnp.where(region.outside(points), walked, X)
