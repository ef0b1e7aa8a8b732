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

from jaxsas._kernels.population import Population
from jaxsas.runner import resources
from jaxsas.runner.hardware import Hardware
from jaxsas.runner.plan import Batch, Job, Run, Runs
from jaxsas.runner.programs import PlacedProgram, Traced, population_shape, sample
from jaxsas.runner.step import Inputs, Layout, Program

Block = list[list[Run]]  # [job][seed], with as many seeds in each row


class CompiledBatch(Batch):
    """A run that has stopped stays in the batch, and is no longer read."""

    compiled = True

    def __init__(
        self, program: PlacedProgram, block: Block, *, keep_on_device: bool = True
    ) -> None:
        self.runs, self.program = [run for row in block for run in row], program
        self.device, self._keep_on_device = program.target.device, keep_on_device
        self._shape = () if program.program.layout is None else (len(block), len(block[0]))
        self._seeds = self._stack([run.seed for run in self.runs])
        self._state = self._stack([run.state for run in self.runs])

        job, zero = self.runs[0].job, np.int32(0)
        population = population_shape(job, job.problem.n_obj or 0, self._shape)
        state = program.prepare(Program.init, population).output
        program.prepare(Program.report, state)
        if fresh := job.evaluations(0):
            program.prepare(
                Program.evaluate,
                jax.ShapeDtypeStruct((*self._shape, fresh, job.problem.n_var), job.dtype),
            )
        # Last, so that the small programs compile while this one is traced.
        self._chunk = program.prepare(Program.advance, state, self._seeds, zero, zero)

    def start(self) -> None:
        known = self.runs[0].job.warm_start.known
        points = [sample(run, self.device) for run in self.runs]
        fresh: list[Any] = [None] * len(points)
        if known < len(points[0]):
            fresh = self._unstack(
                self.program(Program.evaluate, self._stack([X[known:] for X in points]))
            )
        populations = [
            first_population(run, points[i], fresh[i]) for i, run in enumerate(self.runs)
        ]
        self._keep(self.program(Program.init, self._stack(populations)))
        for run, population in zip(self.runs, populations, strict=True):
            run.generation, run.failures = 0, int(population.failed.sum())

    def advance(self, until: int) -> None:
        """One compiled call. Only the counts of failed evaluations come back to the host."""
        steps = self.runs[0].job.algorithm.steps
        span = np.int32(self.generation * steps + 1), np.int32(until * steps)
        state, failures = self.program(Program.advance, self._state, self._seeds, *span)
        failures = np.asarray(failures).ravel().tolist()
        self._keep(state)
        for run, failed in zip(self.runs, failures, strict=True):
            if not run.stopped:
                run.generation, run.failures = until, run.failures + failed

    def fetch(self, *, states: bool) -> None:
        reports = self._unstack(self.program(Program.report, self._state))
        held = self._unstack(self._state) if states else [None] * len(reports)
        for run, report, state in zip(self.runs, reports, held, strict=True):
            if not run.stopped:
                run.report, run.state = report, state

    def working_bytes(self) -> int:
        return self._chunk.working_bytes()

    def _keep(self, state: Any) -> None:
        self._state = state if self._keep_on_device else jax.tree.map(np.array, state)

    def _stack(self, per_run: list[Any]) -> Any:
        shape = self._shape
        return jax.tree.map(lambda *own: np.stack(own).reshape(shape + own[0].shape), *per_run)

    def _unstack(self, stacked: Any) -> list[Any]:
        host = jax.tree.map(np.array, stacked)  # a copy, since the buffers will be donated
        return [jax.tree.map(itemgetter((*at, ...)), host) for at in np.ndindex(self._shape)]


def first_population(run: Run, X: Any, fresh: Population | None) -> Population:
    """The rows whose values the user gave, then those just evaluated."""
    if run.position == 0:
        run.probe = fresh
    job = run.job
    parts = [job.warm_start.population(run.position, X, job.problem), fresh]
    return jax.tree.map(lambda *own: np.concatenate(own), *(p for p in parts if p is not None))


def form_batches(runs: Runs, traced: dict[Job, Traced], hardware: Hardware) -> list[Batch]:
    """This process's batches. Every process reaches the same division of the runs."""
    groups: dict[Any, list[Traced]] = {}
    for member in traced.values():
        groups.setdefault((member.algorithm_identity.key, member.job.dtype), []).append(member)
    form = _single_runs if hardware.kernels == "cpu" else _stacked_runs
    placed: dict[Any, Any] = {}
    return [batch for group in groups.values() for batch in form(group, runs, hardware, placed)]


