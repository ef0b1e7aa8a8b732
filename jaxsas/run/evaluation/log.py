"""What a run has evaluated, so that no point is paid for twice and no value is lost."""

from collections import Counter
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.rows import EXCEPTION, GIVEN, Rows
from jaxsas.problems.problem import Problem

# A search is only repeating itself if so small a share of its points was new for so long.
LEAST_NEW_SHARE, PATIENCE = 0.01, 50


def identities(problem: Problem, table: Rows) -> NDArray:
    """A digest for each row: of its point, and under noise of its objectives too, if it has any."""
    X = table["X"]
    if problem.variables is not None:  # a step may be off by a rounding
        X = problem.exact(X).astype(X.dtype)
    if problem.stochastic and "F" in table:
        X = np.column_stack([X, np.nan_to_num(table["F"][:, 0]), np.nan_to_num(table["F"][:, -1])])
    raw, width = (X + 0).tobytes(), X.shape[1] * X.itemsize  # -0.0 + 0 is 0.0
    digests = [
        blake2b(raw[at : at + width], digest_size=8).digest() for at in range(0, len(raw), width)
    ]
    return np.frombuffer(b"".join(digests), "<u8")


def _points(problem: Problem, X: NDArray) -> NDArray:
    """A digest of each point alone. It is a float, so that rows without one can hold NaN."""
    return (identities(problem, {"X": X}) >> np.uint64(12)).astype(np.float64)


class Asked(NamedTuple):
    """Points that an algorithm asked for, and which of them are new."""

    X: NDArray
    places: NDArray  # of each in the log, once the new ones are added
    new: NDArray  # which have to be evaluated
    ids: NDArray  # of those


