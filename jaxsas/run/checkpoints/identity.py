"""Whether a call's code is the code that wrote a checkpoint. In doubt, it counts as changed.

JAX code is known by its trace, and ordinary Python by its fingerprint. Where neither decides, a
problem's functions are probed. Our own code is not compared, since a run outlives an upgrade.
"""

import enum
import warnings
from typing import NamedTuple

import jax

from jaxsas.core import rows, settings
from jaxsas.core.checks import text_digest
from jaxsas.core.own_code import own_code
from jaxsas.core.watch import Mark, Watch
from jaxsas.results.concerns import ResultWarning
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run
from jaxsas.run.programs.tracing import TracedJob, rehearsal, trace_algorithm


class Verdict(enum.Enum):
    SAME = enum.auto()
    CHANGED = enum.auto()
    UNKNOWN = enum.auto()


class Code(NamedTuple):
    """Some code as it is now. A callback is ordinary Python, so with one there is no `trace`."""

    trace: str | None
    watches: dict[str, Watch]
    tracer: str  # a digest of all else that decides a trace

    def mark(self) -> Mark:
        python = {name: watch.mark() for name, watch in self.watches.items()}
        return {"trace": self.trace, "tracer": self.tracer, "python": python}

    def verdict(self, then: Mark) -> Verdict:
        if self.trace and self.trace == then.get("trace"):
            return Verdict.SAME
        marks = then.get("python", {})
        same_python = marks.keys() == self.watches.keys() and all(
            watch.matches(marks[name]) for name, watch in self.watches.items()
        )
        if self.trace and then.get("trace") and self.tracer == then["tracer"]:
            # The same Python can give another trace, as when it sums over a set of names.
            return Verdict.UNKNOWN if same_python else Verdict.CHANGED
        return Verdict.SAME if same_python else Verdict.UNKNOWN


def function_code(job: Job, traced: TracedJob | None, hardware: Hardware) -> Code:
    trace = traced.digest if traced and not traced.calls_back else None
    return Code(trace, job.watches, _tracer(hardware))


def algorithm_code(run: Run, budget: int | None, hardware: Hardware) -> Code:
    """The algorithm of a run that has a state, traced as for that budget."""
    job, members = run.job, run.members
    shapes = members["F"].shape[1], rows.numeric(rows.details(members))
    traced = trace_algorithm(job, *shapes, hardware, budget)
    trace = traced.rehearsal or rehearsal(job, traced.search, *shapes)
    classes = Watch(settings.classes(job.algorithm), versions=False)  # to outlive an upgrade of JAX
    return Code(None if trace.callbacks else trace.digest, {"classes": classes}, _tracer(hardware))


def warn_unchecked(what: str) -> None:
    warnings.warn(f"{what}; the run carries on as if nothing had changed", ResultWarning, 2)


def _tracer(hardware: Hardware) -> str:
    return text_digest((jax.__version__, own_code.digest, jax.default_backend(), hardware.kernels))
