"""Whether a checkpoint belongs to a call: the same settings, and the same code.

JAX code is its trace, and ordinary Python its declared `version`. Where neither is at hand, the
problem is probed: evaluated again at stored points. Our own code is not compared, since a run
outlives an upgrade.
"""

import logging
import warnings

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows, settings
from jaxsas.core.checks import digest, text_digest
from jaxsas.core.own_code import own_code
from jaxsas.core.rows import GIVEN, Rows
from jaxsas.results.concerns import ResultWarning
from jaxsas.results.files.container import Header
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run
from jaxsas.run.programs.placed import Workshop

DIGESTS = (
    "bounds",
    "integer",
    "variables",
    "data",
    "weights",
    "seeds",
    "initial",
    "optimizer",
    "linear",
)
CALLS_PER_PROBE, LEAST_PROBES, MOST_PROBES = 20, 2, 16

notices = logging.getLogger("jaxsas")


def description(job: Job, seed_count: int) -> Header:
    """Everything but the code and the budget that decides a job's first so many runs."""
    problem = job.problem
    leaves = (a for a in jax.tree.leaves(problem.data) if isinstance(a, int | float | np.ndarray))
    described = {
        "problem": problem.name,
        "bounds": digest(problem.lower, problem.upper),
        "integer": digest(problem.integer),
        "maximize": [] if problem.maximize is None else np.flatnonzero(problem.maximize).tolist(),
        "constraints": [problem.constraints is not None, problem.equalities is not None],
        "tolerance": problem.tolerance,
        "data": digest(*(a for a in leaves if np.asarray(a).dtype.kind in "biuf")),
        "variables": text_digest(problem.variables.describe()) if problem.variables else False,
        "linear": digest(*problem.linear[:3]) if problem.linear else False,
        "being stochastic": problem.stochastic,
        "common_noise": problem.common_noise,
        "spread": problem.near[1] if problem.near else False,
        "having a repair": bool(problem.functions.repair),
        "algorithm": job.algorithm.label,
        "refinement": None,
        **job.settings,
        "optimizer": job.refinement and job.refinement.trajectory(),
        "seeds": digest(job.seeds[:seed_count]),
        "initial": job.initial.digest(seed_count),
        "being evaluated on the host": job.on_host,
        "dtype": job.dtype.name,
        "history": job.history,
    }
    return described | ({} if job.on_host else {"keep_evaluations": job.keep_evaluations})


def other_settings(job: Job, stored: Header) -> str | None:
    """In words, the first setting that differs. One that only one release has is taken to agree."""
    then, now = stored["description"], description(job, stored["seed count"])
    for name in (name for name in now if name in then and then[name] != now[name]):
        hint = ", which may only be added to, at the end" * (name == "seeds")
        values = f" ({then[name]!r}, now {now[name]!r})" * (name not in DIGESTS)
        return f"it differs in {name}{hint}{values}"
    return None


def function_code(job: Job, workshop: Workshop) -> Header:
    """What is known of the problem's functions. A callback is ordinary Python."""
    code: Header = {"version": job.problem.version}
    if not job.on_host and not workshop.tracer.functions(job).calls_back:
        traced = (job.algorithm.size, job.algorithm.batch_size)
        digests = [workshop.tracer.problem(job.problem, job.dtype, n)[0].digest for n in traced]
        code |= {"trace": text_digest(digests), "tracer": _tracer(workshop)}
    return code


def algorithm_code(runs: list[Run], workshop: Workshop) -> Header | None:
    """The trace of a user's algorithm, or None before its search. It is empty for a built-in."""
    job, searching = runs[0].job, [run for run in runs if run.has_begun_searching]
    if not searching:
        return None
    if settings.is_built_in(job.algorithm):
        return {}
    shapes = searching[0].detail_shapes
    trace = workshop.algorithm(job, searching[0].members["F"].shape[1], shapes).rehearsal
    if trace is None or trace.callbacks:
        return {}
    return {
        "trace": trace.digest,
        "tracer": text_digest([_tracer(workshop), sorted(shapes.items())]),
    }


def other_algorithm(job: Job, then: Header | None, now: Header | None) -> str | None:
    """In words, how two results of `algorithm_code` differ."""
    if now is None:
        return None
    if then and now and then["trace"] == now["trace"]:
        return None
    if then and (not now or then["tracer"] == now["tracer"]):
        return "it differs in algorithm code"
    if not settings.is_built_in(job.algorithm):
        _warn_unchecked(f"the checkpoint does not say what code {job.algorithm.name} had")
    return None


