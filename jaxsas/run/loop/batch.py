"""The loop: ask for points, have them evaluated, and tell their values.

A `Batch` is some runs that go through it together. Its `Evaluator` is all that differs between a
JAX problem (`on_device.py`), ordinary Python and a lab (both in `on_host.py`).
"""

from collections.abc import Callable, Collection
from operator import itemgetter
from typing import NamedTuple, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree
from jaxsas.core import rows
from jaxsas.core.population import Population
from jaxsas.core.rows import Rows
from jaxsas.core.shapes import AnyArray
from jaxsas.run.checkpoints.layout import restored_state, state_arrays, stored_details
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run, record
from jaxsas.run.plan.stop_rules import Rule
from jaxsas.run.programs.objective import Evaluated
from jaxsas.run.programs.placed import PlacedSteps, Programs
from jaxsas.run.programs.step import Proposal
from jaxsas.run.programs.tracing import Shapes, blank_points, steps_of

NEVER = 2**62  # a generation


class Stacking(NamedTuple):
    """How the arrays of a batch's runs lie together: along [job, seed], or for one run as is."""

    shape: tuple[int, ...] = ()

    def stack(self, per_run: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda *a: np.stack(a).reshape(self.shape + a[0].shape), *per_run)

    def unstack(self, stacked: PyTree) -> list[PyTree]:
        host = jax.tree.map(np.array, stacked)  # a copy, since the buffers may be donated
        return [jax.tree.map(itemgetter((*at, ...)), host) for at in np.ndindex(self.shape)]


class Asked(NamedTuple):
    """The points of one step of every run."""

    proposal: Proposal
    step: int  # 0 for a first population
    first: int  # the number of its first evaluation, from which random keys are counted
    generation: int


class Evaluator(Protocol):
    """Who gives the values of a batch's points, and counts them against the budget."""

    @property
    def ready(self) -> bool:
        """False while it waits for an executor."""

    @property
    def busy(self) -> bool:
        """Whether calls have been started for the present step."""

    def shapes(self) -> tuple[int, Shapes] | None:
        """The number of objectives and the details that the steps read, if those are known."""

    def first_rows(self, asked: Asked) -> list[Rows] | None:
        """Each run's rows for a first population, or None if they are not all in yet."""

    def evaluate(self, asked: Asked) -> Evaluated | None:
        """The values of a later step's points, or None if they are not all in yet."""

    def count(self, failures: AnyArray, made: Evaluated | None) -> None:
        """Note evaluations that were told. The fused program may give only [failed, void]."""

    def commit(self, runs: list[Run], generation: int) -> list[Run]:
        """The runs at the end of that generation, with all that has been counted since the last."""

    def horizon(self, run: Run) -> int:
        """The generation up to which the run may go without a look at its budget."""

    def spent(self, run: Run, upcoming: Callable[[], Asked]) -> str | None:
        """Why the run can make no further generation, if so."""

    def described(self, run: Run, members: Rows) -> Rows:
        """The members to report, with their constraint values and extras."""


