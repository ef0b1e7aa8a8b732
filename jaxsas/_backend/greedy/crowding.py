"""Thinning by the crowding distance, which is measured again after each removal.

Each column has *links* to its two neighbours in each objective, so a removal relinks and never
sorts. Its *reach* is their scaled values, the lower one negated. Both are [objective, side,
column]. The end of a line links to itself, and reaches infinitely far.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices, inverse, take
from jaxsas._backend.forms import Form, form_for
from jaxsas._backend.greedy.rounds import earlier, take_in_rounds
from jaxsas._backend.keys import last_key, magnitude_key, ranks, signed_key

Lines = tuple[Array, Array]  # links and reach


def prune_by_crowding(f: Array, present: Array, size: Array | int) -> Array:
    """Until `size` remain, drop the column of least crowding distance among those left."""
    index, count = indices(len(present)), count_true(present)

    def line_up(values: Array) -> Lines:
        keys = signed_key(values)
        place = ranks(jnp.where(present, keys, last_key(keys)))
        sides = jnp.stack([place - 1, place + 1])
        links, end = inverse(place).at[sides].get(mode="clip"), (sides < 0) | (sides >= count)
        span = (
            jnp.where(present, values, -jnp.inf).max() - jnp.where(present, values, jnp.inf).min()
        )
        scaled = values[links] / jnp.where(span > 0, span, 1) * jnp.array([[-1], [1]], f.dtype)
        return jnp.where(end, index[None], links), jnp.where(end, jnp.inf, scaled)

    def drop(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        present, left, links, reach = carry
        keys = _crowding((links, reach))
        worst = lax.argmin(jnp.where(present, keys, last_key(keys)), 0, jnp.int32)
        worst_links, worst_reach = (
            lax.dynamic_slice_in_dim(a, worst, 1, 2) for a in (links, reach)
        )
        cut = links == worst
        relinked = jnp.where(cut, worst_links, links), jnp.where(cut, worst_reach, reach)
        return present & (index != worst), left - 1, *relinked

    lines, size = jax.vmap(line_up)(f), jnp.maximum(size, 0)
    # Up to a few hundred members, a CPU makes single steps as fast as rounds, or faster.
    if form_for(len(present) ** 2) in (Form.LARGE, Form.ACCELERATOR):
        return present & ~take_in_rounds(_crowding, _drop_free, lines, present, count - size)[0]
    start: tuple[Array, ...] = (present, count, *lines)
    return lax.while_loop(lambda carry: carry[1] > size, drop, start)[0]


def _crowding(lines: Lines) -> Array:
    reach = lines[1]
    return magnitude_key(jnp.abs((reach[:, 0] + reach[:, 1]).sum(axis=0)))


def _drop_free(lines: Lines, keys: Array) -> tuple[Lines, Array]:
    """One round: drop each column whose key precedes those of all its neighbours.

    A removal changes only its neighbours, so those are the free ones. Returns the new lines and a
    mask of the dropped. A new end of a line links to a dropped column, which blocks nobody.
    """
    links, reach = lines
    index = indices(len(keys))[None, None]
    blocked = earlier(take(keys, links), links, keys[None, None], index).any(axis=(0, 1))
    free = (keys != last_key(keys)) & ~blocked
    line = indices(2 * len(links)).reshape(-1, 2, 1)
    source = len(keys) * line + jnp.where(take(free, links), links, index)
    return (take(links.ravel(), source), take(reach.ravel(), source)), free