def other_functions(runs: list[Run], then: Header, now: Header, workshop: Workshop) -> str | None:
    """In words, how the problem's functions differ from those that gave the stored values."""
    problem = runs[0].job.problem
    if now["version"] is not None and then.get("version") is not None:
        same = now["version"] == then["version"]
        return None if same else f"it is of version {then['version']!r}, not {now['version']!r}"
    if "trace" in now and now["trace"] == then.get("trace"):
        return None
    if not runs[0].job.by_hand and not _gives_stored_values(runs, workshop, "trace" not in now):
        return f"problem {problem.name!r} now gives other values"
    if "trace" in now and now["tracer"] == then.get("tracer"):
        return f"the code or constants of problem {problem.name!r} changed"
    return None


def _gives_stored_values(runs: list[Run], workshop: Workshop, costly: bool) -> bool:
    job, problem = runs[0].job, runs[0].job.problem
    stored = _probe_candidates(runs)
    if costly and rows.count(stored):
        made = sum(run.evaluations + rows.count(run.unfinished) for run in runs)
        count = int(np.clip(made // CALLS_PER_PROBE, LEAST_PROBES, MOST_PROBES))
        stored = rows.picked(stored, _most_telling(stored, count))
        if problem.version is None:
            notices.warning(
                f"jaxsas: {problem.name} is evaluated at {rows.count(stored)} stored points, to "
                "see that it has not changed. Problem(..., version='1') would spare these calls."
            )

    def differing(old: Rows, points: Rows) -> tuple[NDArray, Rows]:
        keys = points["key"].astype(np.uint32) if "key" in points else None
        new = problem.assessed(points["X"], workshop.values(job.problem, points["X"], keys))
        return rows.differing(old, new, compiled=problem.traceable), new

    if not rows.count(stored) or not (found := differing(stored, stored))[0].any():
        return True
    at = [int(found[0].argmax())]
    if not costly or not differing(rows.picked(found[1], at), rows.picked(stored, at))[0].any():
        return False
    _warn_unchecked(
        f"{problem.name}: its function gives other values at each call, so it cannot be checked "
        "against the checkpoint (stochastic=True would allow that)"
    )
    return True


def _probe_candidates(runs: list[Run]) -> Rows:
    """Rows that the function gave: the members, which decide the result, and the first points.

    Under noise only a row with its key will do.
    """
    problem = runs[0].job.problem
    run = next((run for run in runs if run.members or rows.count(run.unfinished)), runs[0])
    members = {} if problem.stochastic else run.members
    if members and run.job.initial.trusted:
        given = {x.tobytes() for table in run.job.initial.tables for x in table["X"]}
        members = rows.picked(members, [x.tobytes() not in given for x in members["X"]])
    table = run.table.done(run.generation) if run.table and problem.stochastic else {}
    latest = rows.picked(table, slice(-run.job.algorithm.size, None)) if "X" in table else {}
    blocks = [members, latest or run.unfinished, runs[0].first or {}]
    names = (*rows.MEMBER_COLUMNS, *rows.CONSTRAINTS, "key", "generation")
    found = rows.joined([{n: block[n] for n in names if n in block} for block in blocks])
    if not rows.count(found) or (problem.stochastic and "key" not in found):
        return {}
    usable = np.isfinite(found["X"]).all(axis=1) & (found.get("generation", 0) != GIVEN)
    if problem.stochastic:
        usable &= np.isfinite(found["key"]).all(axis=1)
    if problem.functions.timeout:  # a call that took too long may be quicker now
        usable &= ~rows.failed(found)
    return rows.picked(found, usable)


def _most_telling(points: Rows, count: int) -> NDArray:
    """So many different points. The nearest to each limit alternate with the extremes."""
    F = np.nan_to_num(np.stack([-points["F"], points["F"]], 2), nan=np.inf).reshape(
        len(points["F"]), -1
    )
    G = [np.abs(points[name]) for name in rows.CONSTRAINTS if name in points]
    active = np.nan_to_num(np.column_stack([F[:, :0], *G]), nan=np.inf).argmin(axis=0)
    turns = np.concatenate([2 * np.arange(F.shape[1]), 2 * np.arange(len(active)) + 1])
    telling = np.concatenate([F.argmin(axis=0), active])[np.argsort(turns)]
    ordered = np.concatenate([telling, np.random.default_rng(0).permutation(len(F))])
    first = np.unique(points["X"][ordered], axis=0, return_index=True)[1]
    return ordered[np.sort(first)[:count]]


def _warn_unchecked(what: str) -> None:
    warnings.warn(f"{what}; the run carries on as if nothing had changed", ResultWarning, 2)


def _tracer(workshop: Workshop) -> str:
    """A digest of all but the user's code that decides a trace."""
    hardware = workshop.hardware
    return text_digest(
        (jax.__version__, own_code.digest, hardware.local[0].platform, hardware.kernels)
    )
