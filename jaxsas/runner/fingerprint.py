"""Telling whether a problem is the one that a file was written for."""

from typing import Any

import jax
import numpy as np

from jaxsas import code_digests
from jaxsas.checks import digest
from jaxsas.evaluation.rows import Rows, failed
from jaxsas.operators import settings
from jaxsas.runner.plan import Job


def describe(job: Job) -> dict[str, Any]:
    """Everything but the functions and the budget that decides a job's runs, as plain data."""
    problem = job.problem
    data = [
        a
        for a in jax.tree.leaves(problem.data)
        if isinstance(a, int | float | np.ndarray) and np.asarray(a).dtype.kind in "biuf"
    ]
    always = {
        "problem": problem.name,
        "bounds": digest(problem.lower, problem.upper),
        "integer": digest(problem.integer),
        "maximize": [] if problem.maximize is None else np.flatnonzero(problem.maximize).tolist(),
        "constraints": [problem.constraints is not None, problem.equalities is not None],
        "tolerance": problem.tolerance,
        "data": digest(*data),
        "algorithm": job.algorithm.label,
        **job.settings,
        "seeds": digest(job.seeds),
        "initial": digest(*(a for a in job.warm_start[:3] if a is not None)),
        "dtype": job.dtype.name,
        "history": job.history,
    }
    if_any = {
        "variables": problem.variables and code_digests.of_text(problem.variables.describe()),
        "optimizer": job.refinement and job.refinement.trajectory(),
        "algorithm code": code_digests.of_classes(settings.classes(job.algorithm)),
        "being stochastic": problem.stochastic,
        "having a repair": bool(problem.functions.repair),
        "keep_evaluations": job.keep_evaluations,
    }
    return always | {name: value for name, value in if_any.items() if value}


def code_digest(job: Job) -> str:
    """Changes when the functions' code does, or a number that they refer to."""
    functions = [function for _, function in job.problem.functions.by_role()]
    if job.problem.variables is not None:  # options may be functions too
        functions += [getattr(leaf.kind, "options", ()) for leaf in job.problem.variables.leaves]
    return code_digests.of_functions(*functions, job.problem.data)


def same_values(probe: Rows, now: Rows) -> bool:
    """Whether a problem still gives the stored values at the stored points."""
    if (failed(probe) != failed(now)).any() or failed(probe).all():
        return bool((failed(probe) == failed(now)).all())
    if now["F"].shape != probe["F"].shape:
        return False
    tables = (np.column_stack([p["F"], p["violation"]])[~failed(p)] for p in (probe, now))
    old, new = (np.where(table < 1e30, table, -1).astype(float) for table in tables)  # penalties
    rounding = 64 * np.finfo(probe["F"].dtype).eps * np.abs(old)  # other hardware rounds otherwise
    return bool((np.abs(new - old) <= 1e-4 * np.ptp(old, axis=0) + rounding).all())
