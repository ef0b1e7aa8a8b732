"""A run's table of evaluations, as users see it."""

import dataclasses
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.rows import CONSTRAINTS, EXTRAS, GIVEN, Rows


class Evaluated:
    """Every point that one run evaluated, in order. Arrays lead with the point axis.

    It has `X`, `F`, `violation`, `constraints`, `equalities` and `extras` as a `Result` does, and
    the `generation` of each point. As `initial=`, it starts a run that repeats none of them.

    The rows of `initial` are not among them. An algorithm has no reason to keep different designs
    with equal objectives, so look for those here, with `designs(ties=True)`.
    """

    def __init__(self, result: Any, index: int, log: Rows) -> None:
        none = {name: getattr(result, name)[index, :0] for name in ("X", "F", "violation")}
        made = rows.picked(log, _is_shown(log)) if "X" in log else none
        self.X, self.violation = made["X"], made["violation"]
        self.F = np.broadcast_to(made["F"], (len(self.X), result.F.shape[2])).copy()
        self.generation = made.get("generation", np.zeros(0, int))
        self.details = rows.details(made)
        self.constraints, self.equalities = (made.get(name, self.F[:, :0]) for name in CONSTRAINTS)
        self.extras = rows.under(EXTRAS, self.details)
        # As a result of one seed with all these for its members, which knows fronts and tables.
        self.as_result = dataclasses.replace(
            result,
            **{name: getattr(self, name)[None] for name in none},
            seeds=result.seeds[[index]],
            details=rows.picked(self.details, None),
            logs=(log,),
            exceptions=result.exceptions[index : index + 1],
        )

    def front(self, *, size: int | None = None, ties: bool = False) -> tuple[NDArray, NDArray]:
        """X and F of the feasible, nondominated, distinct points, ordered by objective.

        With `size`, a larger front is reduced to so many representatives.
        """
        return self.as_result.front(0, size=size, ties=ties)

    def front_members(self, *, size: int | None = None, ties: bool = False) -> NDArray:
        """Which rows those are."""
        return self.as_result.front_members(0, size=size, ties=ties)[1]

    def designs(self, *, size: int | None = None, ties: bool = False) -> list[dict[str, Any]]:
        """The points of `front`, row for row, as dicts of values by name."""
        return self.as_result.designs(0, size=size, ties=ties)

    def to_csv(self, path: str | os.PathLike[str], members: str = "all") -> None:
        """Write "all" the points, or with "fronts" or "ties" those of `front`."""
        self.as_result.to_csv(path, members)

    def to_pandas(self, members: str = "all") -> Any:
        return self.as_result.to_pandas(members)

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        return f"Evaluated({len(self):,} points, {len(self.front()[1]):,} on their front)"


def _is_shown(log: Rows) -> NDArray:
    """Not the rows of `initial`, nor those that a checkpoint stored without their points."""
    return (log["generation"] != GIVEN) & ~np.isnan(log["X"][:, 0])
