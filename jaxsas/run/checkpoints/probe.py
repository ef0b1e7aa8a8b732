"""Telling whether a function is still the one that gave some stored values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsas.core import noise, rows
from jaxsas.core.rows import Rows, Values, failed

PYTHON_PROBE_POINTS = 8


def is_unchanged(run: Any, evaluate: Callable[..., Values]) -> bool:
    """`run` is the first of its job, as a checkpoint restored it. `evaluate` takes X and keys."""
    problem, (probe, keys) = run.job.problem, _stored(run)
    if probe and not problem.traceable:
        unsure = failed(probe) & bool(problem.functions.timeout)  # it may be quicker now
        chosen = np.flatnonzero(~unsure)[:PYTHON_PROBE_POINTS]
        probe, keys = rows.picked(probe, chosen), None if keys is None else keys[chosen]
    if not probe or not len(X := probe["X"]):
        return True
    return _same_values(probe, rows.assessed(X, evaluate(X, keys), problem.tolerance))


def _stored(run: Any) -> tuple[Rows | None, Any]:
    """Points that the function gave values for, and the keys that they had."""
    job, noisy = run.job, run.job.problem.stochastic
    if run.probe:
        return run.probe, noise.keys(run.seed, 0, len(run.probe["X"])) if noisy else None
    if run.members and not noisy:
        given = (job.warm_start.earlier or {"X": job.warm_start.X})["X"][0].astype(job.dtype)
        known = {x.tobytes() for x in given}
        return rows.picked(run.members, [x.tobytes() not in known for x in run.members["X"]]), None
    page = run.journal(0)
    return page.journal.evaluated(page.job, job.problem, job.dtype)


def _same_values(probe: Rows, now: Rows) -> bool:
    """Whether a problem still gives the stored values at the stored points."""
    if (failed(probe) != failed(now)).any() or failed(probe).all():
        return bool((failed(probe) == failed(now)).all())
    if now["F"].shape != probe["F"].shape:
        return False
    tables = (np.column_stack([p["F"], p["violation"]])[~failed(p)] for p in (probe, now))
    old, new = (np.where(table < 1e30, table, -1).astype(float) for table in tables)  # penalties
    rounding = 64 * np.finfo(probe["F"].dtype).eps * np.abs(old)  # other hardware rounds otherwise
    return bool((np.abs(new - old) <= 1e-4 * np.ptp(old, axis=0) + rounding).all())
