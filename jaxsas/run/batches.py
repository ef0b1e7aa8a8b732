"""Runs of traced problems, in batches whose state stays on their device.

With the accelerator kernels a batch is all the runs of one shape, whatever their problems, laid
out as [job, seed]. With the CPU kernels it is one run: its matrices stay in the cache, its loops
end when it is done and not when the slowest is, and one program serves any number of runs.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxsas.core import rows
from jaxsas.run.checkpoints.layout import restored_state, state_arrays
from jaxsas.run.evaluation.log import identities
from jaxsas.run.plan.hardware import Hardware
from jaxsas.run.plan.job import Batch, Job, Run, Runs
from jaxsas.run.programs.placed import PlacedProgram, sample, sampler, values_at
from jaxsas.run.programs.step import Inputs, Layout, Program
from jaxsas.run.programs.tracing import Traced, population_shape

Block = list[list[Run]]  # [job][seed], with as many seeds in each row
Group = dict[Job, Traced]  # jobs that can share a program


class CompiledBatch(Batch):
    """A run that has stopped stays in the batch, and is no longer read."""

    def __init__(
        self, program: PlacedProgram, block: Block, group: Group, *, keep_on_device: bool = True
    ) -> None:
        self.runs, self.program = [run for row in block for run in row], program
        self.device, self._keep_on_device = program.target.device, keep_on_device
        self._shape = () if program.program.layout is None else (len(block), len(block[0]))
        self._seeds = self._stack([run.seed for run in self.runs])
        self._group, self._job = group, self.runs[0].job
        # `self.program(Program.f, ...)` runs step.py's `Program.f`, compiled, on the device.
        self._logged = program.program.logged  # whether every evaluation comes to the host

        job, zero = self._job, np.int32(0)
        population = population_shape(job, job.problem.n_obj or 0, self._shape)
        state = program.prepare(Program.init, population).output
        program.prepare(Program.report, state)
        sampler(job, self.device)
        if fresh := job.evaluations(0):
            self._first_keys = program.program.keys(self._seeds, 0, fresh)
            points = jax.ShapeDtypeStruct((*self._shape, fresh, job.problem.n_var), job.dtype)
            program.prepare(Program.evaluate, points, self._first_keys)
        # Last, so that the small programs compile while this one is traced.
        if self._logged:
            self._chunk = program.prepare(Program.generation, state, self._seeds, zero)
        else:
            self._chunk = program.prepare(Program.advance, state, self._seeds, zero, zero)
        if self.generation >= 0:
            fresh_states = self._unstack(self._init([run.members for run in self.runs]))
            stored = [run.state for run in self.runs]
            self._state = self._stack(list(map(restored_state, fresh_states, stored)))

    def advance(self, until: int) -> None:
        """One compiled call. Without a log, only the counts of failures come back to the host."""
        if self.generation < 0:
            return self._start()
        steps, done = self._job.algorithm.steps, self.generation  # steps in a generation
        until = done + 1 if self._logged else min(until, self._job.last_generation)
        first, last = np.int32(done * steps + 1), np.int32(until * steps)
        if self._logged:
            state, failures, made = self.program(
                Program.generation, self._state, self._seeds, first
            )
            for run, own in zip(self.runs, self._unstack(made), strict=True):
                if not run.stopped:
                    _fresh_rows(run, jax.tree.map(np.concatenate, own), until)
        else:
            state, failures = self.program(Program.advance, self._state, self._seeds, first, last)
        counts = np.asarray(failures).ravel().tolist()  # raises if the call has
        self._keep(state)
        for run, count in zip(self.runs, counts, strict=True):
            if not run.stopped:
                run.reach(until, run.job.evaluations(until), count)

    def spent(self) -> str | None:
        return "budget" if self.generation >= self._job.last_generation else None

    def look(self) -> None:
        reports = self._unstack(self.program(Program.report, self._state))
        for run, (population, diagnostics) in zip(self.runs, reports, strict=True):
            if not run.stopped:
                run.members = rows.from_population(population, _signs(run))
                run.diagnostics = diagnostics

    def fetch(self) -> None:
        self.look()
        for run in self.live:
            if self._logged:
                run.members |= run.opened_log().details(run.job.problem, run.members)
            elif run.job.problem.has_details:
                problem = self._group[run.job].problem
                run.members |= values_at(problem, self.device, run.members["X"]).details
        if self._job.resumable:
            for run, state in zip(self.runs, self._unstack(self._state), strict=True):
                run.state = run.state if run.stopped else state_arrays(state)

    def working_bytes(self) -> int:
        """What its device needs for one chunk."""
        return self._chunk.working_bytes()

    def _start(self) -> None:
        """The first populations: the rows whose values the user gave, then those evaluated here."""
        points, known = [sample(run, self.device) for run in self.runs], self._job.warm_start.known
        parts = [r.job.warm_start.rows(r.position, points[i]) for i, r in enumerate(self.runs)]
        if known < len(points[0]):
            unknown = self._stack([X[known:] for X in points])
            made = self._unstack(self.program(Program.evaluate, unknown, self._first_keys))
            for run, blocks, own in zip(self.runs, parts, made, strict=True):
                blocks.append(_fresh_rows(run, own, 0))
                run.probe = None if run.position else blocks[-1]
        members = list(map(rows.joined, parts))
        self._keep(self._init(members))
        for run, own in zip(self.runs, members, strict=True):
            run.reach(0, run.job.evaluations(0), int(rows.failed(own).sum()))

    def _init(self, members: list[rows.Rows]) -> Any:
        populations = map(rows.to_population, members, map(_signs, self.runs))
        return self.program(Program.init, self._stack(list(populations)))

    def _keep(self, state: Any) -> None:
        self._state = state if self._keep_on_device else jax.tree.map(np.array, state)

    def _stack(self, per_run: list[Any]) -> Any:
        shape = self._shape
        return jax.tree.map(lambda *own: np.stack(own).reshape(shape + own[0].shape), *per_run)

    def _unstack(self, stacked: Any) -> list[Any]:
        host = jax.tree.map(np.array, stacked)  # a copy, since the buffers will be donated
        return [jax.tree.map(itemgetter((*at, ...)), host) for at in np.ndindex(self._shape)]


def _signs(run: Run) -> Any:
    return run.job.problem.signs(run.job.problem.n_obj or 0)


def _fresh_rows(run: Run, made: Any, generation: int) -> rows.Rows:
    """Points that were just evaluated. They go into the run's log if anything in them is wanted."""
    population, details = made
    fresh = rows.from_population(population, _signs(run)) | details
    if details or run.job.keep_evaluations:
        run.opened_log().add(fresh, identities(run.job.problem, fresh), generation)
    return fresh


