"""Dividing the runs of JAX problems into batches, over devices and within their memory.

With the accelerator kernels a batch is all the runs of one shape, whatever their problems, laid
out as [job, seed]. With the CPU kernels it is one run: its matrices stay in the cache, its loops
end when it is done and not when the slowest is, and one program serves any number of runs.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsas.run.batches.compiled import Block, CompiledBatch, Group
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Runs
from jaxsas.run.programs.placed import PlacedProgram, placement_of
from jaxsas.run.programs.step import Inputs, Layout, Program
from jaxsas.run.programs.tracing import TracedJob

_function = attrgetter("function_identity")


def compiled_batches(
    runs: Runs, traced: dict[Job, TracedJob], hardware: Hardware
) -> list[CompiledBatch]:
    """This process's batches. Every process reaches the same division of the runs."""
    groups: dict[Any, Group] = {}
    for job, own in traced.items():
        # Functions differ in the shapes of their details, so those that return any stand alone.
        alone = _is_detailed(job, own) and _function(own)
        long_sums = own.functions.has_long_sums(job.algorithm.batch_size)  # other compiler options
        key = own.algorithm.identity, job.problem.n_obj, job.dtype, own.logged, alone, long_sums
        groups.setdefault(key, {})[job] = own
    placed: dict[Any, Any] = {}
    divisions = [_Division(group, runs, hardware, placed) for group in groups.values()]
    if hardware.kernels == "cpu":
        return [batch for division in divisions for batch in division.single_runs()]
    return _fitted([draft for division in divisions for draft in division.stacked_runs()])


class _Draft(NamedTuple):
    """A batch that is being compiled, and may turn out to need more memory than the limit."""

    batch: CompiledBatch
    limit: int
    split: Callable[[float], Iterator["_Draft"]]  # given the bytes that one run needs


