"""The points that `AskTell` has handed out, and the told ones that no checkpoint holds yet."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.rows import Rows
from jaxsas.problems.problem import Problem
from jaxsas.results.files import container
from jaxsas.results.files.atomic import remove_leftovers
from jaxsas.run.evaluation.log import identities

ROUNDING = 0.01  # of a continuous variable's range: so near, a told point is a pending one


class Trials:
    """Told points are numbered in order, and the algorithm takes them in that order.

    A run's count of evaluations therefore says which of them are still waiting.
    """

    def __init__(self, problem: Problem, dtype: np.dtype, evaluations: int) -> None:
        self._problem = problem
        self.pending = np.zeros((0, problem.n_var), dtype)
        self.paced = False  # whether the user has ever chosen how many points to get
        self._in_batch = np.zeros(0, bool)  # which pending points came from a plain `ask()`
        # Points of the present step that were withdrawn, or told in a changed form.
        self._retired = np.zeros(0, np.uint64)
        self._told: Rows = {"X": self.pending}
        self._first = evaluations  # the number of the first of those
        self._file: tuple[Path, Callable[[], None]] | None = None

    @property
    def count(self) -> int:
        """How many points have ever been told."""
        return self._first + len(self._told["X"])

    @property
    def batch(self) -> NDArray:
        return self.pending[self._in_batch]

    def waiting(self, used: int) -> Rows:
        """The told rows after the first `used`."""
        return rows.picked(self._told, slice(used - self._first, None))

    def taken(self, used: int) -> NDArray:
        """The identities of the points that must not be handed out, beside those in the log."""
        X = np.concatenate([self.pending, self.waiting(used)["X"]])
        return np.concatenate([identities(self._problem, {"X": X}), self._retired])

    def hand_out(self, X: NDArray, *, batch: bool) -> NDArray:
        self.pending = np.concatenate([self.pending, X])
        self._in_batch = np.concatenate([self._in_batch, np.full(len(X), batch)])
        return X

    def record(self, fresh: Rows, *, whole_batch: bool) -> None:
        """Keep told rows. If they cannot be saved, nothing changes, so they can be told again."""
        before = dict(vars(self))
        self._settle(self._in_batch if whole_batch else self._matched(fresh["X"]))
        self._told = rows.joined([self._told, fresh]) if len(self._told["X"]) else fresh
        try:
            self.save()
        except OSError:
            vars(self).update(before)
            raise

    def withdraw(self, X: NDArray) -> None:
        if (found := self._matched(X)).sum() < len(X):
            raise ValueError(f"X must hold pending points, but only {found.sum()} of {len(X)} are")
        self._settle(found)
        self.save()

    def end_step(self) -> None:
        self._retired = self._retired[:0]

    def forget(self, evaluations: int) -> None:
        """Drop the told rows of whole generations, once any checkpoint holds them."""
        if evaluations > self._first:
            self._told, self._first = self.waiting(evaluations), evaluations
            self.save()

    def keep_beside(self, checkpoint: Path, create_checkpoint: Callable[[], None]) -> None:
        """Carry on from the file beside a checkpoint, and save there from now on."""
        path = checkpoint.with_name(f"{checkpoint.name}.trials")
        self._file = path, create_checkpoint
        remove_leftovers(path)
        if not checkpoint.exists():  # only its checkpoint says what the file is of
            path.unlink(missing_ok=True)
        if not path.exists():
            return
        header, arrays = container.read(path)
        with container.intact(path):
            self.pending, self._in_batch = arrays["pending"], arrays["in_batch"]
            self._retired, self.paced = arrays["retired"], header["paced"]
            self._told = rows.under("told/", arrays)
            # A kill may have come between the checkpoint and this file.
            held = int(np.clip(self._first - header["first"], 0, len(self._told["X"])))
            self._told = rows.picked(self._told, slice(held, None))

    def save(self) -> None:
        if self._file is None:
            return
        path, create_checkpoint = self._file
        if not (self.paced or len(self.pending) or len(self._told["X"]) or len(self._retired)):
            return path.unlink(missing_ok=True)
        create_checkpoint()
        arrays = {"pending": self.pending, "in_batch": self._in_batch, "retired": self._retired}
        header = {"first": self._first, "paced": self.paced}
        container.write(path, "trials", header, arrays | rows.prefixed("told/", self._told))

    def _matched(self, X: NDArray) -> NDArray:
        """Which pending points these are: equal ones, or else the nearest within rounding."""
        problem, found = self._problem, np.zeros(len(self.pending), bool)
        places = _pairs(problem, X, self.pending)
        found[places[places >= 0]] = True
        slack = np.where(problem.continuous, ROUNDING * (problem.upper - problem.lower), 0)
        pending = problem.exact(self.pending)
        for x in problem.exact(X[places < 0]):
            gaps = np.abs(pending - x)
            if len(near := np.flatnonzero(~found & (gaps <= slack).all(axis=1))):
                shares = gaps[near] / np.where(slack > 0, slack, 1)
                found[near[shares.max(axis=1).argmin()]] = True
        return found

    def _settle(self, which: NDArray) -> None:
        ids = identities(self._problem, {"X": self.pending[which]})
        self._retired = np.concatenate([self._retired, ids])
        self.pending, self._in_batch = self.pending[~which], self._in_batch[~which]


def in_places_of(problem: Problem, asked: NDArray, fresh: Rows) -> Rows:
    """As many rows as were asked: each asked point in its own place, and others in those left.

    Some algorithms compare the i-th child with the i-th member, or credit the way it was made.
    """
    order = _pairs(problem, asked, fresh["X"])
    order[order < 0] = np.setdiff1d(np.arange(len(asked)), order)
    return rows.picked(fresh, order)


def _pairs(problem: Problem, X: NDArray, others: NDArray) -> NDArray:
    """For each point, the index of an equal one among `others`, or -1. None is used twice."""
    places: dict[int, list[int]] = {}
    for at, own in enumerate(identities(problem, {"X": others}).tolist()):
        places.setdefault(own, []).append(at)
    ids = identities(problem, {"X": X}).tolist()
    return np.array([places[own].pop(0) if places.get(own) else -1 for own in ids], int)
