"""The names of a table's columns, for writing it and for reading it back."""

import collections
import re
from collections.abc import Collection, Iterable, Sequence

from jaxsas.core import checks, labels

LETTERS = {"constraints": "g", "equalities": "h"}


class Columns:
    """The problem's own names head their columns. Any other gets underscores until it is free.

    A `Problem` uses no name twice, but a result that an earlier release stored may.
    """

    def __init__(
        self, variables: Sequence[str], objectives: Sequence[str], constraints: labels.Names
    ) -> None:
        self._declared = set(variables)
        self.variables = list(variables)
        self.objectives, self.constraints = map(self._declare, (objectives, constraints or ()))
        self.seed = _unused("run_seed" if "seed" in self._declared else "seed", self._declared)
        self.violation = _unused("violation", self._declared)

    def numbered(self, role: str, index: int) -> str:
        """The heading of an equality, or of an unnamed inequality. `index` counts from 0."""
        return _unused(f"{LETTERS[role]}{index + 1}", self._declared)

    def constraint(self, role: str, index: int) -> str:
        named = role == "constraints" and self.constraints
        return self.constraints[index] if named else self.numbered(role, index)

    def extra(self, name: str, taken: Collection[str]) -> str:
        """The heading of an extra. It avoids `taken`, and any name that a reader would look for."""
        giving_way = re.fullmatch(r"([gh]\d+|violation)_*", name.casefold())
        numbered = re.fullmatch(r"([xf])\d+", name.casefold())
        if (
            name in taken
            or (giving_way and _unused(giving_way[1], self._declared) == giving_way[0])
            or (numbered and f"{numbered[1]}1" in self._declared)
        ):
            return self.extra(name + "_", taken)
        return name

    def _declare(self, names: Iterable[str]) -> list[str]:
        headings = []
        for name in names:
            headings.append(_unused(name, self._declared))
            self._declared.add(headings[-1])
        return headings


def refuse_shared_names(
    variables: Sequence[str], objectives: labels.Names, constraints: labels.Names
) -> None:
    """Refuse a name that is used twice, since labelled input is matched by name."""
    named = {
        "a variable": variables,
        "an objective": objectives or labels.numbered("f", checks.MAX_OBJECTIVES),
        "a constraint": constraints or (),
    }
    meanings = collections.defaultdict(list)
    for meaning, names in named.items():
        for name in names:
            meanings[name].append(meaning)
    for name, roles in meanings.items():
        if len(roles) > 1:
            raise ValueError(
                f"{name!r} names both {roles[0]} and {roles[1]}, whose columns must differ; rename "
                "one, as with objective_names=. The default names are x1, x2, ... and f1, f2, ..."
            )


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(name + "_", taken) if name in taken else name
