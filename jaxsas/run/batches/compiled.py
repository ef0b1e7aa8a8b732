"""A batch of runs of JAX problems, whose state stays on its device."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxsas.core import rows
from jaxsas.core.population import Population
from jaxsas.core.rows import Rows
from jaxsas.run.batches.base import Batch
from jaxsas.run.checkpoints.layout import restored_state, state_arrays
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run
from jaxsas.run.programs.compiler import Executable
from jaxsas.run.programs.placed import PlacedProgram, values_at
from jaxsas.run.programs.step import Program
from jaxsas.run.programs.tracing import TracedJob

Block = list[list[Run]]  # [job][seed], with as many seeds in each row
Group = dict[Job, TracedJob]  # jobs that can share a program


class CompiledBatch(Batch):
    """A run that has stopped stays in the batch, and is no longer read."""

    def __init__(
        self, program: PlacedProgram, block: Block, group: Group, *, keep_on_device: bool = True
    ) -> None:
        self._job = job = block[0][0].job  # the others have the same shapes and budget
        self._group, self._logged = group, group[job].logged
        self.runs = [run.with_log() if self._logged else run for row in block for run in row]
        self.device, self._keep_on_device = program.placement.device, keep_on_device
        # `self._program(Program.f, ...)` runs step.py's `Program.f`, compiled, on the device.
        self._program = program
        self._shape = () if program.program.layout is None else (len(block), len(block[0]))
        self._seeds = self._stack([run.seed for run in self.runs])

        self._executables: list[Executable] = []
        if self.generation >= 0:  # resumed
            fresh = self._unstack(self._init([run.members for run in self.runs]))
            stored = [run.state for run in self.runs]
            state = self._state = self._stack(list(map(restored_state, fresh, stored)))
        elif job.evaluations(0):  # some of the first population has to be evaluated
            self._executables.append(program.prepare(Program.start, self._seeds, *self._given()))
            state, _ = self._executables[0].output
        else:  # `initial` gave all of it, with its values
            state = self._init([self._known(run)[0] for run in self.runs])
        self._executables.append(program.prepare(Program.report, state))
        # Last, so that the small programs compile while this one is traced.
        zero = np.int32(0)
        if self._logged:
            chunk = program.prepare(Program.generation, state, self._seeds, zero)
        else:
            chunk = program.prepare(Program.advance, state, self._seeds, zero, zero)
        self._executables.append(chunk)

    def advance(self, until: int) -> None:
        """One compiled call. Without a log, only the counts of failures come back to the host."""
        if self.generation < 0:
            return self._start()
        steps, done = self._job.algorithm.steps, self.generation  # steps in a generation
        until = done + 1 if self._logged else min(until, self._job.last_generation)
        arguments = self._state, self._seeds, np.int32(done * steps + 1)
        if self._logged:
            state, failures, made = self._program(Program.generation, *arguments)
            for run, own in zip(self.runs, self._unstack(made), strict=True):
                if not run.stopped:
                    _logged_rows(run, jax.tree.map(np.concatenate, own), until)
        else:
            state, failures = self._program(Program.advance, *arguments, np.int32(until * steps))
        counts = np.asarray(failures).reshape(-1, 2).tolist()  # raises if the call has
        self._keep(state)
        self.runs = [
            run if run.stopped else run.at(until, run.job.evaluations(until), *count)
            for run, count in zip(self.runs, counts, strict=True)
        ]

    def spent(self) -> str | None:
        return "budget" if self.generation >= self._job.last_generation else None

    def look(self) -> None:
        def seen(run: Run, report: Any) -> Run:
            members = rows.from_population(report[0], _signs(run))
            return run if run.stopped else run._replace(members=members, diagnostics=report[1])

        reports = self._unstack(self._program(Program.report, self._state))
        self.runs = list(map(seen, self.runs, reports))

    def fetch(self) -> None:
        def whole(run: Run, state: Any) -> Run:
            if run.stopped:
                return run
            members = run.members | self._details(run, run.members)
            return run._replace(members=members, state=state_arrays(state))

        self.look()
        states = self._unstack(self._state) if self._job.resumable else [None] * len(self.runs)
        self.runs = list(map(whole, self.runs, states))

    def working_bytes(self) -> int:
        """What its device needs for the largest of its calls. It waits for their compilation."""
        return max(executable.working_bytes() for executable in self._executables)

    def _start(self) -> None:
        """Make the first states on the device. The host reads a copy of the evaluations."""
        if not self._job.evaluations(0):
            self._keep(self._with_earlier(self._init([self._known(run)[0] for run in self.runs])))
            self.runs = [run.at(0, 0, 0) for run in self.runs]
            return
        state, made = self._program(Program.start, self._seeds, *self._given())
        self._keep(self._with_earlier(state))

        def started(run: Run, own: Any) -> Run:
            if self._logged or run.position == 0:
                first = _logged_rows(run, own, 0)
                run = run._replace(first=None if run.position else first)
            return run.at(0, run.job.evaluations(0), int(own[0].failed.sum()))

        self.runs = list(map(started, self.runs, self._unstack(made)))

    def _with_earlier(self, state: Any) -> Any:
        if not self._job.recalled:
            return state
        earlier = [run.job.recalled_rows(run.position, _signs(run)) for run in self.runs]
        return self._program(Program.recall, state, self._stack(earlier))

    def _given(self) -> tuple[Any, Population]:
        """The user's rows for the first populations: those without values, and those with."""

        def own(run: Run) -> tuple[Any, Population]:
            X = run.job.checked_start.points(run.position, self._group[run.job].instance.space)
            none = {
                "X": X[:0],
                "F": np.zeros((0, len(_signs(run))), X.dtype),
                "violation": X[:0, 0],
            }
            known = rows.joined([none, *self._known(run)])
            return X[len(known["X"]) :], rows.to_population(known, _signs(run))

        return self._stack(list(map(own, self.runs)))

    def _known(self, run: Run) -> list[Rows]:
        return run.job.checked_start.rows(run.position, self._group[run.job].instance.space)

    def _init(self, members: list[Rows]) -> Any:
        def arguments(run: Run, own: Rows) -> Any:
            shapes = self._group[run.job].functions.output(self._job.algorithm.batch_size).details
            blank = {n: np.full((len(own["X"]), *a.shape[1:]), np.nan) for n, a in shapes.items()}
            details = {name: column.astype(self._job.dtype) for name, column in blank.items()}
            return rows.to_population(own, _signs(run)), details if run.job.needs_details else {}

        return self._program(Program.init, *self._stack(list(map(arguments, self.runs, members))))

    def _details(self, run: Run, members: Rows) -> Rows:
        problem, traced = run.job.problem, self._group[run.job]
        if self._logged and run.log:
            return run.log.reported(problem, members)
        if not problem.has_details:
            return {}
        return values_at(traced.functions, traced.instance.data, self.device, members["X"]).details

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


def _logged_rows(run: Run, made: Any, generation: int) -> Rows:
    """The rows of points that were just evaluated, which also go into the run's log, if any."""
    population, details = made
    fresh = rows.from_population(population, _signs(run)) | details
    if run.log:
        run.log.add(run.job.problem, fresh, generation)
    return fresh
