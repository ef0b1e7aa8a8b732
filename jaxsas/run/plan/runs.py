"""A run is one seed of a job. This is what the host knows of it, and how that becomes a Result."""

import itertools
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxsas.core import labels, rows, settings
from jaxsas.core.rows import Rows
from jaxsas.problems.objective_count import objective_count
from jaxsas.results.concerns import ResultWarning
from jaxsas.results.result import History, Result
from jaxsas.run.evaluation.log import Log
from jaxsas.run.plan.job import Job

NO_ROWS: Rows = {}


class Run(NamedTuple):
    """A run at one moment, in the form of a result and a checkpoint."""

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
    log: Log | None = None
    first: Rows | None = None  # in a job's first run, the first points that it evaluated
    rule_state: Rows = NO_ROWS
    checked: int = -1  # the last generation that the stop rules saw
    void: int = 0  # of this call's failures, the points for which the algorithm gave NaN

    @property
    def seed(self) -> np.uint32:
        return np.uint32(self.job.seeds[self.position])

    def at(self, generation: int, evaluations: int, failures: int, void: int = 0) -> "Run":
        """The run at a later generation, with so many further failures."""
        run = self._replace(failures=self.failures + failures, void=self.void + void)
        return run._replace(generation=generation, evaluations=evaluations)

    def with_log(self) -> "Run":
        """The run with a log. A new one begins with the rows whose values the user gave."""
        if self.log is not None:
            return self
        job = self.job
        log = Log(job.keep_evaluations or job.problem.point_count is not None)
        log.add_given(
            job.problem, job.checked_start.everything(self.position, job.problem, job.dtype)
        )
        return self._replace(log=log)


Runs = dict[Job, list[Run]]


def runs_of(jobs: Iterable[Job]) -> Runs:
    return {job: [Run(job, position) for position in range(len(job.seeds))] for job in jobs}


def begun(runs: list[Run]) -> list[Run]:
    return list(itertools.takewhile(lambda run: run.members, runs))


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


def record(run: Run) -> rows.Rows:
    """What the history keeps of a run as it is now."""
    own = {name: run.members[name] for name in ("F", "violation")}
    own["evaluations"] = np.array(run.evaluations)
    return own | rows.prefixed("diagnostics/", run.diagnostics)


def collect(runs: list[Run]) -> Result | None:
    """The result of a job's runs that have begun, if any has."""
    if not (runs := begun(runs)):
        return None
    job, problem = runs[0].job, runs[0].job.problem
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
        logs=tuple(r.log.everything() if r.log else {} for r in runs)
        if job.keep_evaluations
        else None,
        functions=job.end_watches() if job.keep_evaluations else {},
        constraint_names=problem.constraint_names or (),
        exceptions=tuple(run.log.exceptions() if run.log else {} for run in runs)
        if problem.functions.catch
        else (),
    )


def _history(runs: list[Run], every: int, n_obj: int) -> History:
    last = max(run.generation for run in runs)
    generations = np.array([*range(0, last, every), last])
    padded = [(run.records + (record(run),) * len(generations))[: len(generations)] for run in runs]
    table = rows.stacked([rows.stacked(records) for records in padded])
    F, diagnostics = rows.widened(table["F"], n_obj), rows.under("diagnostics/", table)
    return History(generations, table["evaluations"], F, table["violation"], diagnostics)
