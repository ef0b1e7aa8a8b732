"""Exclusive hypervolume contributions of mutually nondominated columns inside a reference point."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import indices, inverse, take
from jaxsas._backend.keys import magnitude_key, ranks


def in_plane(f: Array, reference: Array, among: Array) -> Array:
    """Each column's contribution for objectives [2, column]: a rectangle between its neighbours.

    Objectives are measured from their least values, since a far reference point would round them.
    """
    index = indices(len(among))
    others = among[None] & (index[None] != index[:, None])

    def side(values: Array, end: Array) -> Array:
        least = jnp.where(among, values, end).min()
        keys, last = magnitude_key(jnp.abs(values - least)), magnitude_key(end - least)
        above = jnp.where(others & (keys[None] >= keys[:, None]), keys[None], last).min(axis=1)
        return lax.bitcast_convert_type(above, values.dtype) - (values - least)

    return jnp.where(among, side(f[0], reference[0]) * side(f[1], reference[1]), 0)


def in_space(room: Array, among: Array) -> Array:
    """Each column's contribution for three objectives, in M^2 steps for M columns.

    `room` [3, column] is the reference point minus the objectives: the sides x, y, z of a box.
    The values of x and z cut the plane into M^2 cells. Over each cell, the box with the greatest
    y has to itself what lies above the second greatest. A sweep along x finds those two for all z
    at once, and a sweep back adds each stretch of cells up for the box that began it.
    """
    x, y, z = jnp.where(among[None], room, 0)
    x_place, z_place = (ranks(-magnitude_key(values)) for values in (x, z))
    order = inverse(x_place)

    def widths(descending: Array) -> Array:
        return descending - jnp.append(descending[1:], jnp.zeros(1, room.dtype))

    covers = take(z_place, order)[:, None] <= indices(len(z))[None]
    heights = jnp.where(covers, take(y, order)[:, None], 0)  # [x, z]

    def forward(top: Array, height: Array) -> tuple[Array, Array]:
        first = jnp.maximum(top[0], height)
        top = jnp.stack([first, jnp.maximum(top[1], jnp.minimum(top[0], height))])
        return top, top

    tops = lax.scan(forward, jnp.zeros_like(heights[:2]), heights)[1]
    begins = heights > jnp.concatenate([jnp.zeros_like(heights[:1]), tops[:-1, 0]])
    alone = (tops[:, 0] - tops[:, 1]) * widths(take(x, order))[:, None]

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        stretch = later + row[0]
        return jnp.where(row[1], 0, stretch), stretch

    stretches = lax.scan(backward, jnp.zeros_like(z), (alone, begins), reverse=True)[1]
    depths = widths(take(z, inverse(z_place)))
    return take((jnp.where(begins, stretches, 0) * depths[None]).sum(axis=1), x_place)
