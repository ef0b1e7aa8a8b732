"""Calls of `minimize` as data, so that each can be run, timed or only compiled."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jaxsas
from experiments.chunk import BUDGET_GENERATIONS, always_fused
from jaxsas.run.loop.batch import Batch
from jaxsas.run.loop.grouping import form_batches
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import runs_of
from jaxsas.run.programs.placed import Workshop


@dataclass(frozen=True)
class Call:
    """Problems with an algorithm each."""

    problems: list[jaxsas.Problem]
    algorithms: list[jaxsas.Algorithm]
    seeds: range
    evaluations: int
    kernels: str = "accelerator"
    memory_limit: int | None = None

    def minimize(self, **options: Any) -> list[jaxsas.Result]:
        names = ("seeds", "evaluations", "kernels", "memory_limit")
        options = {name: getattr(self, name) for name in names} | options
        with always_fused():  # the program that `compile` has made
            return jaxsas.minimize(self.problems, self.algorithms, progress=False, **options)

    def compile(self) -> list[Batch]:
        """The batches that `minimize` would form for a long run, compiled and not yet started."""
        pairs = zip(self.problems, self.algorithms, strict=True)
        jobs = [Job(*pair, self.seeds, self.evaluations, "float32") for pair in pairs]
        hardware = check_hardware(None, self.kernels, self.memory_limit, alone=True)
        with always_fused():
            batches = form_batches(runs_of(jobs), Workshop(hardware))
        for batch in batches:
            batch.programs.working_bytes()  # waits for the compiler
        return batches


class Shape(NamedTuple):
    size: int
    n_obj: int
    runs: int = 1
    problem: str = "dtlz2"
    n_var: int | None = None

    def __str__(self) -> str:
        sizes = f"N={self.size} M={self.n_obj} runs={self.runs}"
        return f"{self.problem} {sizes}" + (f" D={self.n_var}" if self.n_var else "")

    def get_problem(self) -> jaxsas.Problem:
        return jaxsas.get_problem(self.problem, n_obj=self.n_obj, n_var=self.n_var)

    def call(self, algorithm: str, **options: Any) -> Call:
        searches, budget = [getattr(jaxsas, algorithm)(self.size)], BUDGET_GENERATIONS * self.size
        return Call([self.get_problem()], searches, range(self.runs), budget, **options)
