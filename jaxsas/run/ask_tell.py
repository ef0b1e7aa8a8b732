"""The loop in the user's hands: one run whose evaluations are made elsewhere."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxsas.algorithms.base import Algorithm
from jaxsas.core import checks, rows
from jaxsas.problems.problem import Problem
from jaxsas.results.concerns import warn_about
from jaxsas.results.result import Result
from jaxsas.run import told
from jaxsas.run.checkpoints.checkpoint import Checkpoint, PathLike, left_out_settings
from jaxsas.run.loop.batch import Batch
from jaxsas.run.loop.on_host import OnHost
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run, collect, warn_of_void_points
from jaxsas.run.plan.table import PATIENCE, identities
from jaxsas.run.programs.placed import Programs, Workshop

LOCK_SECONDS = 120  # another notebook may be compiling while it holds the checkpoint
SEED_STRIDE = 0x9E3779B9  # odd and large, so that spare points repeat no neighbouring seed's


class OutOfTurnError(ValueError, RuntimeError):
    """`tell` or `result` came before the call it depends on."""


class AskTell:
    """Ask for points, evaluate them anywhere, and tell their values.

    Of the problem's functions only `repair` is called, and `fn` may be None. With `ask()`, the same
    seed and the same values, the run is the one that `minimize` makes. With `ask(n)` you set the
    pace. `evaluations` is an optional budget, which `done` reports on. With a `checkpoint`, every
    call that returns is on the disk, and all objects with the same arguments are the same run.
    The search runs on the first of `devices`, by default the CPU for up to 1,024 members.

    Give a budget, or the default begins with 100 random points and has no surrogate. The algorithm
    takes a step whenever a batch of points has been told, whichever they are, and your own count
    against the budget too. If a design cannot be made, tell NaN, so that the search avoids it.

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
        checkpoint: PathLike | None = None,
        dtype: DTypeLike = np.float32,
        keep_evaluations: bool = False,
        memory_limit: int | str | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        checks.flag("keep_evaluations", keep_evaluations)  # they are always kept
        [stored_defaults] = left_out_settings(checkpoint, 1)
        job = self._job = Job(
            problem,
            algorithm,
            [seed],
            evaluations,
            dtype,
            initial=initial,
            stored_defaults=stored_defaults,
            by_hand=True,
        )
        hardware = check_hardware(devices, None, memory_limit, job.algorithm.size, alone=True)
        hardware.warn_of_slow([job.algorithm])
        workshop = Workshop(hardware)
        self._programs = Programs(workshop, [job], hardware.local[0])
        self._budget = job.budget or checks.MAX_EVALUATIONS
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, [job], workshop)
        # The last ask's points until any point is told, and the user's copies, perhaps edited.
        self._asked, self._handed = np.zeros((0, problem.n_var), job.dtype), list[Any]()
        with self._locked():
            self._open()
            self._advance()

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or there is nothing new to ask.

        Unless `ask(n)` has been used, a budget is spent when another generation would exceed it.
        """
        with self._exclusive():
            self._advance()
            return self._stop_reason() is not None

    @property
    def pending(self) -> Any:
        """The points that were asked for and have not been told, in the form that `ask` gives."""
        with self._exclusive():
            return self._for_user(self._table.pending["X"])

    def ask(self, n: int | None = None) -> Any:
        """Points to evaluate: [point, variable], or a list of dicts for named variables.

        `ask(n)` gives n new points, whatever is pending. It gives fewer if the budget, which counts
        the pending ones, or the space has no more. `ask()` gives the algorithm's next batch, and
        the same points again until they are told. A point that was told before is left out,
        unless the problem is stochastic.
        """
        count = None if n is None else checks.whole("n", n, 0, checks.MAX_POPULATION)
        with self._exclusive():
            self._advance()
            if count is not None:
                X = self._hand_out(count, in_batch=False)
            elif self._stop_reason() == "budget":
                raise ValueError(f"the budget of {self._job.budget:,} evaluations is spent")
            elif not len(X := self._table.pending["X"][self._table.pending["in_batch"]]):
                lacking = len(self._wanted()) - rows.count(self._table.waiting)
                X = self._hand_out(max(lacking, 1), in_batch=True)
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
        If this raises an error, nothing has changed.
        """
        problem = self._job.problem
        others = {"constraints": constraints, "equalities": equalities, "extras": extras}
        with self._exclusive():
            if X is None:
                points = self._as_asked((F, *others.values()))
            else:
                points = told.points(problem, X, self._job.dtype)
            if not len(points):
                return self._tell_nothing()
            values = told.values(
                problem, F, others, len(points), self._evaluator.n_obj, X is not None
            )
            self._evaluator.record(problem.assessed(points, values), self._settled_by(points))
            self._asked, self._handed = points[:0], []
            # The values are safe, so this call has succeeded. What fails now will at the next ask.
            with contextlib.suppress(Exception):
                self._advance()

    def withdraw(self, X: Any) -> None:
        """Give up pending points that will not be evaluated, so that others may be asked for."""
        points = told.points(self._job.problem, X, self._job.dtype)
        with self._exclusive():
            places = told.pending_places(self._job.problem, points, self._table.pending)
            if len(places) < len(points):
                raise ValueError(
                    f"X must hold pending points, but only {len(places)} of {len(points)} are"
                )
            self._table.record(self._table.settling(places))
        self._asked, self._handed = self._asked[:0], []

    def result(self) -> Result:
        """The run so far. Told points that the algorithm has not taken yet follow its members."""
        with self._exclusive():
            [run], job = self._batch.latest(), self._job
            members = run.members or job.starting_rows(0)
            if not (run.members or rows.count(self._table.waiting)):
                raise OutOfTurnError("there is no result before the first tell")
            members = rows.joined(
                [rows.as_members(part) for part in (members, self._table.waiting)]
            )
            reason = self._stop_reason()
            result = collect([run._replace(members=members, stopped=reason)])
        assert result is not None
        warn_of_void_points([run])
        if reason:
            warn_about(result, job.problem, job.algorithm, run.first)
        return result

    # The checkpoint

    @contextlib.contextmanager
    def _exclusive(self) -> Iterator[None]:
        """Be the checkpoint's only writer for one call, and first catch up with other objects."""
        with self._locked():
            if self._checkpoint and self._checkpoint.is_stale:
                self._open()
                self._advance()
            elif self._checkpoint and self._checkpoint.is_lost:
                self._save()
            yield

    def _locked(self) -> contextlib.AbstractContextManager[None]:
        return (
            self._checkpoint.locked(LOCK_SECONDS) if self._checkpoint else contextlib.nullcontext()
        )

    def _open(self) -> None:
        job = self._job
        run = (self._checkpoint.resume()[job][0] if self._checkpoint else Run(job, 0)).with_table()
        self._evaluator = OnHost(run, self._programs)
        self._batch = Batch([run], self._evaluator, self._programs)
        self._table, self._saved = self._evaluator.table, run.generation

    def _save(self) -> None:
        if self._checkpoint:
            self._batch.fetch()
            self._checkpoint.save({self._job: self._batch.runs}, anyway=True)
        self._saved = self._batch.generation

    # The loop

    def _advance(self) -> None:
        """Make every step for which enough points are told. They need not be the ones it asked."""
        if self._batch.holds_values:  # of a step that raised, or was interrupted
            self._batch.step()
        self._batch.commit()
        # "budget" says that no whole generation fits. With `ask(n)`, some of its steps still may.
        while (reason := self._batch.spent()) in (None, "budget"):
            waiting = rows.count(self._table.waiting)
            if reason and not waiting:
                break
            wanted, used = len(self._wanted()), self._told_count - waiting
            if wanted > min(waiting, self._budget - used) or (reason and not wanted):
                break
            self._batch.step()
            self._batch.commit()
        if self._batch.generation > self._saved:
            with contextlib.suppress(OSError):  # the file's lines hold all that a save would
                self._save()

    def _wanted(self) -> NDArray:
        """The new points of the algorithm's next step."""
        return self._evaluator.request(self._batch.ask()).new["X"]

    @property
    def _told_count(self) -> int:
        [run] = self._batch.runs
        return run.evaluations + self._table.count_after(run.generation)

    def _stop_reason(self) -> str | None:
        reason = self._batch.spent()
        if self._table.paced and reason in (None, "budget"):
            return "budget" if self._told_count >= self._budget else None
        return None if len(self._table.pending["X"]) else reason

    # Asking

    def _hand_out(self, count: int, *, in_batch: bool) -> NDArray:
        """So many points that are neither out nor told, as far as budget and space allow."""
        room = self._budget - self._told_count - len(self._table.pending["X"])
        count = 0 if self._batch.spent() in ("exhausted", "repeating") else max(min(count, room), 0)
        unavailable = self._table.unavailable()
        unused = (x for x, identity in self._offers() if identity not in unavailable)
        X = np.array(list(itertools.islice(unused, count)), self._job.dtype)
        X = X.reshape(-1, self._job.problem.n_var)
        change = {"pending/X": X, "pending/in_batch": np.full(len(X), in_batch)} if len(X) else {}
        change |= {} if in_batch or self._table.paced else {"paced": np.array(True)}
        if change:
            self._table.record(change)
        return X

    def _offers(self) -> Iterator[tuple[NDArray, int]]:
        """The points of the algorithm's next step, and then other draws of it, with their ids."""
        problem, X = self._job.problem, self._wanted()
        yield from zip(X, ids := identities(problem, X).tolist(), strict=True)
        seen, barren = set(ids), 0
        for number in itertools.count(1):
            new = self._table.request(problem.mended(self._spares(number, barren > 0))).new
            barren += 1
            for x, identity in zip(new["X"], new["id"].tolist(), strict=True):
                if identity not in seen:
                    seen.add(identity)
                    barren = 0
                    yield x, identity
            if barren > PATIENCE:
                return

    def _spares(self, number: int, at_random: bool) -> NDArray:
        """Points that the next step might have asked for, other ones for each `number`."""
        job, asked = self._job, self._batch.ask()
        seed = np.uint32((int(job.seeds[0]) + number * SEED_STRIDE) % 2**32)
        if at_random or not asked.step:
            return self._programs.sample(job, job.algorithm.size, seed, asked.generation)
        return np.asarray(self._batch.proposal(seed).X)

    def _for_user(self, X: NDArray) -> Any:
        problem = self._job.problem
        return problem.variables.designs(X) if problem.variables else problem.exact(X)

    # Telling

    def _as_asked(self, values: tuple[object, ...]) -> NDArray:
        if not self._handed:
            raise OutOfTurnError(
                "tell needs an ask before it, or the points themselves, as in tell(F, X=X)"
            )
        if len(self._table.pending["X"]) > len(self._asked) > 0:
            raise OutOfTurnError(
                "points of several asks are pending; say which these values belong to, as in "
                "tell(F, X=X)"
            )
        if len(self._asked):
            told.check_as_asked(self._job.problem, self._asked, self._handed, values)
        return self._asked

    def _settled_by(self, points: NDArray) -> rows.Rows:
        """The change that settles pending points. A whole batch counts, however it was edited."""
        pending = self._table.pending
        as_many = len(points) == len(self._asked) and np.array_equal(self._asked, pending["X"])
        if as_many and pending["in_batch"].all():
            return self._table.settling(np.arange(len(points)))
        return self._table.settling(told.pending_places(self._job.problem, points, pending))

    def _tell_nothing(self) -> None:
        """Harmless at the end of a run. Before it, a loop of ask and tell would never end."""
        if not self.done:
            raise OutOfTurnError(
                f"tell got no points, and the run is not done: {len(self._table.pending['X'])} are "
                "pending; tell their values, or withdraw them"
            )
        self._handed = []
