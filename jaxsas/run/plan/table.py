"""The table of one run's evaluations, so that no point is paid for twice and no value is lost.

A row is *pending* while its point is out with the user, and *done* once it has values. Done rows
*wait* until a step *takes* them, which gives them their generation and their final order. Values
are only ever added. With a checkpoint, each change is written there before the table makes it.
"""

import contextlib
from collections import Counter
from collections.abc import Callable
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.rows import EXCEPTION, GIVEN, Rows
from jaxsas.problems.problem import Problem

# A search is only repeating itself if so small a share of its points was new for so long.
LEAST_NEW_SHARE, PATIENCE = 0.01, 50

# A change to a table, as files hold it. It has some of these columns:
#   done/X, done/F, ...            rows with values, and under noise the "key" of each call
#   pending/X, pending/in_batch    points handed out, and whether by `ask()` without a number
#   settled/id, settled/taken      pending points that are so no longer, and the rows taken by then
#   paced                          present if the user has chosen how many points to get
Change = Rows
Journal = Callable[[Change], contextlib.AbstractContextManager[None]]


class Request(NamedTuple):
    """The points of one step, and which of them have to be evaluated."""

    X: NDArray
    places: NDArray  # of each in the table, once the new ones are taken
    new: Rows  # "X", "id" and, if we call a noisy function, the "key" of each call


