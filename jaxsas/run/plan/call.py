"""The plan of one call of `minimize`, checked as a whole before any work."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxsas.core import checks
from jaxsas.results.result import Result
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.resources import host_memory


@dataclass(frozen=True)
class Plan:
    """The jobs of a call, and what holds for them all."""

    jobs: list[Job]
    hardware: Hardware
    time_limit: float
    callback: Callable[[Result], Any] | None
    callback_every: int
    checkpoint_every: float | None

    def __post_init__(self) -> None:
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, got {self.callback!r}")
        if self.checkpoint_every is not None:
            checks.real("checkpoint_every", self.checkpoint_every, 0)
        for job in self.jobs:
            if job.problem.fn is None:
                raise TypeError("a problem's fn is None, so it can only be solved through AskTell")
            if self.hardware.distributed and not job.problem.traceable:
                raise ValueError(
                    "several processes need a traceable problem; use executor= instead"
                )
            job.runs_that_fit(self.hardware.memory_limit)
        # The runs hold their members once, and the result holds them again.
        size, memory = sum(job.result_bytes() for job in self.jobs), host_memory()
        if 2 * size > memory:
            raise ValueError(
                f"the result would take {size / 1e9:,.1f} GB, and twice that while it is made, but "
                f"this machine has {memory / 1e9:,.1f} GB; run fewer seeds in each call"
            )
