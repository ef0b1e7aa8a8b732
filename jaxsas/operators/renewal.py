"""Finding the children that repeat a known point, and changing each as little as possible."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsas._backend.arrays import count_true, indices, materialize, take
from jaxsas.core.draws import Draws
from jaxsas.core.space import CHOICES, PERMUTATION, Space, active
from jaxsas.operators.discrete import other_value, rearrange


def repeats(hashes: Array, known: Array) -> Array:
    """A mask of the hashes that are in `known`, or that occur earlier in `hashes`.

    A hash table takes linear time. It overlooks the few repeats whose slot another value has taken.
    """
    every = jnp.concatenate([known, hashes])
    bits, index = (16 * len(every)).bit_length(), indices(len(every))
    slot = ((every * np.uint32(0x9E3779B9)) >> (32 - bits)).astype(jnp.int32)
    first = take(jnp.full(2**bits, len(every), jnp.int32).at[slot].min(index), slot)
    return ((first < index) & (take(every, first) == every))[len(known) :]


def nudge(draws: Draws, X: Array, space: Space, rows: Array) -> Array:
    """Change one random discrete variable of each marked row by the least step, unsnapped."""
    kinds, whole = space.kinds, space.whole()
    assert kinds is not None and whole is not None
    count, n_var = X.shape
    movable = whole & (space.lower < space.upper)
    if kinds.conditions:
        movable &= active(kinds.conditions, X, jnp)
    so_far = jnp.cumsum(movable, axis=1, dtype=jnp.int32)
    turn = draws["variable"].below((count, 1), so_far[:, -1:])
    column = jnp.where(rows[:, None], count_true(so_far <= turn)[:, None], -1)
    column, share = materialize((column, draws["way"].uniform((count, 1), X.dtype)))
    chosen = column == indices(n_var)[None]

    unit = 1 if kinds.step is None else jnp.where(kinds.step > 0, kinds.step, 1)
    down = jnp.where(share < 0.5, X - unit / 2 > space.lower, X + unit / 2 > space.upper)
    moved = jnp.where(down, X - unit, X + unit)
    if len(choices := kinds.columns(CHOICES)):
        is_choice = np.isin(np.arange(n_var), choices)[None]
        other = other_value(X, space, share)
        moved = other if is_choice.all() else jnp.where(is_choice, other, moved)
    moved = jnp.where(chosen, moved, X)
    for kind, start, stop in kinds.blocks:
        if kind == PERMUTATION:
            inside = (start <= column) & (column < stop)
            move = draws["move"].below((count, 1), 3)
            turned = rearrange(draws[f"order {start}"], X[:, start:stop], inside, move)
            moved = moved.at[:, start:stop].set(turned)
    return moved
