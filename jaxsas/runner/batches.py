"""Runs of traced problems, in batches whose state stays on their device.

With the accelerator kernels a batch is all the runs of one shape, whatever their problems, laid
out as [job, seed]. With the CPU kernels it is one run: its matrices stay in the cache, its loops
end when it is done and not when the slowest is, and one program serves any number of runs.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxsas.parts.population import Population
from jaxsas.runner import resources
from jaxsas.runner.hardware import Hardware
from jaxsas.runner.plan import Job, Run, Runs
from jaxsas.runner.programs import Machine, Traced, population_shape, sampler, trace_job
from jaxsas.runner.step import Inputs, Layout, Program

Block = list[list[Run]]  # [job][seed], with as many seeds in each row


class Stepper:
    """The compiled functions for batches of one shape and one set of inputs."""

    def __init__(self, machine: Machine, block: Block, n_obj: int) -> None:
        job, self.machine = machine.job, machine
        self.shape = () if machine.program.layout is None else (len(block), len(block[0]))
        population = population_shape(job, n_obj, self.shape)
        self.init = machine.compiled(Program.init, population)
        self.report = machine.compiled(Program.report, self.init.output)
        self.samplers = {row[0].job: sampler(row[0].job, machine.device) for row in block}
        fresh = (*self.shape, job.algorithm.size - job.warm_start.known, job.problem.n_var)
        if fresh[-2]:
            self.evaluate = machine.compiled(
                Program.evaluate, jax.ShapeDtypeStruct(fresh, job.dtype)
            )
        # Last, so that the small programs compile while this one is traced.
        seeds, step = np.zeros(self.shape, np.uint32), np.int32(0)
        self.advance = machine.compiled(Program.advance, self.init.output, seeds, step, step)


class Batch:
    """Runs that advance together. One that has stopped stays in it, and is no longer read."""

    def __init__(self, stepper: Stepper, block: Block, *, resident: bool = True) -> None:
        self.stepper, self.runs = stepper, [run for row in block for run in row]
        self.device, self.resident = stepper.machine.device, resident
        self.generation = self.runs[0].generation
        self._seeds = self._stack([run.seed for run in self.runs])
        self._state = self._stack([run.state for run in self.runs])

    def start(self) -> None:
        """Evaluate the first populations."""
        known = self.runs[0].job.warm_start.known
        points = [self.stepper.samplers[run.job](run) for run in self.runs]
        fresh: list[Any] = [None] * len(points)
        if known < len(points[0]):
            fresh = self._unstack(self.stepper.evaluate(self._stack([X[known:] for X in points])))
        populations = [
            first_population(run, points[i], fresh[i]) for i, run in enumerate(self.runs)
        ]
        self._keep(self.stepper.init(self._stack(populations)))
        self.generation = 0
        for run, population in zip(self.runs, populations, strict=True):
            run.generation, run.failures = 0, int(population.failed.sum())

    def advance(self, until: int) -> None:
        """One compiled call. Only the counts of failed evaluations come back to the host."""
        steps = self.runs[0].job.algorithm.steps
        span = np.int32(self.generation * steps + 1), np.int32(until * steps)
        state, failures = self.stepper.advance(self._state, self._seeds, *span)
        failures = np.asarray(failures).ravel().tolist()
        self._keep(state)
        self.generation = until
        for run, failed in zip(self.runs, failures, strict=True):
            if not run.stopped:
                run.generation, run.failures = until, run.failures + failed

    def fetch(self, *, states: bool) -> None:
        """Bring the reports of the runs that go on to the host, and their states if asked."""
        reports = self._unstack(self.stepper.report(self._state))
        held = self._unstack(self._state) if states else [None] * len(reports)
        for run, report, state in zip(self.runs, reports, held, strict=True):
            if not run.stopped:
                run.report, run.state = report, state

    def _keep(self, state: Any) -> None:
        self._state = state if self.resident else jax.tree.map(np.array, state)

    def _stack(self, per_run: list[Any]) -> Any:
        shape = self.stepper.shape
        return jax.tree.map(lambda *own: np.stack(own).reshape(shape + own[0].shape), *per_run)

    def _unstack(self, stacked: Any) -> list[Any]:
        host = jax.tree.map(np.array, stacked)  # a copy, since the buffers will be donated
        return [jax.tree.map(itemgetter((*at, ...)), host) for at in np.ndindex(self.stepper.shape)]


def first_population(run: Run, X: Any, fresh: Population | None) -> Population:
    """The rows whose values the user gave, then those just evaluated."""
    if run.position == 0:
        run.probe = fresh
    job = run.job
    parts = [job.warm_start.population(run.position, X, job.problem), fresh]
    return jax.tree.map(lambda *own: np.concatenate(own), *(p for p in parts if p is not None))


def trace_jobs(jobs: Iterable[Job], kernels: str) -> dict[Job, Traced]:
    seen: dict[Any, Any] = {}
    return {j: trace_job(j, j.problem.n_obj, kernels, seen) for j in jobs if j.problem.n_obj}


def form_batches(runs: Runs, traced: dict[Job, Traced], hardware: Hardware) -> list[Batch]:
    """This process's batches. Every process reaches the same division of the runs."""
    groups: dict[Any, list[Traced]] = {}
    for member in traced.values():
        groups.setdefault((member.search_identity.key, member.job.dtype), []).append(member)
    form = _single_runs if hardware.kernels == "cpu" else _stacked_runs
    placed: dict[Any, Any] = {}
    return [batch for group in groups.values() for batch in form(group, runs, hardware, placed)]


