"""Directions that gather the archive around the part of the front nearest to the user's points."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.arrays import count_true, indices, mark, take, take_columns, total
from jaxsas._backend.geometry import unit_vectors
from jaxsas._backend.keys import least_index, ranks, smallest
from jaxsas._backend.pairs.nearest import nearest
from jaxsas.operators.weights import weight_vectors

WIDTH = 0.03  # of each region, as a share of the whole range of weights


def weights_near(points: Array, f: Array, relative: Array, front: Array, size: int) -> Array:
    """`size` weights [objective, size], shared among small regions, one for each point.

    A region lies around the direction of the row of the front that is nearest to its point.
    `points` and `relative` are in units of the front's extent, and `f` is as selection sees it.
    """
    gaps = total(
        (column[None] - point[:, None]) ** 2
        for column, point in zip(relative.T, points.T, strict=True)
    )
    closest = jnp.maximum(take(f, least_index(gaps, front[None])), 0) + 1e-6
    owner, offsets = _regions(len(points), size, f.shape[1])
    centres = (closest / closest.sum(axis=1, keepdims=True))[owner]
    return jnp.maximum(centres + offsets.astype(f.dtype), 0).T


def gathered_at(weights: Array, regions: int, f: Array, front: Array, picks: Array) -> Array:
    """A mask of as many rows of the front as there are weights, which the regions take in turn.

    A row belongs to the region of its nearest weight. Each region takes its `picks` first, and
    then the rows at the least angle to a weight.
    """
    points, rays, size = unit_vectors(f.T), unit_vectors(weights), len(picks)
    closest = nearest(points, rays)
    angles = total((points - take_columns(rays, closest)) ** 2)
    angles = jnp.where(mark(picks, jnp.ones(size, bool), len(front)), -1, angles)
    region = jnp.where(front, take(jnp.asarray(_owners(regions, size)), closest), regions)
    members = count_true(region[None] == indices(regions + 1)[:, None])
    turn = ranks(region, ranks(angles)) - take(jnp.cumsum(members) - members, region)
    return smallest(turn, front, size)


def _owners(count: int, size: int) -> NDArray:
    return np.sort(np.arange(size, dtype=np.int32) % count)


def _regions(count: int, size: int, n_obj: int) -> tuple[NDArray, NDArray]:
    """For each of `size` weights, its region and its offset from that region's centre."""
    owner = _owners(count, size)
    lattices = [
        weight_vectors(max(int(share), n_obj), n_obj)[:share] for share in np.bincount(owner)
    ]
    return owner, WIDTH * (np.concatenate(lattices) - 1 / n_obj)
