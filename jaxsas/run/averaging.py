"""The mean of fresh evaluations of a result's members."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import noise, rows
from jaxsas.core.rows import EXTRAS, Rows, Values
from jaxsas.problems.problem import Problem
from jaxsas.results.result import Result

POINTS_AT_ONCE = 1024  # enough to fill an executor, and few enough for a simulation's memory


def averaged(
    evaluate: Callable[..., Values], problem: Problem, result: Result, repeats: int
) -> Rows:
    """Columns [seed, member, ...], and the "failures" of each seed.

    Constraints are averaged before they are judged. Of text, the first evaluation's is kept.
    """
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
        mean = {
            name: _mean(own.reshape(repeats, size, *own.shape[1:])) for name, own in made.items()
        }
        G, H = (mean.get(name, np.zeros((size, 0))) for name in rows.CONSTRAINTS)
        own = problem.assessed(X, Values(mean["F"], G, H, rows.under(EXTRAS, mean)))
        return own | {"failures": np.array(np.sum(~np.isfinite(made["F"]).all(axis=1)))}

    each = zip(result.X, result.seeds.tolist(), result.evaluations.tolist(), strict=True)
    return rows.stacked([one_seed(*own) for own in each])


def _mean(repeated: NDArray) -> NDArray:
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite marks a failure
        return repeated[0] if repeated.dtype.kind == "U" else repeated.mean(axis=0, dtype=float)
