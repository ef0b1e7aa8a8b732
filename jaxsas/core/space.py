"""The points that a problem may be asked to evaluate, as rows of numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsas._backend.keys import row_ranks
from jaxsas.core.draws import Draws
from jaxsas.core.linear import FEWEST_WALKERS, Region, inside, spread
from jaxsas.core.precision import in_given_precision
from jaxsas.core.shapes import ArrayT

NUMBERS, CHOICES, PERMUTATION, SIMPLEX = "numbers", "choices", "permutation", "simplex"


class Block(NamedTuple):
    """Neighbouring columns of one kind. A bit is a choice between two options."""

    kind: str
    start: int
    stop: int


class Condition(NamedTuple):
    """The columns from `start` to `stop` are active only where `column` has one of `values`."""

    start: int
    stop: int
    column: int
    values: tuple[int, ...]


def active(conditions: tuple[Condition, ...], X: ArrayT, xp: ModuleType) -> ArrayT:
    """Which entries of X [..., variable] meet their conditions. `xp` is NumPy or `jax.numpy`."""
    mask, at = xp.ones(X.shape, bool), np.arange(X.shape[-1]).reshape(*[1] * (X.ndim - 1), -1)
    for start, stop, column, values in conditions:
        met = xp.isin(X[..., column : column + 1], xp.asarray(values, X.dtype))
        mask &= met | (at < start) | (stop <= at)
    return mask


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kinds:
    """What a space has beyond its bounds: blocks of kinds, scales, steps, conditions and a region.

    The arrays are rows [1, variable], and are None where no column needs them.
    """

    blocks: tuple[Block, ...] = field(metadata={"static": True})
    log: Array | None = None
    step: Array | None = None  # 0 for a column without steps
    bits: Array | None = None
    conditions: tuple[Condition, ...] = field(default=(), metadata={"static": True})
    rest: Array | None = None  # the value of each column while it is inactive
    region: Region | None = None  # of the linear constraints

    def columns(self, *kinds: str) -> np.ndarray:
        spans = [np.arange(b.start, b.stop) for b in self.blocks if b.kind in kinds]
        return np.concatenate([np.arange(0), *spans])


class Space(NamedTuple):
    """Bounds as rows [1, variable]. `integer` and `kinds` are None for a box of real numbers."""

    lower: Array
    upper: Array
    integer: Array | None = None
    kinds: Kinds | None = None
    near: tuple[Array, Array] | None = None  # a row to begin at, and a share of the way from it

    @in_given_precision
    def snap(self, X: Array, *, permutations: bool = True, linear: bool = True) -> Array:
        """Move points X [point, variable] to valid points nearby. A valid point stays as it is.

        Ranking the `permutations` is the costly part, and can be left out where they are valid.
        Without `linear`, the points are not moved to meet the linear constraints.
        """
        X = self._in_blocks(PERMUTATION, _ranked, X) if permutations else X
        if self.kinds is not None and self.kinds.step is not None:
            stepped, step = self.kinds.step > 0, self._unit()
            X = jnp.where(stepped, self.lower + jnp.round((X - self.lower) / step) * step, X)
        if self.integer is not None:
            X = jnp.where(self.integer, jnp.round(X), X)
        X = self._in_blocks(SIMPLEX, _summing_to_one, jnp.clip(X, self.lower, self.upper))
        if linear and self.kinds is not None and self.kinds.region is not None:
            X = inside(self.kinds.region, X)
        if self.kinds is not None and self.kinds.rest is not None:
            X = jnp.where(active(self.kinds.conditions, X, jnp), X, self.kinds.rest)
        return X

    @in_given_precision
    def sample(self, draws: Draws, count: int) -> Array:
        """`count` valid points spread over the space. Rows of bits range from empty to full."""
        kinds = self.kinds
        if kinds is not None and (region := kinds.region) is not None:
            others = replace(kinds, region=None, rest=None)
            box = Space(region.lower, region.upper, self.integer, others)
            X = box.sample(draws, max(count, FEWEST_WALKERS))
            return self.snap(spread(region, draws["region"], X)[:count])
        share = draws.uniform((count, self.lower.shape[1]), self.lower.dtype)
        if kinds is not None and kinds.bits is not None:
            share = _at_all_densities(draws["density"], share, kinds.bits)
        return self.at(share)

    @in_given_precision
    def at(self, share: Array) -> Array:
        """The points at `share` [point, variable] of each range. Uniform shares spread evenly."""
        lower, upper, kinds = self.lower, self.upper, self.kinds
        if self.integer is not None:  # the ends get as large a share as any other value
            lower = jnp.where(self.integer, lower - 0.5, lower)
            upper = jnp.where(self.integer, upper + 0.5, upper)
        if kinds is not None and kinds.step is not None:
            lower, upper = lower - kinds.step / 2, upper + kinds.step / 2
        X = lower + share * (upper - lower)
        if kinds is not None and kinds.log is not None:
            low, high = self._logarithm(jnp.maximum(lower, self.lower / 2)), self._logarithm(upper)
            X = jnp.where(kinds.log, jnp.exp(low + share * (high - low)), X)
        return self.snap(self._in_blocks(SIMPLEX, _exponential_spacings, X))

    @in_given_precision
    def drawn_to_start(self, X: Array) -> Array:
        """Pull a sample towards the start in `near`, if any. The start becomes the last row."""
        if self.near is None:
            return X
        start, share = self.near
        return self.snap(jnp.concatenate([start + share * (X[:-1] - start), start]))

    @in_given_precision
    def coordinates(self, X: Array) -> Array:
        """The points as variation sees them: logarithms on a log scale, and counts of steps."""
        if self.kinds is None:
            return X
        U = X
        if self.kinds.step is not None:
            U = jnp.where(self.kinds.step > 0, jnp.round((X - self.lower) / self._unit()), X)
        return U if self.kinds.log is None else jnp.where(self.kinds.log, self._logarithm(X), U)

    @in_given_precision
    def from_coordinates(self, U: Array) -> Array:
        """The inverse of `coordinates`, up to rounding. The points are not yet snapped."""
        if self.kinds is None:
            return U
        X = U
        if self.kinds.step is not None:
            X = jnp.where(self.kinds.step > 0, self.lower + U * self.kinds.step, U)
        if self.kinds.log is None:
            return X
        low, high = self._logarithm(self.lower), self._logarithm(self.upper)
        inner = jnp.exp(jnp.where(self.kinds.log, U, 0))
        ends_exact = jnp.where(low >= U, self.lower, jnp.where(high <= U, self.upper, inner))
        return jnp.where(self.kinds.log, ends_exact, X)

    @in_given_precision
    def box(self) -> Space:
        """The plain box in which the coordinates lie."""
        whole = self.whole()
        if whole is not None and self.kinds is not None and self.kinds.log is not None:
            whole &= ~self.kinds.log
        ends = (self.kinds and self.kinds.region) or self
        return Space(self.coordinates(ends.lower), self.coordinates(ends.upper), whole)

    def whole(self) -> Array | None:
        """A mask [1, variable] of the columns that take discrete values, or None if none does."""
        if self.kinds is None or self.kinds.step is None:
            return self.integer
        stepped = self.kinds.step > 0
        return stepped if self.integer is None else stepped | self.integer

    def _unit(self) -> Array:
        assert self.kinds is not None and self.kinds.step is not None
        return jnp.where(self.kinds.step > 0, self.kinds.step, 1)

    def _logarithm(self, X: Array) -> Array:
        assert self.kinds is not None and self.kinds.log is not None
        return jnp.log(jnp.where(self.kinds.log, X, 1))

    def _in_blocks(self, kind: str, function: Callable[[Array], Array], X: Array) -> Array:
        for block in self.kinds.blocks if self.kinds else ():
            if block.kind == kind:
                columns = slice(block.start, block.stop)
                X = jnp.asarray(X).at[:, columns].set(function(X[:, columns]))
        return X


def _at_all_densities(draws: Draws, share: Array, bits: Array) -> Array:
    """The shares, with those of bits set to 0 or 1 at densities evenly spaced from row to row.

    At even odds, every row of many bits would have about half of them set.
    """
    count = len(share)
    turn = (jnp.arange(count)[:, None] / count + draws.uniform((1, 1))).astype(share.dtype) % 1
    density = (turn * (count + 2) - 1) / count  # so that one row is empty, and one is full
    return jnp.where(bits, share < density, share)


def _ranked(X: Array) -> Array:
    """Each entry's rank in its row, which is the entry itself if the row is a permutation."""
    return row_ranks(lax.stop_gradient(X)).astype(X.dtype)


def _summing_to_one(X: Array) -> Array:
    total = X.sum(axis=1, keepdims=True)
    scaled = jnp.where(total > 0, X / jnp.where(total > 0, total, 1), 1 / X.shape[1])
    return jnp.where(jnp.abs(total - 1) <= 4 * jnp.finfo(X.dtype).eps, X, scaled)


def _exponential_spacings(shares: Array) -> Array:
    """Uniform points of the simplex. Shares merely divided by their sum would crowd its centre."""
    return _summing_to_one(-jnp.log1p(-jnp.minimum(shares, 1 - jnp.finfo(shares.dtype).eps)))
