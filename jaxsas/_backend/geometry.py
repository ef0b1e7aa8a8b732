"""Distances and angles between vectors stored as columns, [objective, point].

Sums over objectives are written out term by term. XLA then fuses them into one pass with the long
axis innermost, and no matrix product exists for a GPU to run at reduced precision.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import largest, materialize, total
from jaxsas._backend.keys import magnitude_key

Columns = Array | Sequence[Array]  # [objective, point], or one array per objective


def unit_vectors(points: Array) -> Array:
    """Columns scaled to length one. The zero vector, which has no angle, becomes the diagonal."""
    peak = largest(jnp.abs(points))[None]
    scaled = jnp.where(peak > 0, points / jnp.where(peak > 0, peak, 1), 1)  # squares can't overflow
    unit = scaled / jnp.sqrt(total(scaled**2))[None]
    # A compiler may ignore `materialize` and fuse the scaling into a later difference, as a
    # multiply-add that leaves copies of a point a rounding error apart. A minimum stops that.
    return materialize(jnp.minimum(unit, 1))


def distance_keys(rows: Iterable[Array], columns: Iterable[Array]) -> Array:
    """Keys of the squared distances, [row, column].

    Between unit vectors these are in the order of the angles, and unlike a cosine they resolve
    small angles in float32.
    """
    pairs = zip(rows, columns, strict=True)
    return magnitude_key(total((a[:, None] - b[None, :]) ** 2 for a, b in pairs))


def repeatable_distance_keys(rows: Columns, columns: Columns) -> Array:
    """Like `distance_keys`, but with the same bits wherever they are computed.

    A lattice is full of equal distances, which a fused multiply-add would order differently from
    one kernel to the next. Clearing each square's last bit keeps the compiler from fusing.
    """

    def square(a: Array, b: Array) -> Array:
        bits = magnitude_key((a[:, None] - b[None, :]) ** 2)
        return lax.bitcast_convert_type(bits & ~1, a.dtype)

    return magnitude_key(total(square(a, b) for a, b in zip(rows, columns, strict=True)))


def squared_ray_distance(points: Array, directions: Array) -> Array:
    """The squared distance from each column to a ray. Its unit vector is shared or per column."""
    along = total(p * d for p, d in zip(points, directions, strict=True))
    return total((p - along * d) ** 2 for p, d in zip(points, directions, strict=True))


def box_distance(points: Array, low: Array, high: Array) -> Array:
    """The squared distances from points to boxes [low, high]. An empty box is infinitely far."""
    sides = zip(points, low, high, strict=True)
    return total(largest((a - p, p - b, jnp.zeros((), p.dtype))) ** 2 for p, a, b in sides)


class Metric(NamedTuple):
    """How far rows are from columns. It need not be the same in both directions."""

    keys: Callable[[Columns, Columns], Array] = distance_keys
    bound: Callable[[Array, Array, Array], Array] = box_distance  # nothing in the box is nearer


EUCLIDEAN = Metric()
