"""What a checkpoint's header says of each job, to tell whether it belongs to a call."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsas.core.checks import digest, text_digest
from jaxsas.results.files import container
from jaxsas.results.files.atomic import as_path
from jaxsas.run.checkpoints.migrations import OPTIONAL_DESCRIPTIONS, RETIRED_DESCRIPTIONS
from jaxsas.run.plan.job import Job

DIGESTS = (
    "bounds", "integer", "variables", "data", "weights", "seeds", "initial", "optimizer",
    "earlier rows", "linear",
)  # fmt: skip


def entry(job: Job) -> dict[str, Any]:
    rules = [rule.describe() for rule in job.rules]
    return {"description": _description(job), "rules": rules, "left out": job.left_out}


def _description(job: Job) -> dict[str, Any]:
    """Everything but the code and the budget that decides a job's runs, as plain data."""
    problem, earlier = job.problem, job.warm_start.earlier or {}
    outnumber = earlier and earlier["X"].shape[1] > job.warm_start.known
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
        "having a repair": bool(problem.functions.repair),
        "keep_evaluations": job.keep_evaluations,
    }
    return always | {name: value for name, value in if_any.items() if value}


def filled_in_settings(paths: Any, count: int) -> list[dict[str, Any]]:
    """For each of `count` jobs, the values of the settings that its first call left out.

    They are {} if there is no checkpoint, or a faulty one, which opening it will report.
    """
    if isinstance(paths, list | tuple):
        own = [filled_in_settings(path, 1)[0] for path in paths]
        return own if len(own) == count else [{}] * count
    with contextlib.suppress(OSError, LookupError, TypeError, ValueError):
        jobs = container.read(file_of(paths), arrays=False)[0]["jobs"]
        if len(jobs) == count:  # a file need not say what was left out
            return [
                {name: job["description"].get(name) for name in job.get("left out", ["pop_size"])}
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
        then = {name: now.get(name) for name in OPTIONAL_DESCRIPTIONS} | stored["description"]
        for name in {**now, **then}:
            if then.get(name) != now.get(name) and name not in RETIRED_DESCRIPTIONS:
                values = f" ({then.get(name)!r}, now {now.get(name)!r})"
                return f"it differs in {name}" + values * (name not in DIGESTS)
    return None