class Batch:
    """Runs that advance together. Only the batch replaces its `runs`, and the driver reads them.

    They move on when `commit` finds whole generations made. A run that has stopped stays in the
    batch, and is no longer read. Unless `resident`, the state leaves the device between chunks.
    """

    def __init__(
        self,
        runs: list[Run],
        evaluator: Evaluator,
        programs: Programs,
        stacking: Stacking = Stacking(),  # noqa: B008
        *,
        resident: bool = True,
    ) -> None:
        self.runs, self.evaluator, self.programs = runs, evaluator, programs
        self.job = runs[0].job  # the others have the same shapes and budget
        self._stacking, self._resident, self._sizes = stacking, resident, steps_of(self.job)
        self._seeds = stacking.stack([run.seed for run in runs])
        self._state: PyTree = None  # follows every step
        self._committed_state: PyTree = None  # that of `runs`
        # How far the state is: whole generations, and steps of the next. `runs` may lag behind.
        self._generations_made, self._steps_made = self.generation, 0
        self._asked: Asked | None = None
        # The values of `_asked`. They are held until its step is made, in case that raises.
        self._first_rows: list[Rows] | None = None
        self._evaluated: Evaluated | None = None
        self._looked = True  # whether the runs' members are those of their state
        if (shapes := evaluator.shapes()) and self._has_work():
            self._prepare(*shapes)

    # The loop

    def run_to(self, until: int) -> list[Run]:
        """Advance to that generation, pausing wherever the history or a stop rule is due."""
        while self.generation < until and self.live and self.evaluator.ready:
            events = (_next_event(job, self.generation) for job in self.jobs)
            self.advance(min(until, *events, self.evaluator.horizon(self.live[0])))
            self.observe()
        return self.runs

    def advance(self, until: int) -> None:
        """Go towards that generation, as far as the evaluator has values."""
        if self.programs.is_fused and self._is_searching():
            self._leap(until)
        else:
            while self._generations_made < until and self.step():
                pass
        self.commit()

    def step(self) -> bool:
        """Ask, evaluate and tell. Returns False, and can be repeated, if values are missing."""
        asked = self.ask()
        if not asked.step:
            return self._begin(asked)
        note = asked.proposal.note
        if self.job.refines(asked.generation):
            members, note = self._steps.to_refine(self._state, note)
            self._evaluated = self.programs.refine()(members)
        if (made := self._evaluated or self.evaluator.evaluate(asked)) is None:
            return False
        self._evaluated, step = made, np.int32(asked.step)
        self._state = self._steps.tell(self._state, self._seeds, step, made.points, made.told, note)
        self.evaluator.count(made.failures, made)
        self._asked = self._evaluated = None
        generations, self._steps_made = divmod(self._steps_made + 1, self._sizes.per_generation)
        self._generations_made += generations
        return True

    def ask(self) -> Asked:
        """The points of the next step. They stay the same until it is made."""
        if self._asked is None and self._is_searching():
            step = self._next_step
            first = self._sizes.first_evaluation(step)
            self._asked = Asked(self.proposal(self._seeds), step, first, self._generations_made + 1)
        elif self._asked is None:
            X = self._stacking.stack([self._first_points(run) for run in self.runs])
            proposal = Proposal(X, np.zeros(X.shape[:-1], bool), None)  # type: ignore[arg-type]
            self._asked = Asked(proposal, 0, self.runs[0].evaluations, self._generations_made + 1)
        return self._asked

    def proposal(self, seeds: NDArray | np.uint32) -> Proposal:
        """What the algorithm proposes for the next step, if it draws from these seeds."""
        return self._steps.ask(self._state, seeds, np.int32(self._next_step))

    @property
    def _next_step(self) -> int:
        return self._generations_made * self._sizes.per_generation + self._steps_made + 1

    def commit(self) -> None:
        """Let the runs catch up with the whole generations that have been made."""
        if self._steps_made or self._generations_made == self.generation:
            return
        state = jax.block_until_ready(self._state)  # raises if a call has
        self.runs = self.evaluator.commit(self.runs, self._generations_made)
        self._state = self._committed_state = (
            state if self._resident else jax.tree.map(np.array, state)
        )
        self._looked = False

    # What the driver reads

    @property
    def live(self) -> list[Run]:
        return [run for run in self.runs if not run.stopped]

    @property
    def jobs(self) -> set[Job]:
        return {run.job for run in self.live}

    @property
    def generation(self) -> int:
        return min(run.generation for run in self.live or self.runs)

    @property
    def busy(self) -> bool:
        """Whether some of the next generation has been evaluated, or is being."""
        return self.evaluator.busy or self._steps_made > 0 or self.holds_values

    @property
    def holds_values(self) -> bool:
        """Whether a step has its values, and has not been made."""
        return self._first_rows is not None or self._evaluated is not None

    def spent(self) -> str | None:
        """Why there can be no further generation, if so."""
        if self.generation < 0 or self.busy:
            return None
        return self.evaluator.spent((self.live or self.runs)[0], self.ask)

    def look(self) -> None:
        """Bring the live runs' members and diagnostics to the host."""
        if not self._looked and self._committed_state is not None:
            self.runs, self._looked = self._reported(self._committed_state), True

    def fetch(self) -> None:
        """`look`, and bring the rest that a result and a checkpoint need."""
        self.look()
        if self._committed_state is None:  # the members are still the stored ones, or all failed
            return
        states = [None] * len(self.runs)
        if self.job.resumable:
            states = self._stacking.unstack(self._committed_state)
        self.runs = [
            run
            if run.stopped
            else self._described(run)._replace(state=state_arrays(state, self._shapes[1]))
            for run, state in zip(self.runs, states, strict=True)
        ]

    def latest(self) -> list[Run]:
        """The runs, with the members that they have after the steps of this generation so far."""
        self.fetch()
        return (
            list(map(self._described, self._reported(self._state)))
            if self._steps_made
            else self.runs
        )

    def observe(self) -> None:
        """Record the history and apply the stop rules, where they are due."""
        if any(_record_due(run) or _rules_due(run) for run in self.live):
            self.look()
        observed = [(run, None) if run.stopped else _observed(run) for run in self.runs]
        self.runs, spent = [run for run, _ in observed], self.spent()
        self._stop([met or spent for _, met in observed])

    def stop(self, jobs: Collection[Job], reason: str) -> None:
        self._stop([reason if run.job in jobs else None for run in self.runs])

    # Beginning and resuming

    def _first_points(self, run: Run) -> NDArray:
        """A random population, led by the points of `initial`. Those with values are left out."""
        X = self.programs.sample(run.job, self._sizes.size, run.seed, run.generation + 1)
        if run.generation >= 0:
            return X
        bare = run.job.start(run.position).bare  # those that came without values
        return np.concatenate([bare, X[len(bare) + run.job.known :]])

    def _begin(self, asked: Asked) -> bool:
        """Take a first population. On the host, one without any value is followed by another."""
        if (fresh := self._first_rows or self.evaluator.first_rows(asked)) is None:
            return False
        self._first_rows = fresh

        def begun(run: Run, fresh: Rows) -> Run:
            if run.generation >= 0:
                return run._replace(members=rows.as_members(fresh))
            members = rows.as_members(rows.joined([run.job.starting_rows(run.position), fresh]))
            first = None if run.position or not rows.count(fresh) else fresh
            return run._replace(members=members, first=first)

        self.runs = list(map(begun, self.runs, fresh))
        if not self.job.on_host or np.isfinite(self.runs[0].members["violation"]).any():
            self._state = self._init()
            if self.job.recalled:
                earlier = [
                    _population(run, run.job.recalled_rows(run.position)) for run in self.runs
                ]
                self._state = self._steps.recall(self._state, self._stacking.stack(earlier))
        self._asked, self._first_rows, self._generations_made = None, None, asked.generation
        return True

    def _is_searching(self) -> bool:
        """Whether there is a state. That of resumed runs is restored when it is first needed."""
        if self._state is None and self.runs[0].has_begun_searching:
            fresh = self._stacking.unstack(self._init())
            stored = [run.state for run in self.runs]
            self._state = self._stacking.stack(list(map(restored_state, fresh, stored)))
        return self._state is not None

    def _init(self) -> PyTree:
        """The state that the algorithm makes of the runs' members."""
        job, members = self.job, self.runs[0].members
        shapes = stored_details(self.runs[0].state)  # which the state's own shapes may follow
        if shapes is None:
            shapes = self.runs[0].detail_shapes
        n_obj, shapes = self.evaluator.shapes() or (members["F"].shape[1], shapes)
        self._prepare(n_obj, shapes)

        def arguments(run: Run) -> tuple[Population, Rows]:
            blank = {n: np.full((self._sizes.size, *shape), np.nan) for n, shape in shapes.items()}
            details = {
                name: run.members.get(name, blank[name]).astype(job.dtype) for name in shapes
            }
            return _population(run, run.members), details

        return self._steps.init(*self._stacking.stack(list(map(arguments, self.runs))))

    def _prepare(self, n_obj: int, details: Shapes) -> None:
        """Start compiling all that the loop will call, so that the programs compile at once."""
        self._shapes, shape, zero = (n_obj, details), self._stacking.shape, np.int32(0)
        self._steps: PlacedSteps = self.programs.steps(n_obj, details)
        first, later = (
            blank_points(self.job, (*shape, count), n_obj, details)
            for count in (self._sizes.size, self._sizes.batch_size)
        )
        state = self._steps.init.prepare(*first)
        if self.programs.is_fused:  # after the small programs, which compile while it is traced
            self._steps.report.prepare(state)
            last = () if self.programs.keeps_table else (zero,)
            self.programs.fused(*self._shapes).prepare(state, self._seeds, zero, *last)
        else:
            note = self._steps.ask.prepare(state, self._seeds, zero).note
            self._steps.tell.prepare(state, self._seeds, zero, *later, note)
            self._steps.report.prepare(state)

    def _has_work(self) -> bool:
        return self.evaluator.horizon(self.runs[0]) > self.generation

    # The fast form

    def _leap(self, until: int) -> None:
        """Make many steps in one call of the fused program. Runs with a table make a generation."""
        program = self.programs.fused(*self._shapes)
        arguments = self._state, self._seeds, np.int32(self._next_step)
        if self.programs.keeps_table:
            self._state, made = program(*arguments)
            self._generations_made += 1
            self.evaluator.count(made.failures, made)
        else:
            last_step = np.int32(until * self._sizes.per_generation)
            self._state, failures = program(*arguments, last_step)
            self._generations_made = until
            self.evaluator.count(failures, None)

    def _reported(self, state: PyTree) -> list[Run]:
        def seen(run: Run, report: tuple[Population, Rows]) -> Run:
            members = rows.from_population(report[0], run.job.problem.signs(report[0].F.shape[1]))
            return run if run.stopped else run._replace(members=members, diagnostics=report[1])

        return list(map(seen, self.runs, self._stacking.unstack(self._steps.report(state))))

    def _described(self, run: Run) -> Run:
        return run._replace(members=self.evaluator.described(run, run.members))

    def _stop(self, reasons: list[str | None]) -> None:
        if any(reasons):
            self.fetch()
            pairs = zip(self.runs, reasons, strict=True)
            self.runs = [run._replace(stopped=run.stopped or reason) for run, reason in pairs]


