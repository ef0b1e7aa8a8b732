"""What a call returns for one problem: every seed's final population, in NumPy."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import moocore
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsas import indicators, operators
from jaxsas.core import checks, labels
from jaxsas.core.rows import CONSTRAINTS, EXTRAS, Rows, joined, under
from jaxsas.problems.columns import Columns
from jaxsas.problems.variables.codec import Variables
from jaxsas.results.evaluated import Evaluated
from jaxsas.results.files import container, export
from jaxsas.results.files.atomic import as_path
from jaxsas.results.storage import pack

PLOTTED_RECORDS, PLOTTED_REFERENCE = 50, 1000
SHOWN_EXCEPTIONS = 3
TABLES = ("fronts", "merged", "ties", "all", "evaluated")
STATUSES = {
    "ok": "Feasible solutions were found.",
    "infeasible": "Nothing feasible was found; the members are the least violating points.",
    "failed": "Every evaluation failed: the objectives were NaN or infinite.",
}
STOP_REASONS = {
    "budget": "The budget was spent.",
    "target": "The target value was reached.",
    "stagnation": "The front stopped improving.",
    "exhausted": "Every point of the space was evaluated.",
    "repeating": "The search found almost no points that it had not evaluated.",
    "time_limit": "The time limit was reached.",
    "callback": "The callback asked to stop.",
    "unfinished": "The run has not finished.",
}


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The population's objectives at recorded generations. A stopped run repeats its last."""

    generations: NDArray  # [record]
    evaluations: NDArray  # [seed, record]
    F: NDArray  # [seed, record, member, objective]
    violation: NDArray  # [seed, record, member]
    diagnostics: dict[str, NDArray]  # each [seed, record], such as "alpha"

    @property
    def alpha(self) -> NDArray:
        return self.diagnostics["alpha"]

    def __repr__(self) -> str:
        return f"History({len(self.generations)} records, up to generation {self.generations[-1]})"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Arrays lead with the seed axis, and objectives have the signs that the problem gave them.

    A member whose evaluation failed has NaN objectives, and infinite violation unless it
    breaks a constraint. Methods take a seed's position in `seeds`, not its value. `X` holds a
    `Choice` as its option's position; `designs` and the tables hold the option.
    """

    X: NDArray  # [seed, member, variable]
    F: NDArray  # [seed, member, objective]
    violation: NDArray  # [seed, member], 0 where feasible
    seeds: NDArray
    evaluations: NDArray  # charged against the budget, gradients included
    gradient_evaluations: NDArray
    failed_evaluations: NDArray
    generations: NDArray
    stop_reason: tuple[str, ...]  # keys of STOP_REASONS
    problem: str
    algorithm: str
    settings: dict[str, Any]
    variable_names: tuple[str, ...]
    objective_names: tuple[str, ...]
    maximize: NDArray
    history: History | None = None
    variables: Variables | None = None  # if the problem declared them by name
    details: Rows = field(default_factory=dict)  # behind `constraints`, `equalities` and `extras`
    logs: tuple[Rows, ...] | None = None  # behind `evaluated`
    version: str | None = None  # of the problem's code, if it declared one
    constraint_functions: tuple[
        str, ...
    ] = ()  # which of "constraints" and "equalities" it was given
    constraint_names: tuple[str, ...] = ()  # of the inequalities, if the problem gave any
    # With `catch=`, for each seed: the messages of what was caught, and how often each was.
    exceptions: tuple[dict[str, int], ...] = ()

    @property
    def constraints(self) -> NDArray:
        """Each inequality's value [seed, member, constraint]. It is NaN where it is not known."""
        return self.details.get("constraints", self.F[..., :0])

    @property
    def equalities(self) -> NDArray:
        return self.details.get("equalities", self.F[..., :0])

    @property
    def extras(self) -> dict[str, NDArray]:
        """Those of the function's `Outcome`, each [seed, member, ...]."""
        return under(EXTRAS, self.details)

    def evaluated(self, index: int = 0) -> Evaluated:
        """Every point that one seed evaluated, in order, and the front of them all."""
        if self.logs is None:
            raise ValueError("evaluated needs keep_evaluations=True in a run of a JAX problem")
        at = int(self._chosen(0 if index is None else index).argmax())
        return Evaluated(self, at, self.logs[at])

    @property
    def feasible(self) -> NDArray:
        return self.violation == 0

    @property
    def status(self) -> tuple[str, ...]:
        """Per seed: "ok", "infeasible" or "failed"."""
        least = self.violation.min(axis=1)
        failed = (least == np.inf) | (self.failed_evaluations >= np.maximum(self.evaluations, 1))
        return tuple(np.where(least == 0, "ok", np.where(failed, "failed", "infeasible")).tolist())

    @property
    def message(self) -> tuple[str, ...]:
        """Per seed, its status and why it stopped, as sentences."""
        pairs = zip(self.status, self.stop_reason, strict=True)
        return tuple(f"{STATUSES[status]} {STOP_REASONS[reason]}" for status, reason in pairs)

    def front(
        self, index: int | None = None, *, size: int | None = None, ties: bool = False
    ) -> tuple[NDArray, NDArray]:
        """X and F of one seed's feasible, nondominated, distinct members, ordered by objective.

        Without an index, the front merged over all seeds. Of different designs with equal
        objectives it holds one, or with `ties` them all. With `size`, a larger front is reduced to
        so many representatives, by `operators.representatives`.
        """
        seed, member = self.front_members(index, size=size, ties=ties)
        return self.X[seed, member], self.F[seed, member]

    def designs(
        self, index: int | None = None, *, size: int | None = None, ties: bool = False
    ) -> list[dict[str, Any]]:
        """The points of `front`, row for row, as dicts of values by name."""
        return self.decode(self.front(index, size=size, ties=ties)[0])

    def decode(self, X: ArrayLike) -> Any:
        """The design of a row of `X`, such as that of `compromise`, or a list for several rows."""
        rows = np.asarray(X)
        if rows.ndim not in (1, 2) or rows.shape[-1] != self.X.shape[2]:
            raise ValueError(f"X must be rows of {self.X.shape[2]} variables, got {rows.shape}")
        if rows.ndim == 1:
            return self.decode(rows[None])[0]
        if self.variables is not None:
            return self.variables.designs(rows)
        return [dict(zip(self.variable_names, x, strict=True)) for x in rows.tolist()]

    def variable_columns(self, X: NDArray) -> list[NDArray]:
        """What a table shows for rows of `X`: a column for each of `variable_names`."""
        return list(X.T) if self.variables is None else self.variables.table(X)

    def front_members(
        self, index: int | None = None, *, size: int | None = None, ties: bool = False
    ) -> tuple[NDArray, NDArray]:
        """Where the points of `front` are: their seed positions and member indices."""
        size = None if size is None else checks.whole("size", size, 1)
        seed, member = np.nonzero(self.feasible & self._chosen(index)[:, None])
        F = self.F[seed, member]
        if len(F):
            costs = F * np.where(self.maximize, -1.0, 1.0)
            best = np.flatnonzero(moocore.is_nondominated(costs, keep_weakly=ties))
            if ties:  # but no design twice
                X = self.X[seed[best], member[best]]
                X = X if self.variables is None else self.variables.exact(X)
                best = best[np.unique(X, axis=0, return_index=True)[1]]
            best = best[np.lexsort(F[best].T[::-1])]
            if size and len(best) > size:
                best = best[_representatives(costs[best], size)]
            seed, member = seed[best], member[best]
        return seed, member

    def least_violating(self, index: int | None = None) -> tuple[NDArray, NDArray, NDArray]:
        """X, F and violation of the members with the least violation."""
        violation = np.where(self._chosen(index)[:, None], self.violation, np.inf)
        least = (violation == violation.min()) & (violation < np.inf)
        return self.X[least], self.F[least], self.violation[least]

    def compromise(
        self, weights: ArrayLike | None = None, index: int | None = None
    ) -> tuple[NDArray, NDArray]:
        """x and f of the point of `front` whose worst weighted shortfall is least.

        A shortfall is measured from an objective's best value on the front, as a share of its
        range there. A greater weight makes an objective matter more.
        """
        X, F = self.front(index)
        if not len(F):
            raise ValueError("there is no feasible solution to choose; see least_violating()")
        importance = (
            np.ones(F.shape[1])
            if weights is None
            else checks.array("weights", self._by_name("weights", weights))
        )
        if (
            importance.shape != F.shape[1:]
            or not (importance >= 0).all()
            or not 0 < importance.sum() < np.inf
        ):
            raise ValueError(
                f"weights must be {F.shape[1]} numbers >= 0, not all 0, got {weights!r}"
            )
        costs = F * np.where(self.maximize, -1.0, 1.0)
        span = np.ptp(costs, axis=0)
        shortfall = importance * (costs - costs.min(axis=0)) / np.where(span > 0, span, 1)
        best = np.lexsort((shortfall.sum(axis=1), shortfall.max(axis=1)))[0]
        return X[best], F[best]

    def score(
        self,
        reference: ArrayLike,
        indicator: str = "igd",
        *,
        over_time: bool = False,
        normalize: bool = False,
        samples: int | None = None,
    ) -> NDArray:
        """Each seed's "igd", "igd_plus" or "hypervolume", from its feasible members.

        For hypervolume the reference is a point. `over_time` gives [seed, record] of the history.
        `normalize` divides each objective by its range in the reference set, so all count alike.
        Hypervolume then takes that set too, and is a share of the box from the set's best corner
        to a tenth of its range beyond its worst. `samples` is as in `hypervolume`.
        """
        source = self.history if over_time else self
        if source is None:
            raise ValueError("over_time needs a history; pass history= to minimize")
        reference = self._by_name("reference", reference)
        if indicator == "hypervolume":  # the same samples for all seeds
            samples = indicators.chosen_samples(samples, *self.F.shape[1:])
        values = np.empty(source.violation.shape[:-1])
        for at in np.ndindex(values.shape):
            F = source.F[at][source.violation[at] == 0]
            values[at] = indicators.measure(
                indicator, F, reference, self.maximize, normalize, samples
            )
        if normalize and indicator == "hypervolume" and self.feasible.any() and not values.any():
            warnings.warn(
                f"{self.algorithm} on {self.problem}: no point lies within the reference box, so "
                "every hypervolume is 0; score against a farther point, or use IGD+",
                stacklevel=2,
            )
        return values

    def summary(self) -> str:
        """A few lines on what was run and what was found."""
        seeds, members = self.violation.shape
        lines = [
            f"{self.algorithm} on {self.problem}: {seeds} seed{'s' * (seeds != 1)}, "
            f"{members} members, at most {self.evaluations.max():,} evaluations used per seed"
        ]
        for message in dict.fromkeys(self.message):
            lines.append(f"  {self.message.count(message)} of {seeds}: {message}")
        if self.failed_evaluations.any():
            lines.append(f"  {self.failed_evaluations.sum():,} evaluations failed in all.")
        lines += [f"    {count:,} raised {text}" for text, count in self.commonest_exceptions()]
        F = self.front()[1]
        if len(F):
            lines.append(f"  Merged front of {len(F):,} point{'s' * (len(F) != 1)}:")
            for name, up, f in zip(self.objective_names, self.maximize, F.T, strict=True):
                lines.append(
                    f"    {name} ({'max' if up else 'min'}): {f.min():.6g} to {f.max():.6g}"
                )
        return "\n".join(lines)

    def commonest_exceptions(self) -> list[tuple[str, int]]:
        """The few messages that `catch=` met most often over all seeds, with their counts."""
        return sum(map(Counter, self.exceptions), Counter[str]()).most_common(SHOWN_EXCEPTIONS)

    def __repr__(self) -> str:
        return self.summary()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `jaxsas.load` reads. An existing file is replaced in one step."""
        container.write(as_path("path", path), "result", pack([vars(self)]))

    def to_csv(self, path: str | os.PathLike[str], members: str = "fronts") -> None:
        """Write a table of points, which `initial=` can read back.

        `members` is "fronts" for each seed's front, "merged" for the front of all seeds, "ties"
        for that front with its ties, "all" for all members, or "evaluated" for every evaluation.
        """
        export.write_columns(path, self._table(members))

    def to_pandas(self, members: str = "fronts") -> Any:
        """The table of `to_csv` as a DataFrame."""
        return export.data_frame(self._table(members))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        reference: ArrayLike | None = None,
        size: int | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw every seed's front as points, or beyond three objectives the first's as lines.

        The axes of those parallel coordinates span all seeds, and the `reference` set if one is
        given. With `size`, so many representatives of each front are drawn.
        """
        from jaxsas.results.plots import plot_fronts

        pairs = zip(self.objective_names, self.maximize, strict=True)
        names = [name + " (max)" * bool(up) for name, up in pairs]
        fronts = [self.front(i, size=size)[1] for i in range(len(self.seeds))]
        reference = self._by_name("reference", reference)
        known = None if reference is None else checks.matrix("reference", reference, len(names))
        return plot_fronts(fronts, self.seeds[0], known, names, self._title, path, ax)

    def plot_variables(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        names: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw how variables change along the merged front, over the first objective.

        `names` are some of `variable_names`, by default the first twelve. `ax` needs one Axes
        for each.
        """
        from jaxsas.results.plots import Panel, plot_variables

        known, named = self.variable_names, self.variables
        names = known[:12] if names is None else [names] if isinstance(names, str) else names
        checks.whole("the number of names", len(names), 1, 60)
        X, F = self.front()
        log = named.per_column("log") if named else np.zeros(len(known), bool)
        options = named.options() if named else {}
        columns = [known.index(checks.choice("variable", name, known)) for name in names]
        panels = [Panel(known[i], X[:, i], bool(log[i]), options.get(i)) for i in columns]
        return plot_variables(panels, self.objective_names[0], F[:, 0], self._title, path, ax)

    def plot_convergence(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        reference: ArrayLike | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw IGD over the history, by default normalised, against the final merged front."""
        from jaxsas.results.plots import plot_convergence

        if self.history is None:
            raise ValueError("plot_convergence needs a history; pass history= to minimize")
        history = thinned_history(self.history, PLOTTED_RECORDS)
        merged = reference is None
        label = "normalised IGD to the final merged front" if merged else "IGD"
        if reference is None:  # a sample draws the same curve, and a large front would take minutes
            reference = np.random.default_rng(0).permutation(self.front()[1])[:PLOTTED_REFERENCE]
        if np.size(reference):
            thinned = replace(self, history=history)
            values = thinned.score(reference, over_time=True, normalize=merged)
        else:
            label, values = "least violation", history.violation.min(axis=2)
        evaluations = history.evaluations.max(axis=0)
        return plot_convergence(evaluations, values, label, self._title, path, ax)

    @property
    def _title(self) -> str:
        return f"{self.algorithm} on {self.problem}"

    def _table(self, members: str) -> Rows:
        """The columns of an export, by name."""
        if checks.choice("members", members, TABLES) == "evaluated":
            each = (self.evaluated(i).as_result._table("all") for i in range(len(self.seeds)))
            return joined(list(each))
        if members == "all":
            seed, member = np.indices(self.violation.shape).reshape(2, -1)
        else:
            indices = range(len(self.seeds)) if members == "fronts" else [None]
            fronts = [self.front_members(i, ties=members == "ties") for i in indices]
            seed, member = np.concatenate(fronts, axis=1)
        names = Columns(self.variable_names, self.objective_names, self.constraint_names)
        table = {names.seed: self.seeds[seed]}
        table |= zip(names.variables, self.variable_columns(self.X[seed, member]), strict=True)
        table |= zip(names.objectives, self.F[seed, member].T, strict=True)
        if members == "all":
            table[names.violation] = self.violation[seed, member]
        for role in CONSTRAINTS:
            for index, column in enumerate(getattr(self, role)[seed, member].T):
                table[names.constraint(role, index)] = column
        for name, values in self.extras.items():
            for at in np.ndindex(values.shape[2:]):
                label = names.extra(name + "".join(f"[{i}]" for i in at), table)
                table[label] = values[(seed, member, *at)]
        return table

    def _by_name(self, argument: str, given: Any) -> Any:
        return labels.objectives_by_name(argument, given, self.objective_names)

    def _chosen(self, index: int | None) -> NDArray:
        count = len(self.seeds)
        if index is None:
            return np.ones(count, bool)
        return (
            np.arange(count) == checks.whole("the seed's index", index, -count, count - 1) % count
        )


def _representatives(costs: NDArray, size: int) -> NDArray:
    """The rows are padded to a power of two, so that the fronts of all seeds share a program."""
    padding = 2 ** (len(costs) - 1).bit_length() - len(costs)
    padded = np.pad(costs, ((0, padding), (0, 0)), constant_values=np.nan)
    return np.asarray(operators.representatives(padded, size))


def thinned_history(history: History, most: int) -> History:
    """At most so many evenly spaced records, the first and the last among them."""
    count = len(history.generations)
    at = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    per_seed = (history.evaluations[:, at], history.F[:, at], history.violation[:, at])
    return History(history.generations[at], *per_seed, {})
