"""Variation for choices, bits and permutations."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import indices, inverse, materialize, take
from jaxsas.core import settings
from jaxsas.core.draws import Draws
from jaxsas.core.precision import in_given_precision
from jaxsas.core.space import Space
from jaxsas.operators.variation import Crossover, Variation

INVERSION, INSERTION, SWAP = range(3)
MOST_FLIP_RATE = 0.2  # by default


@dataclass(frozen=True)
class UniformCrossover(Crossover):
    """Each variable comes from the base or from the mate, with equal chances (Syswerda, 1989).

    Args:
        rate: The share of pairs that are crossed. The others give a copy of the base.

    >>> UniformCrossover(rate=0.9)
    UniformCrossover(rate=0.9)
    """

    _names_its_draws = True
    suits = ("numbers", "choices")

    @in_given_precision
    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        base, mate = self._parents(parents, 2, space)
        draws = Draws.named(key, "uniform")
        crossed = materialize(draws["pair"].chance((len(base), 1), self.rate))
        return jnp.where(crossed & (draws["coins"].bits(base.shape) >> 31 == 1), mate, base)


@dataclass(frozen=True)
class Flip(Variation):
    """A bit of the base flips, and a choice takes any other option with equal chances.

    Args:
        rate: The probability that a variable changes. By default 1 / n_var, but at most 0.2.

    >>> Flip(rate=0.01)
    Flip(rate=0.01)
    """

    _names_its_draws = True
    suits = ("choices",)

    rate: float | None = settings.probability(None)

    @in_given_precision
    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        (X,), draws = self._parents(parents, 1, space), Draws.named(key, "flip")
        rate = self._usual_rate(X, space) if self.rate is None else self.rate
        u = draws.uniform(X.shape, X.dtype)  # one draw says whether it changes, and to what
        other = other_value(X, space, u * (1 / jnp.asarray(rate, X.dtype)))
        return materialize(jnp.where(u < rate, other, X))

    def _usual_rate(self, X: Array, space: Space) -> Array | float:
        return min(1 / X.shape[1], MOST_FLIP_RATE)


@dataclass(frozen=True)
class FlipByDensity(Flip):
    """By default one flip in an empty or a full row, rising to three in a half-full one.

    A sparse row is spoilt by stray bits. A dense one, which may descend from the sparse rows of
    the first population, has many bits to put right.
    """

    _names_its_draws = True

    def _usual_rate(self, X: Array, space: Space) -> Array | float:
        density = (space.lower < X).mean(axis=1, keepdims=True, dtype=X.dtype)
        flips = 1 + 8 * density * (1 - density)
        return materialize(jnp.minimum(flips / X.shape[1], MOST_FLIP_RATE))


@dataclass(frozen=True)
class OrderCrossover(Crossover):
    """Order crossover of permutations, in its linear form (Falkenauer and Bouffouix, 1991).

    A random run of the base stays in place. The other entries fill the other places from left to
    right, in the order in which the mate has them.

    Args:
        rate: The share of pairs that are crossed. The others give a copy of the base.

    >>> OrderCrossover(rate=0.5)
    OrderCrossover(rate=0.5)
    """

    _names_its_draws = True
    suits = ("permutations",)

    @in_given_precision
    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        base, mate = self._parents(parents, 2, space)
        return _order_crossover(Draws.named(key, "order"), base, mate, self.rate)


@dataclass(frozen=True)
class Inversion(Variation):
    """A random run of the base permutation is reversed, which changes two legs of a tour.

    Args:
        rate: The share of children that are changed.
        insertion: The share of those in which one entry moves to another place instead, as suits
            a schedule.
        swap: The share of those in which two entries trade places instead, as suits an assignment.

    >>> Inversion(insertion=0.5)
    Inversion(rate=1.0, insertion=0.5, swap=0.0)
    """

    _names_its_draws = True
    suits = ("permutations",)

    rate: float = settings.probability(1.0)
    insertion: float = settings.probability(0.0)
    swap: float = settings.probability(0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        total = self.insertion + self.swap
        if isinstance(total, float) and total > 1 + 1e-9:
            raise ValueError(f"insertion and swap must sum to at most 1, got {total:g}")

    @in_given_precision
    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        (X,), draws = self._parents(parents, 1, space), Draws.named(key, "inversion")
        u = draws["move"].uniform((len(X), 1))
        move = jnp.where(u > 1 - self.swap, SWAP, INVERSION)
        move = jnp.where(u < self.insertion, INSERTION, move)
        return rearrange(draws, X, draws["chosen"].chance((len(X), 1), self.rate), move)


def other_value(X: Array, space: Space, share: Array) -> Array:
    """A whole value within the bounds. A uniform `share` makes all but X itself equally likely."""
    others = space.upper - space.lower
    moved = X + jnp.minimum(1 + jnp.floor(share * others), others)
    return jnp.where(moved > space.upper, moved - others - 1, moved)


def _order_crossover(draws: Draws, base: Array, mate: Array, rate: ArrayLike) -> Array:
    """A run of the base stays in place, and the other entries come in the order of the mate."""
    count, length = base.shape
    first, second = draws.distinct_pair((count, 1), length)
    start, end = jnp.minimum(first, second), jnp.maximum(first, second)
    crossed = draws["pair"].chance((count, 1), rate)
    start, end = jnp.where(crossed, start, 0), jnp.where(crossed, end, length - 1)

    def child(base: Array, mate: Array, start: Array, end: Array) -> Array:
        home = take(inverse(base), mate)  # where the base has each entry of the mate
        moves = (home < start) | (end < home)
        turn = jnp.cumsum(moves, dtype=jnp.int32) - 1
        place = jnp.where(moves, jnp.where(turn < start, turn, turn + end - start + 1), home)
        return mate.at[place].set(mate, unique_indices=True)

    whole = materialize((base.astype(jnp.int32), mate.astype(jnp.int32), start, end))
    return jax.vmap(child)(*whole).astype(base.dtype)


def rearrange(draws: Draws, X: Array, chosen: Array, move: ArrayLike) -> Array:
    """One move between two random places in each chosen row. Both arguments may be columns."""
    count, length = X.shape
    first, second = materialize(draws.distinct_pair((count, 1), length))
    start, end, at = jnp.minimum(first, second), jnp.maximum(first, second), indices(length)[None]
    inserted = jnp.where(at == second, first, jnp.where(first < second, at + 1, at - 1))
    mirrored = jnp.where((move == SWAP) & (start < at) & (at < end), at, start + end - at)
    source = jnp.where(move == INSERTION, inserted, mirrored)
    return jax.vmap(take)(X, jnp.where(chosen & (start <= at) & (at <= end), source, at))