def form_batches(runs: Runs, traced: dict[Job, Traced], hardware: Hardware) -> list[Batch]:
    """This process's batches. Every process reaches the same division of the runs."""
    groups: dict[Any, Group] = {}
    for job, member in traced.items():
        # Functions that log differ in the shapes that they return, so they share no program.
        key = member.algorithm.identity.key, job.dtype, member.logged and _function(member)
        groups.setdefault(key, {})[job] = member
    form = _single_runs if hardware.kernels == "cpu" else _stacked_runs
    placed: dict[Any, Any] = {}
    return [batch for group in groups.values() for batch in form(group, runs, hardware, placed)]


def _function(member: Traced) -> Any:
    return member.problem.identity.key, member.problem.functions.stochastic


def _single_runs(group: Group, runs: Runs, hardware: Hardware, placed: Any) -> Iterator[Batch]:
    """One program for the whole group, with a branch for each distinct function."""
    distinct = {_function(member): member for member in group.values()}
    everyone, members = [run for job in group for run in runs[job]], list(distinct.values())
    for device in hardware.local:
        programs = {}
        for job, own in group.items():
            instances = tuple(m.problem.inputs for m in (distinct | {_function(own): own}).values())
            branch = np.asarray(list(distinct).index(_function(own)), np.int32)
            inputs = Inputs(own.algorithm.inputs, instances, branch)
            programs[job] = PlacedProgram(job, own.algorithm, inputs, device, members, None, placed)
        share = everyone[hardware.devices.index(device) :: len(hardware.devices)]
        yield from (CompiledBatch(programs[r.job], [[r]], group) for r in share if not r.stopped)