class Table:
    """`stored` holds taken rows, with their "generation". Without `keeps_points` X is dropped."""

    def __init__(
        self, problem: Problem, dtype: np.dtype, stored: Rows, *, keeps_points: bool = True
    ) -> None:
        self._problem, self._keeps_points = problem, keeps_points
        self.journal: Journal = lambda change: contextlib.nullcontext()
        self._taken, self._waiting = _GrowingRows(), list[Rows]()
        self._places: dict[int, int] = {}  # of the taken rows, by "id"
        self._forms: dict[str, rows.Form] = {}
        self._no_points = np.zeros((0, problem.n_var), dtype)
        self.pending = {"X": self._no_points, "in_batch": np.zeros(0, bool), "id": _NO_IDS}
        self._settled = {"id": _NO_IDS, "taken": np.zeros(0, int)}
        self.paced = False
        if rows.count(stored):
            unknown = np.full((rows.count(stored), problem.n_var), np.nan, dtype)
            self._append(stored if "X" in stored or not keeps_points else stored | {"X": unknown})

    # What it holds

    @property
    def taken(self) -> Rows:
        return self._taken.rows

    @property
    def waiting(self) -> Rows:
        blocks = list(self._waiting)  # an executor's thread may be adding to them
        return blocks[0] if len(blocks) == 1 else rows.joined(blocks)

    @property
    def distinct(self) -> int:
        """How many different points have been taken."""
        return len(self._places)

    @property
    def n_obj(self) -> int | None:
        """The number of objectives, once some row has shown it."""
        return self._width("F")

    def done(self, generation: int) -> Rows:
        """All the rows with values. The waiting ones count towards the one after `generation`."""
        if not rows.count(waiting := self.waiting):
            return self.taken
        coming = np.full(rows.count(waiting), generation + 1, np.int32)
        return rows.joined([self.taken, waiting | {"generation": coming}])

    def unfinished(self, generation: int) -> Rows:
        """The rows with values that belong to no generation up to that one."""
        later = slice(self._first_of(generation + 1), None)
        return rows.joined([rows.picked(self.taken, later), self.waiting])

    def count_after(self, generation: int) -> int:
        """How many rows are `unfinished`."""
        return (
            len(self._taken) - self._first_of(generation + 1) + sum(map(rows.count, self._waiting))
        )

    def of_generation(self, generation: int) -> Rows:
        return rows.picked(self.taken, slice(*map(self._first_of, (generation, generation + 1))))

    def handed_out(self) -> Change:
        """The change that gives a table without pending rows those of this one."""
        change = rows.prefixed("pending/", self.pending) if len(self.pending["X"]) else {}
        change |= rows.prefixed("settled/", self._settled) if len(self._settled["id"]) else {}
        return change | ({"paced": np.array(True)} if self.paced else {})

    def unavailable(self) -> set[int]:
        """The ids of the points that are pending or waiting, or were settled during this step."""
        settled = self._settled["id"][self._settled["taken"] >= len(self._taken)]
        ids = self.pending["id"], self.waiting.get("id", _NO_IDS), settled
        return set(np.concatenate(ids).tolist())

    def described(self, members: Rows) -> Rows:
        """The members with their details. Under noise, all their values come from the same draws.

        A point's first draw is the one that selected it, so it counts only if it is the only one.
        """
        if not rows.details(self.taken) and "given" not in self.taken:
            return members
        table, ids = self._with_given_constraints(), identities(self._problem, members["X"])
        found: dict[int, list[int]] = {}
        for place in np.flatnonzero(np.isin(table["id"], ids)).tolist():
            found.setdefault(int(table["id"][place]), []).append(place)
        values = {"F": table["F"]} | rows.details(table)

        def member(at: int) -> Rows:
            row, places = rows.picked(members, [at]), np.array(found.get(int(ids[at]), []), int)
            draws = places[~np.isnan(table["F"][places, 0])]
            if self._problem.stochastic and len(draws):
                fresh = rows.picked(values, (draws[1:] if len(draws) > 1 else draws)[:, None])
                return self._problem.assessed(row["X"], rows.averaged(fresh))
            # A design may be here twice, with other values. The member's are those of one row.
            other = (table["F"][places] != row["F"]).any(axis=1)
            other |= table["violation"][places] != row["violation"]
            return row | rows.picked(rows.details(table), places[np.argsort(other)[:1]])

        if not self._problem.stochastic and all(len(found.get(i, ())) == 1 for i in ids.tolist()):
            return members | rows.picked(rows.details(table), [found[i][0] for i in ids.tolist()])
        each = map(member, range(len(ids)))
        return rows.joined([{name: c for name, c in row.items() if len(c)} for row in each])

    def best(self, signs: NDArray, count: int) -> Rows:
        """Exactly so many taken rows, with copies if there are too few."""
        table = self.taken
        chosen = np.resize(rows.best(table["F"] * signs, table["violation"], count), count)
        return rows.picked({name: table[name] for name in rows.MEMBER_COLUMNS}, chosen)

    def exceptions(self, generation: int) -> dict[str, int]:
        """The messages of what the run's calls raised, the commonest first, with their counts."""
        if EXCEPTION not in (table := self.done(generation)):
            return {}
        texts = table[EXCEPTION][table["generation"] != GIVEN].tolist()
        return dict(Counter(filter(None, texts)).most_common())

    def is_repeating(self, generation: int, pop_size: int) -> bool:
        older = self._first_of(generation - PATIENCE + 1)
        recent = self._first_of(generation + 1) - older
        return (
            generation >= PATIENCE and older > 0 and recent < LEAST_NEW_SHARE * PATIENCE * pop_size
        )

    # Changing it

    def record(self, change: Change) -> None:
        """Make a change. If it is refused or cannot be written, the table stays as it was."""
        forms = self._new_forms(rows.under("done/", change))
        with self.journal(change):
            self._forms |= forms
            self._apply(change)

    def settling(self, places: NDArray) -> Change:
        """The change by which these pending rows are so no longer."""
        ids = self.pending["id"][places]
        return {"settled/id": ids, "settled/taken": np.full(len(ids), len(self._taken))}

    def add(self, fresh: Rows, generation: int) -> None:
        """Add rows that have been taken already, as those of a JAX problem are."""
        self._append(fresh | {"generation": np.full(rows.count(fresh), generation, np.int32)})

    # Serving a step

    def request(self, X: NDArray) -> Request:
        """Under noise every point is new. Otherwise only the first copy of an unknown one is."""
        ids, end = identities(self._problem, X), len(self._taken)
        if self._problem.stochastic:
            return Request(X, end + np.arange(len(X)), {"X": X, "id": ids})
        known, coming = self._places, dict[int, int]()  # the place that each new point will have
        listed = [
            known[i] if i in known else coming.setdefault(i, end + len(coming))
            for i in ids.tolist()
        ]
        places = np.array(listed, int)
        # New places rise from row to row, so the first copy of each is where the maximum does.
        highest = np.maximum.accumulate(np.append(end - 1, places))
        new = highest[1:] > highest[:-1]
        return Request(X, places, {"X": X[new], "id": ids[new]})

    def missing(self, request: Request) -> Rows:
        """The new points that must still be evaluated before the step can take its rows."""
        waiting, count = self.waiting, len(request.new["X"])
        lacking = np.flatnonzero(_places_among(request.new, waiting) < 0)
        return rows.picked(request.new, lacking[: max(count - rows.count(waiting), 0)])

    def take(self, request: Request, generation: int) -> Rows:
        """Take the oldest waiting rows, one for each new point. Returns a row for every point.

        A point that was asked for goes to its own place, and any other to one that is left. Some
        algorithms compare the i-th child with the i-th member, or credit the way it was made.
        """
        count, end, waiting = len(request.new["X"]), len(self._taken), self.waiting
        if count:
            order = _places_among(request.new, rows.picked(waiting, slice(count)))
            if (order < 0).any():
                order[order < 0] = np.setdiff1d(np.arange(count), order)
            self.add(rows.picked(waiting, order), generation)
            rest = rows.picked(waiting, slice(count, None))
            self._waiting = [rest] if rows.count(rest) else []
        told = rows.picked(self.taken, request.places)
        return told | {"X": np.where((request.places < end)[:, None], request.X, told["X"])}

    def _apply(self, change: Change) -> None:
        if settled := rows.under("settled/", change):
            found = _places_among(settled, self.pending)
            still = np.delete(np.arange(len(self.pending["X"])), found[found >= 0])
            recent = rows.picked(self._settled, self._settled["taken"] >= len(self._taken))
            self.pending = rows.picked(self.pending, still)
            self._settled = rows.joined([recent, settled])
        if pending := rows.under("pending/", change):
            self.pending = rows.joined([self.pending, self._with_ids(pending)])
        if rows.count(done := rows.under("done/", change)):
            done.pop("generation", None)
            self._waiting.append(self._with_ids(done))
        self.paced |= "paced" in change

    def _append(self, block: Rows) -> None:
        block, start = self._with_ids(block), len(self._taken)
        self._forms |= self._new_forms(block, checked=False)
        self._taken.append({n: c for n, c in block.items() if self._keeps_points or n != "X"})
        self._places.update(zip(block["id"].tolist(), range(start, len(self._taken)), strict=True))

    def _with_ids(self, block: Rows) -> Rows:
        return block if "id" in block else block | {"id": identities(self._problem, block["X"])}

    def _new_forms(self, block: Rows, *, checked: bool = True) -> dict[str, rows.Form]:
        """The forms of columns that no row has shown yet. The others must not have changed."""
        if not rows.count(block):
            return {}
        for name in rows.CONSTRAINTS if checked and not rows.failed(block).all() else ():
            if name in self._forms and name not in block:
                raise ValueError(f"{name} must be given for every point, as they were before")
        forms = {}
        for name, column in block.items():
            form, before = rows.form(column), self._forms.get(name)
            if form != before and not rows.is_lone(column):
                if before is not None:
                    raise rows.changed_form(name, before, form)
                forms[name] = form
        return forms

    def _with_given_constraints(self) -> Rows:
        """The G of `initial` may be a sum, or include equalities. If neither, it is the values."""
        table = self.taken
        fits = self._width("given") == self._width("constraints") and not self._width("equalities")
        if "given" not in table or not fits:
            return table
        known = table.get("constraints", table["given"])
        return table | {"constraints": np.where(np.isnan(known), table["given"], known)}

    def _width(self, name: str) -> int | None:
        return self._forms[name][0][0] if name in self._forms else None

    def _first_of(self, generation: int) -> int:
        """How many taken rows are older than that generation."""
        return int(np.searchsorted(self.taken.get("generation", ()), np.int32(generation)))