class Log:
    """Rows in the order of their evaluation, each with its "id" and its "generation".

    They are held in blocks of falling length, so that adding one row does not copy all the others.
    """

    def __init__(self, keeps_points: bool, stored: Rows | None = None) -> None:
        self._keeps_points = keeps_points
        self._blocks: list[Rows] = []
        self._places: dict[int, int] = {}
        self._forms: dict[str, Any] = {}
        self._length, self._added = 0, dict[int, int]()  # rows in all, and by generation
        if stored and len(stored["id"]):
            self._append(stored)
            generations, counts = np.unique(stored["generation"], return_counts=True)
            self._added = dict(zip(generations.tolist(), counts.tolist(), strict=True))

    @property
    def distinct(self) -> int:
        return len(self._places)

    def width(self, name: str) -> int | None:
        """How many objectives or constraints there are, if any row has shown it."""
        return self._forms[name][0][0] if name in self._forms else None

    def request(self, problem: Problem, X: NDArray) -> Asked:
        """Under noise every point is new. Otherwise only the first copy of an unknown one is."""
        ids, end = identities(problem, {"X": X}), self._length
        if problem.stochastic:
            return Asked(X, end + np.arange(len(X)), np.arange(len(X)), ids)
        coming: dict[int, int] = {}  # the place that each new point will have
        known = self._places
        places = np.array(
            [
                known[i] if i in known else coming.setdefault(i, end + len(coming))
                for i in ids.tolist()
            ],
            int,
        )
        # New places rise from row to row, so the first copy of each is where the maximum does.
        highest = np.maximum.accumulate(np.append(end - 1, places))
        new = np.flatnonzero(highest[1:] > highest[:-1])
        return Asked(X, places, new, ids[new])

    def answer(self, problem: Problem, request: Asked, fresh: Rows | None, generation: int) -> Rows:
        """Add the new points' rows, perhaps with X edited. Gives X, F and violation for all."""
        X, end = request.X.copy(), self._length
        if fresh is not None:
            as_asked = not problem.stochastic and np.array_equal(fresh["X"], X[request.new])
            self.add(problem, fresh, generation, request.ids if as_asked else None)
            if len(request.new) == len(X):
                return fresh
            X[request.places >= end] = fresh["X"][request.places[request.places >= end] - end]
        return {"X": X} | self._take(request.places, ("F", "violation"))

    def check(self, fresh: Rows) -> None:
        """Whether these rows can be added: they must have the form of the earlier ones."""
        self._check_constraints(fresh)
        self._new_forms(fresh)

    def add(
        self, problem: Problem, fresh: Rows, generation: int, ids: NDArray | None = None
    ) -> None:
        """`ids` are the rows' identities, if the caller has them already."""
        self._check_constraints(fresh)
        ids = identities(problem, fresh) if ids is None else ids
        kept = {name: column for name, column in fresh.items() if self._keeps_points or name != "X"}
        if problem.stochastic and rows.details(fresh):
            kept["point"] = _points(problem, fresh["X"])
        self._append(kept | {"id": ids, "generation": np.full(len(ids), generation, np.int32)})
        self._added[generation] = self._added.get(generation, 0) + len(ids)

    def add_given(self, problem: Problem, blocks: list[Rows]) -> None:
        """Rows whose values the user brought. Their G, if they have one, is under "given"."""
        for block in blocks:
            self.add(problem, block, GIVEN)

    def details(self, problem: Problem, members: Rows) -> Rows:
        """The constraint values and extras of these members. NaN for any that is not here."""
        if not rows.details(self._forms):
            return {}
        ids = identities(problem, members).tolist()
        places = np.array([self._places.get(own, -1) for own in ids])
        found = self._take(places, ("id", *self._forms))
        # A user's G may be a sum, or include equalities. If it can be neither, it is the values.
        fits = self.width("given") == self.width("constraints") and not self.width("equalities")
        if "given" in found and fits:
            own = found.get("constraints", found["given"])
            found["constraints"] = np.where(np.isnan(found["given"]), own, found["given"])
        return rows.details(found)

    def reported(self, problem: Problem, members: Rows) -> Rows:
        """The members' details. Under noise, all their values, from the same draws.

        A point's first draw is the one that selected it, so it counts only if it is the only one.
        """
        found = members | self.details(problem, members)
        if "point" not in self._forms:
            return found
        table, points = self.everything(), _points(problem, members["X"])
        drawn = np.flatnonzero(np.isin(table["point"], points) & ~rows.failed(table))
        columns = {"F": table["F"]} | rows.details(table)

        def member(at: int) -> Rows:
            if not len(draws := drawn[table["point"][drawn] == points[at]]):
                return rows.picked(found, [at])
            fresh = rows.picked(columns, (draws[1:] if len(draws) > 1 else draws)[:, None])
            return problem.assessed(members["X"][[at]], rows.averaged(fresh))

        return rows.joined(list(map(member, range(len(points)))))

    def everything(self) -> Rows:
        if len(self._blocks) > 1:
            self._blocks = [rows.joined(self._blocks)]
        return self._blocks[0] if self._blocks else {}

    def exceptions(self) -> dict[str, int]:
        """The messages of what this run's calls raised, the commonest first, with their counts."""
        blocks = (block for block in self._blocks if EXCEPTION in block)
        texts = (own[EXCEPTION][own["generation"] != GIVEN].tolist() for own in blocks)
        return dict(Counter(text for own in texts for text in own if text).most_common())

    def best(self, signs: NDArray, count: int) -> Rows:
        """Exactly so many rows, with copies if there are too few."""
        own = self.everything()
        chosen = np.resize(rows.best(own["F"] * signs, own["violation"], count), count)
        return rows.picked({name: own[name] for name in ("X", "F", "violation")}, chosen)

    def is_repeating(self, generation: int, pop_size: int) -> bool:
        recent = range(generation - PATIENCE + 1, generation + 1)
        watched = next(iter(self._added), generation) < recent.start
        new = sum(self._added.get(own, 0) for own in recent)
        return watched and new < LEAST_NEW_SHARE * PATIENCE * pop_size

    def _check_constraints(self, fresh: Rows) -> None:
        for name in rows.CONSTRAINTS:
            if name in self._forms and name not in fresh and not rows.failed(fresh).all():
                raise ValueError(f"{name} must be given for every point, as they were before")

    def _new_forms(self, block: Rows) -> dict[str, Any]:
        forms = {}
        for name, column in block.items():
            form, before = rows.form(column), self._forms.get(name)
            if form != before and not (column[0].size == 1 and rows.is_blank(column)):
                if before is not None:
                    raise rows.changed_form(name, before, form)
                forms[name] = form
        return forms

    def _append(self, block: Rows) -> None:
        self._forms |= self._new_forms(block)
        start, self._length = self._length, self._length + len(block["id"])
        self._places.update(zip(block["id"].tolist(), range(start, self._length), strict=True))
        blocks = self._blocks
        blocks.append(block)
        while len(blocks) > 1 and len(blocks[-2]["id"]) <= len(blocks[-1]["id"]):
            blocks[-2:] = [rows.joined(blocks[-2:])]

    def _take(self, places: NDArray, names: Sequence[str]) -> Rows:
        """A place of -1 gives a blank row. Every block has the first of the names."""
        parts, order, start = [], [], 0
        for block in self._blocks:
            stop = start + len(block["id"])
            order.append(np.flatnonzero((start <= places) & (places < stop)))
            at, start = places[order[-1]] - start, stop
            parts.append({name: block[name][at] for name in names if name in block})
        if len(absent := np.flatnonzero(places < 0)):
            parts, order = [*parts, {"id": np.zeros(len(absent), np.uint64)}], [*order, absent]
        return rows.picked(rows.joined(parts), np.argsort(np.concatenate(order)))