def _fitted(drafts: list[_Draft]) -> list[CompiledBatch]:
    """Batches that fit. All drafts compile at once, since none is waited for until all exist."""
    batches, parts = [], list[_Draft]()
    for batch, limit, split in drafts:
        try:
            needed = batch.working_bytes()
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
class _Division:
    """The batches of one group."""

    group: Group
    runs: Runs
    hardware: Hardware
    placed: dict[Any, Any]  # the arrays that are on a device already, for the whole call
    compiled: dict[Any, Any] = field(default_factory=dict)  # the code that its batches share

    def single_runs(self) -> Iterator[CompiledBatch]:
        """One program for the whole group, with a branch for each distinct function."""
        group, devices = self.group, self.hardware.devices
        distinct = {_function(own): own for own in group.values()}
        everyone = [run for job in group for run in self.runs[job]]
        for device in self.hardware.local:
            programs = {}
            for job, own in group.items():
                # Only its own branch runs. The others get any instance of the right shapes.
                instances = tuple(m.instance for m in (distinct | {_function(own): own}).values())
                branch = np.asarray(list(distinct).index(_function(own)), np.int32)
                inputs = Inputs(own.algorithm.search, instances, branch)
                programs[job] = self._program(job, list(distinct.values()), inputs, device)
            for run in everyone[devices.index(device) :: len(devices)]:
                if not run.stopped:
                    yield CompiledBatch(programs[run.job], [[run]], group)

    def stacked_runs(self) -> Iterator[_Draft]:
        group, devices = self.group, self.hardware.devices
        order = list(dict.fromkeys(map(_function, group.values())))
        blocks: dict[Any, Block] = {}
        for job in sorted(group, key=lambda job: order.index(_function(group[job]))):
            live = [run for run in self.runs[job] if not run.stopped]
            given = job.warm_start.X.shape[1], job.warm_start.known, job.recalled
            # Runs differ in generation only when they come from a checkpoint.
            for generation in sorted({run.generation for run in live}):
                row = [run for run in live if run.generation == generation]
                key = generation, len(row), job.last_generation, given
                blocks.setdefault(key, []).append(row)
        for block in blocks.values():
            for part, device in zip(_split(block, len(devices)), devices, strict=False):
                if device in self.hardware.local:
                    yield from self._drafts(part, device, whole=True)

    def _drafts(
        self, block: Block, device: Any, run_bytes: float | None = None, *, whole: bool = False
    ) -> Iterator[_Draft]:
        """Split a block until its parts should fit, if a run needs so much or as is estimated."""
        job, count, limit = block[0][0].job, len(block) * len(block[0]), self.hardware.memory_limit
        parts = _split(block, -(-count // job.runs_that_fit(limit, run_bytes)))
        if len(parts) > 1:
            for part in parts:
                yield from self._drafts(part, device, run_bytes)
            return
        program = self._stacked_program(job, [self.group[row[0].job] for row in block], device)
        batch = CompiledBatch(program, block, self.group, keep_on_device=whole)
        yield _Draft(batch, limit, functools.partial(self._drafts, block, device))

    def _stacked_program(self, job: Job, rows: list[TracedJob], device: Any) -> PlacedProgram:
        segments = [list(own) for _, own in itertools.groupby(rows, _function)]
        search, search_axes = _stack_where_different([own.algorithm.search for own in rows])
        instances, instance_axes = zip(
            *(_stack_where_different([own.instance for own in same]) for same in segments),
            strict=True,
        )
        layout = Layout(tuple(map(len, segments)), search_axes, instance_axes)
        firsts = [same[0] for same in segments]
        return self._program(job, firsts, Inputs(search, instances), device, layout)

    def _program(
        self, job: Job, distinct: list[TracedJob], inputs: Inputs, device: Any, layout: Any = None
    ) -> PlacedProgram:
        algorithm, own, sharing = job.algorithm, self.group[job], self._sharing() if layout else ()
        functions = tuple(other.functions for other in distinct)
        sizes = algorithm.size, algorithm.batch_size, algorithm.steps
        shares, detailed = max(1, len(sharing)), _is_detailed(job, own)
        return PlacedProgram(
            Program(*sizes, functions, job.refinement, layout, detailed, shares),
            inputs,
            placement_of(job, device, self.hardware.kernels, sharing),
            built_in=own.algorithm.rehearsal is None,
            compiled=self.compiled.setdefault((device, layout, functions), {}),
            placed=self.placed,
        )

    def _sharing(self) -> tuple[Any, ...]:
        """The devices over which a call's only run shares out its evaluations, if it can."""
        (job, own), devices = next(iter(self.group.items())), self.hardware.devices
        alone = sum(map(len, self.runs.values())) == 1 and not self.hardware.distributed
        divisible = 1 < len(devices) <= job.algorithm.batch_size
        return devices if alone and divisible and not own.calls_back else ()


def _is_detailed(job: Job, traced: TracedJob) -> bool:
    return traced.logged or job.needs_details


def _split(block: Block, count: int) -> list[Block]:
    """At most `count` blocks of nearly equal size, cut along the longer axis."""

    def spans(length: int) -> list[slice]:
        ends = np.linspace(0, length, min(count, length) + 1).round().astype(int)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    if len(block) > len(block[0]):
        return [block[span] for span in spans(len(block))]
    return [[row[span] for row in block] for span in spans(len(block[0]))]


def _stack_where_different(trees: Sequence[Any]) -> tuple[Any, tuple[int | None, ...]]:
    """One tree for all, and the axis of each leaf for `vmap`. What the jobs share is held once."""
    columns = list(zip(*map(jax.tree.leaves, trees), strict=True))
    shared = [all(a is own[0] or np.array_equal(a, own[0]) for a in own) for own in columns]
    leaves = [own[0] if same else np.stack(own) for own, same in zip(columns, shared, strict=True)]
    axes = tuple(None if same else 0 for same in shared)
    return jax.tree.unflatten(jax.tree.structure(trees[0]), leaves), axes