def single_run_programs(group: list[Traced], device: Any, placed: Any) -> dict[Job, PlacedProgram]:
    """One program for the whole group, with a branch for each distinct function."""
    distinct = {member.problem_identity.key: member for member in group}
    others, programs = list(distinct.values()), {}
    for member in group:
        branch = list(distinct).index(member.problem_identity.key)
        instances = [(member if at == branch else m).instance for at, m in enumerate(others)]
        inputs = Inputs(member.search, tuple(instances), np.asarray(branch, np.int32))
        programs[member.job] = PlacedProgram(
            others, _place(inputs, device, member.job, placed), None, device
        )
    return programs


def _single_runs(
    group: list[Traced], runs: Runs, hardware: Hardware, placed: Any
) -> Iterator[Batch]:
    everyone = [run for member in group for run in runs[member.job]]
    for device in hardware.local:
        programs = single_run_programs(group, device, placed)
        share = everyone[hardware.devices.index(device) :: len(hardware.devices)]
        yield from (CompiledBatch(programs[run.job], [[run]]) for run in share if not run.stopped)


def _stacked_runs(
    group: list[Traced], runs: Runs, hardware: Hardware, placed: Any
) -> Iterator[Batch]:
    members = {member.job: member for member in group}
    order = list(dict.fromkeys(member.problem_identity.key for member in group))
    blocks: dict[Any, Block] = {}
    for job in sorted(members, key=lambda job: order.index(members[job].problem_identity.key)):
        live = [run for run in runs[job] if not run.stopped]
        # Runs differ in generation only when they come from a checkpoint.
        for generation in sorted({run.generation for run in live}):
            row = [run for run in live if run.generation == generation]
            key = (generation, len(row), job.last_generation, job.warm_start.known)
            blocks.setdefault(key, []).append(row)

    def fitted(block: Block, device: Any, per_run: float, whole: bool) -> Iterator[Batch]:
        """Split by the estimate, and again if XLA turns out to need more."""
        job, count = block[0][0].job, len(block) * len(block[0])
        parts = _split(
            block, -(-count // resources.runs_that_fit(job, per_run, hardware.memory_limit))
        )
        if len(parts) > 1:
            for part in parts:
                yield from fitted(part, device, per_run, False)
            return
        rows = [members[row[0].job] for row in block]
        batch = CompiledBatch(_stacked_program(rows, device, placed), block, keep_on_device=whole)
        if (needed := batch.working_bytes()) > hardware.memory_limit:
            yield from fitted(block, device, needed / count, False)
        else:
            yield batch

    for block in blocks.values():
        for part, device in zip(
            _split(block, len(hardware.devices)), hardware.devices, strict=False
        ):
            if device in hardware.local:
                yield from fitted(part, device, resources.estimated_bytes(group[0].job), True)


def _split(block: Block, count: int) -> list[Block]:
    """At most `count` blocks of nearly equal size, cut along the longer axis."""

    def spans(length: int) -> list[slice]:
        ends = np.linspace(0, length, min(count, length) + 1).round().astype(int)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    if len(block) > len(block[0]):
        return [block[span] for span in spans(len(block))]
    return [[row[span] for row in block] for span in spans(len(block[0]))]


def _stacked_program(rows: list[Traced], device: Any, placed: Any) -> PlacedProgram:
    segments = [list(own) for _, own in itertools.groupby(rows, lambda m: m.problem_identity.key)]
    search, search_axes = _stack_where_different([member.search for member in rows])
    instances, axes = zip(
        *(_stack_where_different([member.instance for member in own]) for own in segments),
        strict=True,
    )
    firsts = [own[0] for own in segments]
    layout = Layout(tuple(map(len, segments)), Inputs(search_axes, axes))
    inputs = _place(Inputs(search, instances), device, rows[0].job, placed)
    return PlacedProgram(firsts, inputs, layout, device)


def _stack_where_different(trees: Sequence[Any]) -> tuple[Any, Any]:
    """One tree for all, and its axes for `vmap`. What the jobs share is held once."""
    columns = list(zip(*map(jax.tree.leaves, trees), strict=True))
    shared = [all(a is own[0] or np.array_equal(a, own[0]) for a in own) for own in columns]
    unflatten = functools.partial(jax.tree.unflatten, jax.tree.structure(trees[0]))
    leaves = [own[0] if same else np.stack(own) for own, same in zip(columns, shared, strict=True)]
    return unflatten(leaves), unflatten([None if same else 0 for same in shared])


def _place(tree: Any, device: Any, job: Job, placed: dict[Any, Any]) -> Any:
    """Each array goes to a device once, however many batches use it."""

    def place(array: Any) -> Any:
        if (id(array), device) not in placed:
            placed[id(array), device] = array, jax.device_put(array, device)
        return placed[id(array), device][1]

    with jax.enable_x64(job.dtype == np.float64):
        return jax.tree.map(place, tree)
