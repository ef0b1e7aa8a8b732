"""One run whose evaluations are made elsewhere."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks, rows
from jaxsas.core.rows import Rows
from jaxsas.problems.outcome import Outcome
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import warn_about
from jaxsas.results.result import Result
from jaxsas.run.batches.hosted import hosted_runs
from jaxsas.run.checkpoints.checkpoint import open_checkpoints
from jaxsas.run.checkpoints.header import filled_in_settings
from jaxsas.run.evaluation import told
from jaxsas.run.evaluation.log import PATIENCE, Log, identities
from jaxsas.run.evaluation.trials import Trials, in_places_of
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run, collect, runs_of, warn_of_void_points


class AskTell:
    """Ask for points, evaluate them anywhere, and tell their values.

    Of the problem's functions only `repair` is called, and `fn` may be None. With `ask()`, the same
    seed and the same values, the run is the one that `minimize` makes. With `ask(n)` you set the
    pace. `evaluations` is an optional budget, which `done` reports on. With a `checkpoint`, every
    told value is saved at once, and a new object with the same arguments carries on from there.
    The search runs on the first of `devices`, by default the CPU for up to 1,024 members.

    >>> import jaxsas
    >>> run = AskTell(jaxsas.Problem(None, [0, 0], [1, 1]), jaxsas.NSGA2(20), evaluations=100)
    >>> while not run.done:
    ...     X = run.ask()
    ...     run.tell([[a, 1 - a + b] for a, b in X])
    >>> run.result().generations.tolist()
    [4]
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm | None = None,
        *,
        seed: int = 0,
        evaluations: int | None = None,
        initial: Any = None,
        checkpoint: Any = None,
        dtype: DTypeLike = np.float32,
        keep_evaluations: bool = False,
        memory_limit: int | str | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        options: dict[str, Any] = {"initial": initial, "keep_evaluations": keep_evaluations}
        options["resumable"] = checkpoint is not None
        [options["resumed"]] = filled_in_settings(checkpoint, 1)
        job = self._job = Job(problem, algorithm, [seed], evaluations, dtype, **options)
        hardware = check_hardware(devices, None, memory_limit, job.algorithm.size, alone=True)
        hardware.warn_of_slow([job.algorithm])
        self._checkpoints = open_checkpoints(checkpoint, [job], None, hardware)
        runs = self._checkpoints[0].resume() if self._checkpoints else runs_of([job])
        [self._hosted] = hosted_runs(runs[job], hardware, None)
        self._trials = Trials(problem, job.dtype, self._hosted.run.evaluations)
        for saved in self._checkpoints:
            self._trials.keep_beside(saved.path, saved.create)
        self._saved = self._hosted.run.generation
        # The last ask's points until any point is told, and the user's copies, perhaps edited.
        self._asked, self._handed = self._trials.pending[:0], list[Any]()
        self._advance()

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or there is nothing new to ask.

        Unless `ask(n)` has been used, a budget is spent when another generation would exceed it.
        """
        return self._stop_reason() is not None

    @property
    def pending(self) -> Any:
        """The points that were asked for and have not been told, in the form that `ask` gives."""
        return self._for_user(self._trials.pending)

    def ask(self, n: int | None = None) -> Any:
        """Points to evaluate: [point, variable], or a list of dicts for named variables.

        `ask(n)` gives n new points, whatever is pending. It gives fewer if the budget, which counts
        the pending ones, or the space has no more. `ask()` gives the algorithm's next batch, and
        the same points again until they are told. A point that was told before is left out,
        unless the problem is stochastic.
        """
        trials = self._trials
        if n is not None:
            count = checks.whole("n", n, 0, checks.MAX_POPULATION)
            trials.paced = True
            X = trials.hand_out(self._unused(count), batch=False)
            trials.save()
        elif self._stop_reason() == "budget":
            raise ValueError(f"the budget of {self._job.budget:,} evaluations is spent")
        elif not len(X := trials.batch):
            missing = max(len(self._hosted.ask()) - (trials.count - self._used), 1)
            X = trials.hand_out(self._unused(missing), batch=True)
        if not np.array_equal(X, self._asked):
            self._asked, self._handed = X, []
        self._handed.append(self._for_user(X))
        return self._handed[-1]

    def tell(
        self,
        F: Any,
        *,
        X: Any = None,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
        extras: Mapping[str, Any] | None = None,
    ) -> None:
        """Give the values of the points `X`, row for row. NaN marks a failed evaluation.

        `X` holds one point or several: pending ones in any order, perhaps rounded, or your own.
        It may be left out if the values are for the last `ask` and nothing else is pending.
        `F` may be an `Outcome` for each point, or one whose parts hold all the points.
        """
        trials = self._trials
        others: dict[str, Any] = {
            "constraints": constraints,
            "equalities": equalities,
            "extras": extras,
        }
        if X is None:
            points = self._as_asked((F, *others.values()))
        else:
            points = told.points(self._job.problem, X, self._job.dtype)
        if not len(points):
            return self._tell_nothing()
        if X is not None and len(points) == 1 and told.is_lone(self._job.problem, F):
            F, others = ([F], others) if isinstance(F, Outcome) else ([Outcome(F, **others)], {})
        fresh = self._checked(points, F, others)
        # As many points as the one batch that is out take its place, however they were changed.
        whole = len(points) == len(self._asked) == len(trials.batch) == len(trials.pending)
        trials.record(fresh, whole_batch=whole)
        self._asked, self._handed = points[:0], []
        self._advance()
        if self._checkpoints and self._hosted.run.generation > self._saved:
            self._hosted.fetch()
            self._checkpoints[0].write({self._job: self._hosted.runs})
            self._saved = self._hosted.run.generation
        trials.forget(self._hosted.run.evaluations)

    def withdraw(self, X: Any) -> None:
        """Give up pending points that will not be evaluated, so that others may be asked for."""
        self._trials.withdraw(told.points(self._job.problem, X, self._job.dtype))
        self._asked, self._handed = self._asked[:0], []

    def result(self) -> Result:
        """The run so far. Told points that the algorithm has not taken yet follow its members."""
        if self._hosted.run.generation >= 0:
            self._hosted.fetch(unfinished=True)
        result = collect([self._with_waiting()._replace(stopped=self._stop_reason())])
        if result is None:
            raise OutOfTurnError("there is no result before the first tell")
        warn_of_void_points(self._hosted.runs)
        if self.done:
            warn_about(result, self._job.problem, self._job.algorithm, self._hosted.run.first)
        return result

    @property
    def _used(self) -> int:
        """How many of the told points the algorithm has taken."""
        return self._hosted.run.evaluations + self._hosted.evaluator.paid

    @property
    def _budget(self) -> int:
        return self._job.budget or checks.MAX_EVALUATIONS

    def _stop_reason(self) -> str | None:
        reason, trials = self._hosted.spent(), self._trials
        if trials.paced and reason in (None, "budget"):
            return "budget" if trials.count >= self._budget else None
        return None if len(trials.pending) else reason

    def _for_user(self, X: NDArray) -> Any:
        problem = self._job.problem
        return problem.variables.designs(X) if problem.variables else problem.exact(X)

    def _unused(self, count: int) -> NDArray:
        """So many points that are neither out nor told, as far as budget and space allow."""
        trials = self._trials
        room = self._budget - trials.count - len(trials.pending)
        count = 0 if self._hosted.spent() in ("exhausted", "repeating") else min(count, room)
        taken, found = trials.taken(self._used), [trials.pending[:0]]
        offers = self._offers()
        while count > 0 and (X := next(offers, None)) is not None:
            found.append(X[~np.isin(identities(self._job.problem, {"X": X}), taken)][:count])
            count -= len(found[-1])
        return np.concatenate(found)

    def _offers(self) -> Iterator[NDArray]:
        """The points of the algorithm's present step, and then other draws of that step."""
        problem = self._job.problem
        yield (X := self._hosted.ask())
        seen, barren = identities(problem, {"X": X}), 0
        for number in itertools.count(1):
            X = self._hosted.spares(number, at_random=barren > 0)
            ids, first = np.unique(identities(problem, {"X": X}), return_index=True)
            new = np.sort(first[~np.isin(ids, seen)])
            seen, barren = np.union1d(seen, ids), 0 if len(new) else barren + 1
            if barren > PATIENCE:
                return
            yield X[new]

    def _as_asked(self, values: tuple[Any, ...]) -> NDArray:
        if not self._handed:
            raise OutOfTurnError(
                "tell needs an ask before it, or the points themselves, as in tell(F, X=X)"
            )
        if len(self._trials.pending) > len(self._asked) > 0:
            raise OutOfTurnError(
                "points of several asks are pending; say which these values belong to, as in "
                "tell(F, X=X)"
            )
        if len(self._asked):
            told.check_as_asked(self._job.problem, self._asked, self._handed, values)
        return self._asked

    def _tell_nothing(self) -> None:
        """Harmless at the end of a run. Before it, a loop of ask and tell would never end."""
        if not self.done:
            raise OutOfTurnError(
                f"tell got no points, and the run is not done: {len(self._trials.pending)} are "
                "pending; tell their values, or withdraw them"
            )
        self._handed = []

    def _checked(self, X: NDArray, F: Any, others: dict[str, Any]) -> Rows:
        """Rows that the algorithm is sure to accept, however much later it gets them."""
        problem, earlier = self._job.problem, Log(False)
        if len((waiting := self._trials.waiting(self._used))["X"]):
            earlier.add(problem, waiting, 0)
        n_obj = self._hosted.n_obj or earlier.width("F")
        values = told.values(problem, F, others, len(X), n_obj)
        fresh = problem.assessed(X, values)
        self._job.warm_start.check_constraints(fresh)
        for log in (self._hosted.evaluator.log, earlier):
            log.check(fresh)
        return fresh

    def _advance(self) -> None:
        """Make every step for which enough points are told. They need not be the ones it asked."""
        hosted = self._hosted
        while (reason := hosted.spent()) in (None, "budget"):
            waiting = self._trials.waiting(self._used)
            if reason and not len(waiting["X"]):
                return
            wanted = hosted.ask()
            if len(wanted) > min(len(waiting["X"]), self._budget - self._used):
                return
            if not len(wanted):
                if reason:
                    return
                hosted.tell(None)
                continue
            fresh = rows.picked(waiting, slice(len(wanted)))
            hosted.tell(in_places_of(self._job.problem, wanted, fresh))
            self._trials.end_step()

    def _with_waiting(self) -> Run:
        """The run with the waiting points counted, logged and added to its members."""
        run, evaluator = self._hosted.run, self._hosted.evaluator
        waiting, problem = self._trials.waiting(self._used), self._job.problem
        failures = evaluator.failures
        if len(waiting["X"]):
            log = Log(self._job.keep_evaluations, evaluator.log.everything())
            log.add(problem, waiting, run.generation + 1)
            members = [run.members] if run.members else []
            members = members or self._job.checked_start.rows(0, problem.space(self._job.dtype))
            together = rows.joined([*members, waiting])
            run = run._replace(members=together | log.reported(problem, together), log=log)
            failures += int(rows.failed(waiting).sum())
        return run.at(max(run.generation, 0), self._trials.count, failures)


class OutOfTurnError(ValueError, RuntimeError):
    """`tell` or `result` came before the call it depends on."""
