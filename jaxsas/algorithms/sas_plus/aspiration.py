"""Directions that gather the archive around the part of the front nearest to the user's points."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.arrays import take, total
from jaxsas._backend.keys import least_index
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
    nearest = jnp.maximum(take(f, least_index(gaps, front[None])), 0) + 1e-6
    owner, offsets = _regions(len(points), size, f.shape[1])
    centres = (nearest / nearest.sum(axis=1, keepdims=True))[owner]
    return jnp.maximum(centres + offsets.astype(f.dtype), 0).T


def _regions(count: int, size: int, n_obj: int) -> tuple[NDArray, NDArray]:
    """For each of `size` weights, its region and its offset from that region's centre."""
    owner = np.sort(np.arange(size) % count)
    lattices = [
        weight_vectors(max(int(share), n_obj), n_obj)[:share] for share in np.bincount(owner)
    ]
    return owner, WIDTH * (np.concatenate(lattices) - 1 / n_obj)