def identities(problem: Problem, X: NDArray) -> NDArray:
    """A 64-bit digest of each point."""
    if problem.variables is not None:  # a step may be off by a rounding
        X = problem.exact(X).astype(X.dtype)
    raw, width = (X + 0).tobytes(), X.shape[1] * X.itemsize  # -0.0 + 0 is 0.0
    digests = [
        blake2b(raw[at : at + width], digest_size=8).digest() for at in range(0, len(raw), width)
    ]
    return np.frombuffer(b"".join(digests), "<u8")


def places_of_points(problem: Problem, X: NDArray, among: Rows) -> NDArray:
    """For each point, the index of a row with that point, or -1. No row is used twice."""
    return _places_among({"id": identities(problem, X)}, among)


def _places_among(wanted: Rows, among: Rows) -> NDArray:
    """Rows are matched by "id", and by their random "key" too if both tables have one."""

    def labels(table: Rows) -> list[object]:
        ids = table.get("id", _NO_IDS).tolist()
        keyed = "key" in wanted and "key" in among
        return list(zip(ids, *table["key"].T.tolist(), strict=True)) if keyed else ids

    places: dict[object, list[int]] = {}
    for at, label in reversed(list(enumerate(labels(among)))):
        places.setdefault(label, []).append(at)
    return np.array([places[i].pop() if places.get(i) else -1 for i in labels(wanted)], int)


class _GrowingRows:
    """Columns with room to spare, so that adding a row does not copy all the others."""

    def __init__(self) -> None:
        self._room: Rows = {}
        self.rows: Rows = {}  # views, which later rows leave as they are

    def __len__(self) -> int:
        return rows.count(self.rows)

    def append(self, block: Rows) -> None:
        start, stop = len(self), len(self) + rows.count(block)
        if start and _layout(block) != _layout(self._room):  # as a failed call lacks columns
            block = rows.picked(rows.joined([rows.picked(self.rows, [0]), block]), slice(1, None))
        if stop <= rows.count(self._room) and _layout(block) == _layout(self._room):
            for name, column in block.items():
                self._room[name][start:stop] = column
        else:
            whole = rows.joined([self.rows, block])
            self._room = {n: np.empty((2 * stop, *c.shape[1:]), c.dtype) for n, c in whole.items()}
            for name, column in whole.items():
                self._room[name][:stop] = column
        self.rows = rows.picked(self._room, slice(stop))


def _layout(table: Rows) -> dict[str, tuple[np.dtype, tuple[int, ...]]]:
    return {name: (column.dtype, column.shape[1:]) for name, column in table.items()}


_NO_IDS = np.zeros(0, np.uint64)
