"""Attainment surfaces: the goals that a given share of an algorithm's runs reach."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import moocore
import numpy as np
from numpy.typing import NDArray

from jaxsas.core import checks
from jaxsas.indicators.volume import ranges
from jaxsas.results.result import Result


class Sections(NamedTuple):
    """One problem's surfaces in a plane. Points are [point, 2], and are minimised."""

    surfaces: list[NDArray]  # for each algorithm, the corners of a staircase from left to right
    front: NDArray
    signs: NDArray  # what gives the axes the problem's own signs
    labels: tuple[str, str]


def sections(
    results: Sequence[Result], front: NDArray | None, objective: int, share: float
) -> Sections:
    """The surfaces in the plane of one objective and the worst of the others.

    A run attains (x, y) there if it attains the goal that is x in this objective and y in every
    other. So with more than two objectives, this is an exact section through the surface.
    """
    names, signs = results[0].objective_names, np.where(results[0].maximize, -1.0, 1.0)
    objective = checks.whole("objective", objective, 0, len(signs) - 1)
    others = np.delete(np.arange(len(signs)), objective)
    if front is None:
        front = np.concatenate([result.front()[1] for result in results])
    scaled = len(others) > 1 and len(front) > 0
    low, span = ((front * signs).min(axis=0), ranges(front)) if scaled else (0, 1)

    def flattened(F: NDArray) -> NDArray:
        worst = ((F * signs - low) / span)[:, others].max(axis=1)
        return np.column_stack([F[:, objective] * signs[objective], worst])

    def runs(result: Result) -> list[NDArray]:
        return [flattened(F[kept]) for F, kept in zip(result.F, result.feasible, strict=True)]

    shown = [name + " (max)" * bool(sign < 0) for name, sign in zip(names, signs, strict=True)]
    vertical = shown[others[0]] if len(others) == 1 else "worst of the others, normalised"
    return Sections(
        [surface(runs(result), share) for result in results],
        surface([flattened(front)], 1),
        np.array([signs[objective], signs[others[0]] if len(others) == 1 else 1]),
        (shown[objective], vertical),
    )


def surface(runs: Sequence[NDArray], share: float) -> NDArray:
    """The least goals that at least this share of the runs attain. An empty run attains none."""
    needed = max(1, math.ceil(share * len(runs) - 1e-9))
    found = [points for points in runs if len(points)]
    if needed > len(found):
        return np.zeros((0, 2))
    numbers = np.repeat(np.arange(len(found)) + 1, [len(points) for points in found])
    percentile = 100 * (needed - 0.5) / len(found)  # moocore rounds it up to a number of runs
    corners = moocore.eaf(np.concatenate(found), numbers, percentiles=[percentile])[:, :2]
    return corners[np.argsort(corners[:, 0])]
