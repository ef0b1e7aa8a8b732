"""The mean of fresh evaluations of a result's members."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import noise, rows
from jaxsas.core.rows import Rows, Values
from jaxsas.problems.problem import Problem
from jaxsas.results.result import Result

POINTS_AT_ONCE = 1024  # enough to fill an executor, and few enough for a simulation's memory


def averaged(
    evaluate: Callable[..., Values], problem: Problem, result: Result, repeats: int
) -> Rows:
    """Columns [seed, member, ...], and the "failures" of each seed."""
    size = result.X.shape[1]
    # A JAX function is compiled for one shape, that of the run.
    together = 1 if problem.traceable else max(1, POINTS_AT_ONCE // size)

    def one_seed(X: NDArray, seed: int, used: int) -> Rows:
        blocks = []
        for done in range(0, repeats, together):
            points = np.tile(X, (min(together, repeats - done), 1))
            first = (
                int(noise.AFTER_THE_RUN) + used + done * size
            ) % 2**32  # fresh if called again too
            keys = noise.host_keys(seed, first, len(points)) if problem.stochastic else None
            if keys is not None and problem.common_noise:  # one key for each repeat
                keys = keys[::size].repeat(size, axis=0)
            values = evaluate(points, keys)
            blocks.append({"F": values.F} | values.details)
        made = rows.joined(blocks)
        draws = {name: a.reshape(repeats, size, *a.shape[1:]) for name, a in made.items()}
        failures = np.array(np.sum(~np.isfinite(made["F"]).all(axis=1)))
        return problem.assessed(X, rows.averaged(draws)) | {"failures": failures}

    each = zip(result.X, result.seeds.tolist(), result.evaluations.tolist(), strict=True)
    return rows.stacked([one_seed(*own) for own in each])
