"""The fused program that `minimize` compiles for a long run, so that it can be counted."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxsas
from jaxsas._backend import forms
from jaxsas._backend.arrays import PyTree
from jaxsas.core.own_code import own_code
from jaxsas.operators import subproblems
from jaxsas.run.loop import grouping
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.programs.compiler import Executable, compile_for
from jaxsas.run.programs.placed import Placed, Programs, Workshop
from jaxsas.run.programs.tracing import blank_points

CARD_MEMORY = 60 * 10**9  # the default `memory_limit` on an H100, rounded
BUDGET_GENERATIONS = 1000  # as in the paper


@contextlib.contextmanager
def blank_setups() -> Iterator[None]:
    """Meanwhile a large table of neighbours, which is slow to make, has only its shape."""
    tabulate = subproblems._traced_subproblems

    def blank(*arguments: Any) -> Any:
        shapes = tabulate.eval_shape(*arguments)
        return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)

    with mock.patch.object(subproblems, "_traced_subproblems", blank):
        own_code.record()  # or the patched code would be traced as a user's is
        yield
    own_code.record()


def always_fused() -> contextlib.AbstractContextManager[object]:
    """Meanwhile even a short run is made as a long one is, so that it can serve as a warm-up."""
    return mock.patch.object(grouping, "FUSED_STEPS", 0)


@dataclass(frozen=True)
class Chunk:
    """What `minimize` compiles for a batch, and passes to it."""

    job: Job
    programs: Programs
    fused: Placed
    seeds: Any

    @classmethod
    def of(
        cls,
        algorithm: jaxsas.Algorithm,
        problem: jaxsas.Problem,
        runs: int,
        kernels: str,
        *,
        blank: bool = False,
    ) -> "Chunk":
        job = Job(problem, algorithm, runs, BUDGET_GENERATIONS * algorithm.size, "float32")
        workshop, stacked = Workshop(check_hardware(None, kernels, CARD_MEMORY)), kernels != "cpu"
        device = workshop.hardware.local[0]
        programs = Programs(workshop, [job], device, stacked=stacked, fused=[job])
        with blank_setups() if blank else contextlib.nullcontext():
            fused = programs.fused(problem.n_obj or 0, {})
        seeds = np.arange(runs, dtype=np.uint32).reshape((1, runs) if stacked else ())
        return cls(job, programs, fused, seeds)

    def blank_state(self) -> PyTree:
        """The shapes of the state."""
        n_obj, shape = self.job.problem.n_obj or 0, (*self.seeds.shape, self.job.algorithm.size)
        init = self.programs.steps(n_obj, {}).init
        with forms.using(self.fused.placement.kernels):
            return jax.eval_shape(
                init.function, init.inputs, *blank_points(self.job, shape, n_obj, {})
            )

    def first_state(self) -> PyTree:
        size, zero = self.job.algorithm.size, np.int32(0)
        points = [self.programs.sample(self.job, size, seed, 0) for seed in self.seeds.ravel()]
        X = np.reshape(points, (*self.seeds.shape, size, -1))
        made = self.programs.evaluate(size)(X, np.zeros(X.shape[:-1], bool), self.seeds, zero, zero)
        return self.programs.steps(self.job.problem.n_obj or 0, {}).init(made.points, {})

    def through(self, state: PyTree, generations: range) -> tuple[PyTree, ...]:
        """The arguments of `Fused.advance` for these generations, counted from 0."""
        steps = self.job.algorithm.steps
        done, last = (np.int32(at * steps) for at in (generations.start, generations.stop))
        return self.fused.inputs, state, self.seeds, done + 1, last

    def compiled(self, state: PyTree) -> Executable:
        return compile_for(self.fused.function, self.through(state, range(1)), self.fused.placement)
