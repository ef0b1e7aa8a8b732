"""Large selections among points with small whole coordinates, and what they must give.

Distances and weighted sums of such points are exact in float32, however a device rounds. So the
very kernels of a large run can be held to one right answer, with its many ties. The points stand
in for their own unit vectors. The references use a k-d tree, since no N x N array would fit.
"""

import jax.numpy as jnp
import moocore
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree, total
from jaxsas._backend.geometry import Columns
from jaxsas._backend.keys import UNRANKED
from jaxsas._backend.lists.pool import Pool, Subproblems
from jaxsas._backend.pairs.nearest import nearest
from jaxsas._backend.pairs.pareto import peel_fronts
from jaxsas._backend.sas import sas

KINDS = ("on a grid", "on a grid, uneven")
SIDE = 1024  # squared distances and weighted sums then stay below 2**24
USUAL_L = 20


def sample(kind: str, size: int, n_obj: int) -> tuple[NDArray, NDArray]:
    """2N points just above a simplex, and N centres on it."""
    rng, evenness = np.random.default_rng([size, n_obj]), 2.0 ** KINDS.index(kind)
    points = SIDE * rng.dirichlet(np.full(n_obj, evenness), 2 * size)
    points += rng.uniform(0, 8, points.shape)
    return np.round(points), np.round(SIDE * rng.dirichlet(np.ones(n_obj), size))


def selections(points: Array, centres: Array, L: Array) -> dict[str, PyTree]:
    """The backend's selections by name, with a weighted sum as each subproblem's g."""

    def g(f: Columns, weights: Columns) -> Array:
        return total(a * b for a, b in zip(f, weights, strict=True))

    f, weights, everyone = points.T, centres.T, jnp.ones(len(points), bool)
    subproblems = Subproblems(weights, weights, weights, jnp.arange(len(centres))[None])
    return {
        "SAS": sas(Pool(f, f, None, subproblems, g), everyone, L, USUAL_L)[:2],
        "nearest direction": nearest(f, weights),
        "nondominated sorting": peel_fronts(f, everyone, len(centres)),
    }


def expected(points: NDArray, centres: NDArray, L: int) -> dict[str, PyTree]:
    """What `selections` must give, computed in NumPy."""
    front, size = _fronts(points, centres, L), len(centres)
    alpha, ranks = np.sort(front)[size - 1], moocore.pareto_rank(points) + 1
    return {
        "SAS": (_filled(points, front < alpha, front == alpha, size), alpha),
        "nearest direction": _nearest(centres, points, 1)[:, 0],
        "nondominated sorting": np.where(ranks <= np.sort(ranks)[size - 1], ranks, UNRANKED),
    }


def _nearest(targets: NDArray, points: NDArray, count: int) -> NDArray:
    """The indices [point, place] of each point's `count` nearest targets, the lower on ties.

    A further coordinate breaks the ties. It adds less than one to a squared distance.
    """
    from scipy.spatial import KDTree  # slow to import

    tie_breaker = np.sqrt(np.arange(len(targets)) / len(targets))
    tree = KDTree(np.column_stack([targets, tie_breaker]))
    return tree.query(np.pad(points, ((0, 0), (0, 1))), [*range(1, count + 1)], workers=-1)[1]


def _fronts(points: NDArray, centres: NDArray, L: int) -> NDArray:
    """DBS, repeated until N points have a front number."""
    front, first = np.full(len(points), UNRANKED), 1
    while len(live := np.flatnonzero(front == UNRANKED)) > len(points) - len(centres):
        lists = live[_nearest(points[live], centres, L)]
        order = np.lexsort((lists, (points[lists] * centres[:, None]).sum(axis=2)))
        np.minimum.at(front, np.take_along_axis(lists, order, axis=1), first + np.arange(L))
        first += L
    return front


def _filled(points: NDArray, kept: NDArray, candidates: NDArray, size: int) -> NDArray:
    """ABS, one pick at a time."""
    index, anchors = np.flatnonzero(candidates), points[kept]
    columns, gaps = points[index].T.copy(), np.full(len(index), np.inf)
    if len(anchors):
        gaps = ((points[index] - anchors[_nearest(anchors, points[index], 1)[:, 0]]) ** 2).sum(1)
    for _ in range(size - len(anchors)):
        best = gaps.argmax()
        gaps = np.minimum(gaps, ((columns - columns[:, [best]]) ** 2).sum(axis=0))
        gaps[best] = -1
    return kept | np.isin(np.arange(len(points)), index[gaps < 0])
