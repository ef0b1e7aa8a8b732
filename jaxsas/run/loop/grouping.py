"""Dividing the runs of a call into batches, over devices and within their memory.

A Python run is a batch by itself. So is a JAX run with the CPU kernels: its matrices stay in the
cache, its loops end when it is done and not when the slowest is, and one program serves any number
of runs. With the accelerator kernels a batch is all the runs of one shape, whatever their
problems, laid out as [job, seed].
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxsas.run.loop.batch import Batch, Stacking
from jaxsas.run.loop.on_device import OnDevice
from jaxsas.run.loop.on_host import OnHost
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run, Runs
from jaxsas.run.programs.placed import Programs, Workshop, can_fuse, keeps_table

# From so many steps in all, the fused program saves more than it costs to compile after an edit.
FUSED_STEPS = 5000

Block = list[list[Run]]  # [job][seed], with as many seeds in each row


def form_batches(runs: Runs, workshop: Workshop) -> list[Batch]:
    """This process's batches. Every process reaches the same division of the runs."""
    hosted: list[Batch] = []
    alike: dict[Hashable, list[Job]] = {}
    for job in runs:
        if job.problem.traceable:
            alike.setdefault(_shape_of(job, workshop), []).append(job)
        else:
            programs = Programs(workshop, [job], workshop.hardware.local[0])
            going = (run.with_table() for run in runs[job] if not run.stopped)
            hosted += [Batch([run], OnHost(run, programs), programs) for run in going]
    groups = [_Group(jobs, runs, workshop) for jobs in alike.values()]
    if workshop.hardware.kernels == "cpu":
        return [batch for group in groups for batch in group.single_runs()] + hosted
    return _fitted([draft for group in groups for draft in group.stacked_runs()]) + hosted


def _shape_of(job: Job, workshop: Workshop) -> Hashable:
    """Equal for JAX jobs that can share their programs."""
    functions, n_obj = workshop.tracer.functions(job), job.problem.n_obj or 0
    algorithm = workshop.algorithm(job, n_obj, workshop.tracer.detail_shapes(job))
    logged = keeps_table(job, functions)
    # Functions differ in the shapes of their details, so those that return any stand alone.
    alone = (logged or job.needs_details) and functions.code
    return algorithm.identity, n_obj, job.dtype, logged, alone, can_fuse(functions)


class _Draft(NamedTuple):
    """A batch that is being compiled, and may turn out to need more memory than the limit."""

    batch: Batch
    limit: int
    split: Callable[[float], Iterator["_Draft"]]  # given the bytes that one run needs


def _fitted(drafts: list[_Draft]) -> list[Batch]:
    """Batches that fit. All drafts compile at once, since none is waited for until all exist."""
    batches, parts = [], list[_Draft]()
    for batch, limit, split in drafts:
        try:
            needed = batch.programs.working_bytes()
        except jax.errors.JaxRuntimeError as error:
            # A GPU's compiler may allocate the buffers, and so fail before it reports their size.
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if len(batch.runs) == 1:
                raise ValueError("one run is too large for the device; lower pop_size") from error
            needed = limit + 1  # so it is halved
        if needed > limit:
            parts += split(needed / len(batch.runs))
        else:
            batches.append(batch)
    return batches + (_fitted(parts) if parts else [])