def _stacked_runs(group: Group, runs: Runs, hardware: Hardware, placed: Any) -> Iterator[Batch]:
    order = list(dict.fromkeys(map(_function, group.values())))
    blocks: dict[Any, Block] = {}
    for job in sorted(group, key=lambda job: order.index(_function(group[job]))):
        live = [run for run in runs[job] if not run.stopped]
        # Runs differ in generation only when they come from a checkpoint.
        for generation in sorted({run.generation for run in live}):
            row = [run for run in live if run.generation == generation]
            key = (generation, len(row), job.last_generation, job.warm_start.known)
            blocks.setdefault(key, []).append(row)

    def fitted(block: Block, device: Any, per_run: float | None, whole: bool) -> Iterator[Batch]:
        """Split by the estimate, and again if XLA turns out to need more."""
        job, count = block[0][0].job, len(block) * len(block[0])
        parts = _split(block, -(-count // job.runs_that_fit(hardware.memory_limit, per_run)))
        if len(parts) > 1:
            for part in parts:
                yield from fitted(part, device, per_run, False)
            return
        members = [group[row[0].job] for row in block]
        program = _stacked_program(job, members, device, placed, _sharing(group, runs, hardware))
        batch = CompiledBatch(program, block, group, keep_on_device=whole)
        if (needed := batch.working_bytes()) > hardware.memory_limit:
            yield from fitted(block, device, needed / count, False)
        else:
            yield batch

    for block in blocks.values():
        for part, device in zip(
            _split(block, len(hardware.devices)), hardware.devices, strict=False
        ):
            if device in hardware.local:
                yield from fitted(part, device, None, True)


def _sharing(group: Group, runs: Runs, hardware: Hardware) -> tuple[Any, ...]:
    """The devices over which a call's only run shares out its evaluations, if it can."""
    (job, member), *_ = group.items()
    alone = sum(map(len, runs.values())) == 1 and not hardware.distributed
    divisible = 1 < len(hardware.devices) <= job.algorithm.batch_size
    return hardware.devices if alone and divisible and not member.problem.calls_back else ()


def _split(block: Block, count: int) -> list[Block]:
    """At most `count` blocks of nearly equal size, cut along the longer axis."""

    def spans(length: int) -> list[slice]:
        ends = np.linspace(0, length, min(count, length) + 1).round().astype(int)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    if len(block) > len(block[0]):
        return [block[span] for span in spans(len(block))]
    return [[row[span] for row in block] for span in spans(len(block[0]))]


def _stacked_program(
    job: Job, members: list[Traced], device: Any, placed: Any, sharing: tuple[Any, ...]
) -> PlacedProgram:
    segments = [list(own) for _, own in itertools.groupby(members, _function)]
    search, search_axes = _stack_where_different([member.algorithm.inputs for member in members])
    instances, axes = zip(
        *(_stack_where_different([member.problem.inputs for member in own]) for own in segments),
        strict=True,
    )
    firsts, inputs = [own[0] for own in segments], Inputs(search, instances)
    layout = Layout(tuple(map(len, segments)), Inputs(search_axes, axes))
    return PlacedProgram(job, firsts[0].algorithm, inputs, device, firsts, layout, placed, sharing)


def _stack_where_different(trees: Sequence[Any]) -> tuple[Any, Any]:
    """One tree for all, and its axes for `vmap`. What the jobs share is held once."""
    columns = list(zip(*map(jax.tree.leaves, trees), strict=True))
    shared = [all(a is own[0] or np.array_equal(a, own[0]) for a in own) for own in columns]
    unflatten = functools.partial(jax.tree.unflatten, jax.tree.structure(trees[0]))
    leaves = [own[0] if same else np.stack(own) for own, same in zip(columns, shared, strict=True)]
    return unflatten(leaves), unflatten([None if same else 0 for same in shared])
