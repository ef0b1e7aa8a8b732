"""Trying a problem's functions at stored points, to see whether they still give those values."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.rows import Rows, Values
from jaxsas.run.checkpoints.identity import warn_unchecked
from jaxsas.run.plan.runs import Run

COSTLY_POINTS = 8  # from each table


def gives_stored_values(
    run: Run, journalled: Rows | None, evaluate: Callable[..., Values], *, costly: bool
) -> bool:
    """Probe a job's first run at its first points and its members. `evaluate` takes X and keys.

    The first points cover the box, and the members lie where a change matters for the result.
    """
    problem = run.job.problem

    def values_at(points: Rows) -> Rows:
        X = points["X"]
        return problem.assessed(X, evaluate(X, points.get("keys")))

    def differing(old: Rows, new: Rows) -> NDArray:
        return rows.differing(old, new, compiled=problem.traceable)

    for stored in filter(None, (run.first or journalled, _members(run))):
        if problem.functions.timeout:  # a call that took too long may be quicker now
            stored = rows.picked(stored, ~rows.failed(stored))
        if costly:
            stored = rows.picked(stored, _most_telling(stored)[:COSTLY_POINTS])
        if (
            not len(stored["X"])
            or not (differs := differing(stored, now := values_at(stored))).any()
        ):
            continue
        at = [int(differs.argmax())]
        if not costly or not differing(rows.picked(now, at), values_at(rows.picked(stored, at)))[0]:
            return False
        warn_unchecked(
            f"{problem.name}: its function gives other values at each call, so it cannot be "
            "checked against the checkpoint (stochastic=True would allow that)"
        )
        break
    return True


def _members(run: Run) -> Rows | None:
    """Those that the function gave values for. The keys of noisy ones are not known."""
    job = run.job
    if job.problem.stochastic or not run.members:
        return None
    earlier = job.warm_start.everything(0, job.problem, job.dtype)
    given = {x.tobytes() for table in earlier for x in table["X"]}
    return rows.picked(run.members, [x.tobytes() not in given for x in run.members["X"]])


def _most_telling(points: Rows) -> NDArray:
    """The rows in order: those nearest to a constraint, the extremes, and then all the others."""
    G = [np.abs(points[name]) for name in rows.CONSTRAINTS if name in points]
    columns = np.nan_to_num(np.column_stack([points["F"], -points["F"], *G]), nan=np.inf)
    if not len(columns):
        return np.zeros(0, int)
    best = columns.argmin(axis=0)
    extremes, active = np.split(best, [2 * points["F"].shape[1]])
    ordered = np.concatenate([active[: COSTLY_POINTS // 2], extremes, np.arange(len(columns))])
    return ordered[np.sort(np.unique(ordered, return_index=True)[1])]
