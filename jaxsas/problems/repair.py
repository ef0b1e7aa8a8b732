"""Mending the points of a run that is stepped from the host."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.problems.functions import like_point


def mended(problem: Any, X: NDArray) -> NDArray:
    """The points after the problem's `repair`, in their own precision and inside the space."""
    functions = problem.functions
    if functions.repair is None or not len(X):
        return X

    def mend(x: NDArray) -> NDArray:
        returned = functions.call_python("repair", x, problem.data)
        return like_point(x, problem.rows("the output of repair", returned))

    points: Any = problem.exact(X)
    if not problem.traceable:
        points = mend(points) if functions.vectorized else np.stack(list(map(mend, points)))
        points = np.clip(np.where(np.isnan(points), X, points), problem.lower, problem.upper)
    with jax.enable_x64(X.dtype == np.float64):
        if problem.traceable:  # through AskTell
            points = functions.mended(jax.numpy.asarray(X), problem.data_as(X.dtype))
        return np.asarray(problem.space(X.dtype).snap(points.astype(X.dtype)))