@dataclass
class _Group:
    """JAX jobs of one shape."""

    jobs: list[Job]
    runs: Runs  # of the whole call
    workshop: Workshop

    def single_runs(self) -> Iterator[Batch]:
        hardware = self.workshop.hardware
        everyone = [run for job in self.jobs for run in self.runs[job]]
        for device in hardware.local:
            programs = {
                job: Programs(self.workshop, [job], device, fused=self._fused) for job in self.jobs
            }
            for run in everyone[hardware.devices.index(device) :: len(hardware.devices)]:
                if not run.stopped:
                    yield self._batch([run], programs[run.job], Stacking())

    def stacked_runs(self) -> Iterator[_Draft]:
        hardware, order = self.workshop.hardware, list(dict.fromkeys(map(self._code, self.jobs)))
        blocks: dict[Hashable, Block] = {}
        for job in sorted(self.jobs, key=lambda job: order.index(self._code(job))):
            live = [run for run in self.runs[job] if not run.stopped]
            # Runs differ in their progress only when they come from a checkpoint.
            for progress in sorted({(run.generation, run.evaluations) for run in live}):
                row = [run for run in live if (run.generation, run.evaluations) == progress]
                key = progress[0], len(row), job.last_generation(*progress), job.known, job.recalled
                blocks.setdefault(key, []).append(row)
        for block in blocks.values():
            parts = _split(block, len(hardware.devices))
            for part, device in zip(parts, hardware.devices, strict=False):
                if device in hardware.local:
                    yield from self._drafts(part, device, whole=True)

    @functools.cached_property
    def _fused(self) -> list[Job] | None:
        """One job for each distinct function, if the runs are to have the fused program.

        An algorithm whose loop becomes one kernel always has it. Its steps are too small for three
        calls each, and the objective rounds differently inside that kernel than it does alone.
        """
        first = self.jobs[0]
        if first.refinement or not can_fuse(self.workshop.tracer.functions(first)):
            return None
        steps = sum(len(j.seeds) * j.last_generation() * j.algorithm.steps for j in self.jobs)
        if steps < FUSED_STEPS and not first.algorithm.traits.loop_bound:
            return None
        return list({self._code(job): job for job in self.jobs}.values())

    def _drafts(
        self,
        block: Block,
        device: jax.Device,
        run_bytes: float | None = None,
        *,
        whole: bool = False,
    ) -> Iterator[_Draft]:
        """Split a block until its parts should fit, if a run needs so much or as is estimated."""
        shape, limit = (len(block), len(block[0])), self.workshop.hardware.memory_limit
        fitting = block[0][0].job.runs_that_fit(limit, run_bytes)
        if len(parts := _split(block, -(-shape[0] * shape[1] // fitting))) > 1:
            for part in parts:
                yield from self._drafts(part, device, run_bytes)
            return
        jobs, runs = [row[0].job for row in block], [run for row in block for run in row]
        programs = Programs(
            self.workshop, jobs, device, stacked=True, fused=self._fused, sharing=self._sharing()
        )
        batch = self._batch(runs, programs, Stacking(shape), resident=whole)
        yield _Draft(batch, limit, functools.partial(self._drafts, block, device))

    def _batch(
        self, runs: list[Run], programs: Programs, stacking: Stacking, *, resident: bool = True
    ) -> Batch:
        runs = [run.with_table() if programs.keeps_table else run for run in runs]
        return Batch(
            runs, OnDevice(runs, programs, stacking), programs, stacking, resident=resident
        )

    def _sharing(self) -> tuple[jax.Device, ...]:
        """The devices over which a call's only run shares out its evaluations, if it can."""
        job, hardware = self.jobs[0], self.workshop.hardware
        alone = sum(map(len, self.runs.values())) == 1 and not hardware.distributed
        divisible = 1 < len(hardware.devices) <= job.algorithm.batch_size
        calls_back = self.workshop.tracer.functions(job).calls_back
        return hardware.devices if alone and divisible and not calls_back else ()

    def _code(self, job: Job) -> str:
        return self.workshop.tracer.functions(job).code


def _split(block: Block, count: int) -> list[Block]:
    """At most `count` blocks of nearly equal size, cut along the longer axis."""

    def spans(length: int) -> list[slice]:
        ends = np.linspace(0, length, min(count, length) + 1).round().astype(int)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    if len(block) > len(block[0]):
        return [block[span] for span in spans(len(block))]
    return [[row[span] for row in block] for span in spans(len(block[0]))]
