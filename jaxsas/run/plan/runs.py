"""A run is one seed of a job. This is what the host knows of it, and how that becomes a Result."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxsas.core import labels, rows, settings
from jaxsas.core.rows import CONSTRAINTS, GIVEN, Rows
from jaxsas.problems.objective_count import objective_count
from jaxsas.results.concerns import ResultWarning
from jaxsas.results.result import History, Result
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.table import Table

NO_ROWS: Rows = {}


class Run(NamedTuple):
    """A run at the end of a generation. Only its table goes on changing, and may be ahead of it."""

    job: Job
    position: int  # among the job's seeds
    generation: int = -1  # until its first population is evaluated
    evaluations: int = 0
    failures: int = 0
    stopped: str | None = None
    members: Rows = NO_ROWS  # these two as of its batch's last `look`
    diagnostics: Rows = NO_ROWS
    state: Rows = NO_ROWS  # by field path, as of its batch's last `fetch`
    records: tuple[Rows, ...] = ()  # the history
    table: Table | None = None
    first: Rows | None = None  # in a job's first run, the first points that it evaluated
    rule_state: Rows = NO_ROWS
    checked: int = -1  # the last generation that the stop rules saw
    void: int = 0  # of this call's failures, the points for which the algorithm gave NaN

    @property
    def seed(self) -> np.uint32:
        return np.uint32(self.job.seeds[self.position])

    @property
    def has_begun_searching(self) -> bool:
        """A Python run draws random points until one has values, which show their shapes."""
        if self.generation < 0 or not self.job.on_host:
            return self.generation >= 0
        return bool(np.isfinite(self.members["violation"]).any())

    @property
    def detail_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of a member's constraint values and extras, if the algorithm reads them."""
        found = rows.numeric(rows.details(self.members)) if self.job.needs_details else {}
        return {name: column.shape[1:] for name, column in found.items()}

    @property
    def unfinished(self) -> Rows:
        """The evaluations that it has made beyond its last whole generation."""
        return self.table.unfinished(self.generation) if self.table else {}

    def at(self, generation: int, evaluations: int, failures: int, void: int = 0) -> "Run":
        """The run at a later generation, with so many further evaluations and failures."""
        return self._replace(
            generation=generation,
            evaluations=self.evaluations + evaluations,
            failures=self.failures + failures,
            void=self.void + void,
        )

    def with_table(self, taken: Rows | None = None) -> "Run":
        """The run with a table. A new one has the `taken` rows, or those of `initial`."""
        if self.table is not None:
            return self
        job = self.job
        table = Table(job.problem, job.dtype, taken or {}, keeps_points=job.keep_evaluations)
        if not rows.count(table.taken) and (given := job.start(self.position).given):
            table.add(given, GIVEN)
        return self._replace(table=table)


Runs = dict[Job, list[Run]]


def runs_of(jobs: Iterable[Job]) -> Runs:
    return {job: [Run(job, position) for position in range(len(job.seeds))] for job in jobs}


def begun(runs: list[Run]) -> list[Run]:
    """The runs up to the last one that has evaluated anything."""
    active = [run.position for run in runs if run.members or rows.count(run.unfinished)]
    return runs[: max(active, default=-1) + 1]


def warn_of_void_points(runs: list[Run]) -> None:
    """The warning points at the caller of our caller."""
    if count := sum(run.void for run in runs):
        job = runs[0].job
        kinds = settings.classes(job.algorithm)
        users = [kind.__name__ for kind in kinds if not kind.__module__.startswith("jaxsas.")]
        warnings.warn(
            f"{job.problem.name}: {' or '.join(users) or job.algorithm.name} asked for {count:,} "
            "points that held NaN, which were counted as failed",
            ResultWarning,
            stacklevel=3,
        )


def record(run: Run) -> Rows:
    """What the history keeps of a run as it is now."""
    values = {name: run.members[name] for name in ("F", "violation")}
    values["evaluations"] = np.array(run.evaluations)
    return values | rows.prefixed("diagnostics/", run.diagnostics)


def collect(runs: list[Run]) -> Result | None:
    """The result of a job's runs, if any has begun. It counts every evaluation that was made."""
    if not (runs := begun(runs)):
        return None
    job, problem = runs[0].job, runs[0].job.problem
    logs = tuple(run.table.done(run.generation) if run.table else {} for run in runs)
    caught = [run.table.exceptions(run.generation) if run.table else {} for run in runs]
    runs = list(map(_as_shown, runs))
    members = rows.stacked([run.members for run in runs])
    # Runs in which everything failed may not have shown how many objectives there are.
    n_obj = max(objective_count(problem) or 2, members["F"].shape[2])
    return Result(
        X=members["X"],
        F=rows.widened(members["F"], n_obj),
        violation=members["violation"],
        seeds=np.array(job.seeds[: len(runs)]),
        evaluations=np.array([run.evaluations for run in runs]),
        gradient_evaluations=np.array([job.gradients(run.generation) for run in runs]),
        failed_evaluations=np.array([run.failures for run in runs]),
        generations=np.array([run.generation for run in runs]),
        stop_reason=tuple(run.stopped or "unfinished" for run in runs),
        problem=problem.name,
        algorithm=job.algorithm.name,
        settings=dict(job.settings),
        variable_names=problem.variable_names or labels.numbered("x", problem.n_var),
        objective_names=problem.objective_names or labels.numbered("f", n_obj),
        maximize=problem.signs(n_obj) < 0,
        variables=problem.variables,
        history=_history(runs, job.history, n_obj) if job.history else None,
        details=rows.details(members),
        logs=logs if job.keep_evaluations else None,
        version=problem.version,
        constraint_functions=tuple(r for r in CONSTRAINTS if getattr(problem, r) is not None),
        constraint_names=problem.constraint_names or (),
        exceptions=tuple(caught) if problem.functions.catch else (),
    )


def _as_shown(run: Run) -> Run:
    """With its unfinished evaluations counted. They are its members if it has no others yet."""
    job, unfinished = run.job, run.unfinished
    count = rows.count(unfinished)
    shown = run.at(max(run.generation, 0), count, int(count and rows.failed(unfinished).sum()))
    if run.members:
        return shown
    members = rows.as_members(rows.joined([job.starting_rows(run.position), unfinished]))
    if not rows.count(members):  # a later seed has begun, so this one needs a place too
        X = np.asarray(job.problem.space(job.dtype).lower)
        members = {"X": X, "F": np.full_like(X[:, :1], np.nan), "violation": X[:, 0] * 0 + np.inf}
    repeated = np.arange(job.algorithm.size) % rows.count(members)
    return shown._replace(members=rows.picked(members, repeated))


def _history(runs: list[Run], every: int, n_obj: int) -> History:
    last = max(run.generation for run in runs)
    generations = np.array([*range(0, last, every), last])
    padded = [(run.records + (record(run),) * len(generations))[: len(generations)] for run in runs]
    table = rows.stacked([rows.stacked(records) for records in padded])
    F, diagnostics = rows.widened(table["F"], n_obj), rows.under("diagnostics/", table)
    return History(generations, table["evaluations"], F, table["violation"], diagnostics)
