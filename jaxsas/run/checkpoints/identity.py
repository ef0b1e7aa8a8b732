"""Whether a call's code is the code that wrote a checkpoint. In doubt, it counts as changed.

JAX code is known by its trace, and ordinary Python by its fingerprint. Where neither decides, a
problem's functions are probed. Our own code is not compared, since a run outlives an upgrade.
"""

import enum
import warnings
from typing import Any

import jax

from jaxsas.core import rows, settings
from jaxsas.core.checks import text_digest
from jaxsas.core.fingerprint import Fingerprint, file_stamp, fingerprint
from jaxsas.core.own_code import own_code
from jaxsas.results.concerns import ResultWarning
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run
from jaxsas.run.programs.tracing import TracedJob, rehearsed, trace_algorithm

Mark = dict[str, Any]  # what a checkpoint's header says of some code


class Verdict(enum.Enum):
    SAME = enum.auto()
    CHANGED = enum.auto()
    UNKNOWN = enum.auto()


def verdict(then: Mark, now: Mark) -> Verdict:
    if then.get("trace") and now.get("trace"):
        if then["trace"] == now["trace"]:
            return Verdict.SAME
        if then["tracer"] == now["tracer"]:  # otherwise the same code may trace differently
            return Verdict.CHANGED
    same_python = not set(then.get("python", ())).isdisjoint(now.get("python", ()))
    if same_python and all(file_stamp(path) == own for path, own in then["files"].items()):
        return Verdict.SAME
    return Verdict.UNKNOWN


def function_mark(job: Job, traced: TracedJob | None, hardware: Hardware) -> Mark:
    """Of a problem's functions. A callback is ordinary Python, and its trace says nothing of it."""
    if traced and not traced.calls_back:
        return {"trace": traced.digest, "tracer": _tracer(hardware)}
    return _python_mark(job.problem.functions.fingerprint(job.problem.data))


def after_use(mark: Mark, job: Job, *, last: bool) -> Mark:
    """A function may change what it refers to, as when it counts its calls or writes a log.

    So files that have changed during the run are dropped from its mark. At the `last` save its
    present fingerprint is added, for a resumption in the same process.
    """
    if "python" not in mark:
        return mark
    files = {path: own for path, own in mark["files"].items() if file_stamp(path) == own}
    latest = [job.problem.functions.fingerprint(job.problem.data).digest] if last else []
    return {"python": list(dict.fromkeys(filter(None, mark["python"] + latest))), "files": files}


def algorithm_mark(run: Run, budget: int | None, hardware: Hardware) -> Mark:
    """Of the algorithm of a run that has a state, traced as for that budget."""
    job, n_obj, details = (
        run.job,
        run.members["F"].shape[1],
        rows.numeric(rows.details(run.members)),
    )
    traced = trace_algorithm(job, n_obj, details, hardware, budget)
    trace = traced.rehearsal or rehearsed(job, traced.search, n_obj, details).rehearsal
    assert trace is not None
    own = {"trace": not trace.callbacks and trace.digest, "tracer": _tracer(hardware)}
    return own | _python_mark(fingerprint(settings.classes(job.algorithm))) | {"budget": budget}


def warn_unchecked(what: str) -> None:
    warnings.warn(f"{what}; the run carries on as if nothing had changed", ResultWarning, 2)


def _python_mark(found: Fingerprint) -> Mark:
    files = {path: file_stamp(path) for path in found.files}
    return {"python": [found.digest] if found.digest else [], "files": files}


def _tracer(hardware: Hardware) -> str:
    """All but the user's code that decides a trace."""
    return text_digest((jax.__version__, own_code.digest, jax.default_backend(), hardware.kernels))
