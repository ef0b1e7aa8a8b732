"""Making children of choices and permutations, and telling which children are no news."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._kernels.ordering import count_true, indices, inverse, take
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.space import CHOICES, PERMUTATION, Space

INVERSION, INSERTION, SWAP = range(3)


def uniform_crossover(draws: Draws, base: Array, mate: Array, rate: ArrayLike) -> Array:
    crossed = lax.optimization_barrier(draws["pair"].chance((len(base), 1), rate))
    return jnp.where(crossed & (draws["coins"].bits(base.shape) >> 31 == 1), mate, base)


def flip(draws: Draws, X: Array, space: Space, rate: ArrayLike) -> Array:
    """Each entry takes another value with probability `rate`. One draw says whether and which."""
    u = draws.uniform(X.shape, X.dtype)
    flipped = jnp.where(u < rate, _other_value(X, space, u * (1 / jnp.asarray(rate, X.dtype))), X)
    return lax.optimization_barrier(flipped)  # or each reader would draw it all again


def _other_value(X: Array, space: Space, share: Array) -> Array:
    """A whole value within the bounds. A uniform `share` makes all but X itself equally likely."""
    others = space.upper - space.lower
    moved = X + jnp.minimum(1 + jnp.floor(share * others), others)
    return jnp.where(moved > space.upper, moved - others - 1, moved)


def order_crossover(draws: Draws, base: Array, mate: Array, rate: ArrayLike) -> Array:
    """A run of the base stays in place, and the other entries come in the order of the mate."""
    count, length = base.shape
    start, end = _ends(draws, count, length)
    crossed = draws["pair"].chance((count, 1), rate)
    start, end = jnp.where(crossed, start, 0), jnp.where(crossed, end, length - 1)

    def child(base: Array, mate: Array, start: Array, end: Array) -> Array:
        home = take(inverse(base), mate)  # where the base has each entry of the mate
        moves = (home < start) | (end < home)
        turn = jnp.cumsum(moves, dtype=jnp.int32) - 1
        place = jnp.where(moves, jnp.where(turn < start, turn, turn + end - start + 1), home)
        return mate.at[place].set(mate, unique_indices=True)

    whole = lax.optimization_barrier((base.astype(jnp.int32), mate.astype(jnp.int32), start, end))
    return jax.vmap(child)(*whole).astype(base.dtype)


def rearrange(draws: Draws, X: Array, chosen: Array, move: ArrayLike) -> Array:
    """One move between two random places in each chosen row. Both arguments may be columns."""
    count, length = X.shape
    first, second = lax.optimization_barrier(draws.distinct_pair((count, 1), length))
    start, end, at = jnp.minimum(first, second), jnp.maximum(first, second), indices(length)[None]
    inserted = jnp.where(at == second, first, jnp.where(first < second, at + 1, at - 1))
    mirrored = jnp.where((move == SWAP) & (start < at) & (at < end), at, start + end - at)
    source = jnp.where(move == INSERTION, inserted, mirrored)
    return jax.vmap(take)(X, jnp.where(chosen & (start <= at) & (at <= end), source, at))


def _ends(draws: Draws, count: int, length: int) -> tuple[Array, Array]:
    first, second = draws.distinct_pair((count, 1), length)
    return jnp.minimum(first, second), jnp.maximum(first, second)


def row_hashes(X: Array) -> Array:
    """A word per row. Rows that differ share one about once in 2^31."""
    words = lax.bitcast_convert_type(jnp.where(X == 0, 0, X), jnp.uint32).reshape(len(X), -1)
    factors = np.random.default_rng(0).integers(2**31, size=(2, 1, words.shape[1]), dtype=np.uint32)
    words = (words ^ (words >> 15) ^ factors[0]) * (2 * factors[1] + 1)
    return lax.optimization_barrier((words ^ (words >> 16)).sum(axis=1, dtype=jnp.uint32))


def repeats(hashes: Array, known: Array) -> Array:
    """Whether each hash is a known one or an earlier one.

    A table of first arrivals takes linear time. It overlooks the few that find their slot taken.
    """
    every = jnp.concatenate([known, hashes])
    bits, index = (16 * len(every)).bit_length(), indices(len(every))
    slot = ((every * np.uint32(0x9E3779B9)) >> (32 - bits)).astype(jnp.int32)
    first = take(jnp.full(2**bits, len(every), jnp.int32).at[slot].min(index), slot)
    return ((first < index) & (take(every, first) == every))[len(known) :]


def nudge(draws: Draws, X: Array, space: Space, rows: Array) -> Array:
    """The least change to a random discrete variable of each marked row. Not yet snapped."""
    kinds, whole = space.kinds, space.whole()
    assert kinds is not None and whole is not None
    count, n_var = X.shape
    so_far = jnp.cumsum(whole & (space.lower < space.upper), axis=1, dtype=jnp.int32)
    turn = draws["variable"].below((count, 1), so_far[:, -1:])
    column = jnp.where(rows[:, None], count_true(so_far <= turn)[:, None], -1)
    column, share = lax.optimization_barrier((column, draws["way"].uniform((count, 1), X.dtype)))
    chosen = column == indices(n_var)[None]

    unit = 1 if kinds.step is None else jnp.where(kinds.step > 0, kinds.step, 1)
    down = jnp.where(share < 0.5, X - unit / 2 > space.lower, X + unit / 2 > space.upper)
    moved = jnp.where(down, X - unit, X + unit)
    if len(choices := kinds.columns(CHOICES)):
        is_choice = np.isin(np.arange(n_var), choices)[None]
        other = _other_value(X, space, share)
        moved = other if is_choice.all() else jnp.where(is_choice, other, moved)
    moved = jnp.where(chosen, moved, X)
    for kind, start, stop in kinds.blocks:
        if kind == PERMUTATION:
            inside = (start <= column) & (column < stop)
            move = draws["move"].below((count, 1), 3)
            turned = rearrange(draws[f"order {start}"], X[:, start:stop], inside, move)
            moved = moved.at[:, start:stop].set(turned)
    return moved