def _population(run: Run, points: Rows) -> Population:
    problem = run.job.problem
    return rows.to_population(points, problem.signs(problem.n_obj or points["F"].shape[1]))


def _observed(run: Run) -> tuple[Run, str | None]:
    """The run with its history and its rules' memory up to date, and the rule that it meets."""
    if _record_due(run):
        run = run._replace(records=(*run.records, record(run)))
    if not (due := _rules_due(run)):
        return run, None
    F, violation, memory = run.members["F"], run.members["violation"], dict(run.rule_state)
    signs = run.job.problem.signs(F.shape[1]).astype(F.dtype)
    met = [rule.reason for rule in due if rule.applies(F * signs, violation, signs, memory)]
    return run._replace(rule_state=memory, checked=run.generation), next(iter(met), None)


def _next_event(job: Job, done: int) -> int:
    """The next generation at which a run must be looked at."""
    periods = [period for period in (job.history, *(rule.every for rule in job.rules)) if period]
    return min(((done // period + 1) * period for period in periods), default=NEVER)


def _record_due(run: Run) -> bool:
    return bool(run.job.history) and run.generation == len(run.records) * (run.job.history or 0)


def _rules_due(run: Run) -> list[Rule]:
    rules = run.job.rules if run.checked < run.generation else ()
    return [rule for rule in rules if run.generation % rule.every == 0]