def single_run_machines(group: list[Traced], device: Any, placed: Any) -> dict[Job, Machine]:
    """One program for the whole group, with a branch for each distinct function."""
    distinct = {member.problem_identity.key: member for member in group}
    others, machines = list(distinct.values()), {}
    program = _program(others, None)
    for member in group:
        branch = list(distinct).index(member.problem_identity.key)
        instances = [(member if at == branch else m).instance for at, m in enumerate(others)]
        inputs = Inputs(member.search, tuple(instances), np.asarray(branch, np.int32))
        inputs = _place(inputs, device, member.job, placed)
        machines[member.job] = Machine(program, inputs, others, device, member.job)
    return machines


def _single_runs(
    group: list[Traced], runs: Runs, hardware: Hardware, placed: Any
) -> Iterator[Batch]:
    everyone = [run for member in group for run in runs[member.job]]
    for device in hardware.local:
        machines = single_run_machines(group, device, placed)
        n_obj = len(group[0].instance.signs)
        steppers = {job: Stepper(machines[job], [runs[job]], n_obj) for job in machines}
        own = everyone[hardware.devices.index(device) :: len(hardware.devices)]
        yield from (Batch(steppers[run.job], [[run]]) for run in own if not run.stopped)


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

    def fitted(block: Block, device: Any, per_run: float, resident: bool) -> Iterator[Batch]:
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
        stepper = Stepper(
            _stacked_machine(rows, device, placed), block, len(rows[0].instance.signs)
        )
        if (needed := stepper.advance.working_bytes()) > hardware.memory_limit:
            yield from fitted(block, device, needed / count, False)
        else:
            yield Batch(stepper, block, resident=resident)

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


def _stacked_machine(rows: list[Traced], device: Any, placed: Any) -> Machine:
    segments = [list(own) for _, own in itertools.groupby(rows, lambda m: m.problem_identity.key)]
    search, search_axes = _stack_where_different([member.search for member in rows])
    instances, axes = zip(
        *(_stack_where_different([member.instance for member in own]) for own in segments),
        strict=True,
    )
    firsts = [own[0] for own in segments]
    layout = Layout(tuple(map(len, segments)), Inputs(search_axes, axes))
    inputs = _place(Inputs(search, instances), device, rows[0].job, placed)
    return Machine(_program(firsts, layout), inputs, firsts, device, rows[0].job)


def _stack_where_different(trees: Sequence[Any]) -> tuple[Any, Any]:
    """One tree for all, and its axes for `vmap`. What the jobs share is held once."""
    columns = list(zip(*map(jax.tree.leaves, trees), strict=True))
    shared = [all(a is own[0] or np.array_equal(a, own[0]) for a in own) for own in columns]
    unflatten = functools.partial(jax.tree.unflatten, jax.tree.structure(trees[0]))
    leaves = [own[0] if same else np.stack(own) for own, same in zip(columns, shared, strict=True)]
    return unflatten(leaves), unflatten([None if same else 0 for same in shared])


def _program(members: list[Traced], layout: Layout | None) -> Program:
    functions = tuple(member.job.problem.functions for member in members)
    return Program(members[0].algorithm, functions, members[0].job.refinement, layout)


def _place(tree: Any, device: Any, job: Job, placed: dict[Any, Any]) -> Any:
    """Each array goes to a device once, however many batches use it."""

    def place(array: Any) -> Any:
        if (id(array), device) not in placed:
            placed[id(array), device] = array, jax.device_put(array, device)
        return placed[id(array), device][1]

    with jax.enable_x64(job.dtype == np.float64):
        return jax.tree.map(place, tree)
