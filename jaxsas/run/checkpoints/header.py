"""What a checkpoint's header says of each job, to tell whether it belongs to a call."""

import contextlib
import copy
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsas.core.checks import digest, text_digest
from jaxsas.results.files import container
from jaxsas.results.files.atomic import as_path
from jaxsas.run.checkpoints.migrations import (
    IMPLIED_DESCRIPTIONS,
    OPTIONAL_DESCRIPTIONS,
    RETIRED_DESCRIPTIONS,
)
from jaxsas.run.plan.job import Job

DIGESTS = (
    "bounds", "integer", "variables", "data", "weights", "seeds", "initial", "optimizer",
    "earlier rows", "linear",
)  # fmt: skip


def entry(job: Job) -> dict[str, Any]:
    rules = [rule.describe() for rule in job.rules]
    own = {"description": _description(job), "rules": rules, "left out": job.left_out}
    return own | {"seed count": len(job.seeds)}


def entries_as_stored(
    header: dict[str, Any], arrays: container.Arrays, jobs: list[Job]
) -> list[Any]:
    """The jobs' entries without the seeds beyond the file's number of them, which are new runs."""
    counts = [
        own.get("seed count", len(arrays.get("0/seeds", ()))) for own in header.get("jobs", ())
    ]
    count = max(counts, default=0) or None

    def shortened(job: Job) -> Job:
        job, start = copy.copy(job), job.warm_start
        per_seed = {name: getattr(start, name) for name in ("X", "F", "G", "earlier", "started")}
        start = start._replace(**jax.tree.map(lambda rows: rows[:count], per_seed))
        vars(job).update(seeds=job.seeds[:count], warm_start=start)
        return job

    return [entry(shortened(job)) for job in jobs]


def _description(job: Job) -> dict[str, Any]:
    """Everything but the code and the budget that decides a job's runs, as plain data."""
    problem, earlier = job.problem, job.warm_start.earlier or {}
    outnumber = job.warm_start.left_over > 0 or job.warm_start.table is not None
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
        "variables": problem.variables and text_digest(problem.variables.describe()),
        "linear": problem.linear and digest(*problem.linear[:3]),
        "optimizer": job.refinement and job.refinement.trajectory(),
        "earlier rows": outnumber and digest(earlier["X"], earlier["F"], earlier["violation"]),
        "being stochastic": problem.stochastic,
        "common_noise": problem.common_noise,
        "spread": problem.near and problem.near[1],
        "having a repair": bool(problem.functions.repair),
        "keep_evaluations": job.keep_evaluations,
    }
    return always | {name: value for name, value in if_any.items() if value}


def filled_in_settings(paths: Any, count: int) -> list[dict[str, Any]]:
    """For each of `count` jobs, the values of the settings that its first call left out.

    "with earlier rows" is among them, and says whether the description has those. They are {}
    if there is no checkpoint, or a faulty one, which opening it will report.
    """
    if isinstance(paths, list | tuple):
        own = [filled_in_settings(path, 1)[0] for path in paths]
        return own if len(own) == count else [{}] * count
    with contextlib.suppress(OSError, LookupError, TypeError, ValueError):
        jobs = container.read(file_of(paths), arrays=False)[0]["jobs"]
        if len(jobs) == count:  # a file need not say what was left out
            return [
                {name: job["description"].get(name) for name in job.get("left out", ["pop_size"])}
                | {"with earlier rows": "earlier rows" in job["description"]}
                for job in jobs
            ]
    return [{}] * count


def file_of(path: Any) -> Path:
    path = as_path("checkpoint", path)
    return path / "checkpoint.npz" if path.is_dir() else path


def difference(header: dict[str, Any], entries: list[dict[str, Any]]) -> str | None:
    """In words, the first thing in which a file is not of the call that has these "jobs"."""
    if header["kind"] != "checkpoint":
        return f"it holds a {header['kind']}"
    if len(header["jobs"]) != len(entries):
        return f"it has {len(header['jobs'])} problems, not {len(entries)}"
    for stored, entry in zip(header["jobs"], entries, strict=True):
        now = entry["description"]
        then = {name: now.get(name) for name in OPTIONAL_DESCRIPTIONS}
        then |= {name: value for name, value in IMPLIED_DESCRIPTIONS.items() if name in now}
        then |= stored["description"]
        for name in {**now, **then}:
            if then.get(name) != now.get(name) and name not in RETIRED_DESCRIPTIONS:
                values = f" ({then.get(name)!r}, now {now.get(name)!r})"
                hint = ", which may only be added to, at the end" * (name == "seeds")
                return f"it differs in {name}{hint}" + values * (name not in DIGESTS)
    return None
