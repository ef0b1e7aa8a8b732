"""Rules that end a run before its budget does. Given a list, the first to apply wins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsas import indicators
from jaxsas.core import checks
from jaxsas.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Target:
    """Stop a run once an indicator is at least as good as `value`, checked `every` generations.

    `reference` is a set for "igd" and "igd_plus", by default the problem's known front, and a
    point for "hypervolume".
    """

    value: float
    indicator: str = "igd"
    reference: ArrayLike | None = None
    every: int = 10

    reason = "target"

    def __post_init__(self) -> None:
        checks.real("value", self.value)
        checks.choice("indicator", self.indicator, indicators.INDICATORS)
        object.__setattr__(self, "every", checks.whole("every", self.every, 1))
        if self.indicator == "hypervolume" and self.reference is None:
            raise ValueError("reference must be a point for a hypervolume target, got None")

    def for_problem(self, problem: Problem) -> "Target":
        given = problem.pareto_front() if self.reference is None else self.reference
        reference = checks.array("reference", problem.objectives_by_name("reference", given))
        n_obj = problem.n_obj or np.atleast_1d(reference).shape[-1]
        indicators.measure(
            self.indicator, np.zeros((0, n_obj)), reference, problem.signs(n_obj) < 0
        )
        return Target(self.value, self.indicator, reference, self.every)

    def describe(self) -> list[Any]:
        return [
            self.reason,
            float(self.value),
            self.indicator,
            checks.digest(self.reference),
            self.every,
        ]

    def applies(
        self, F: NDArray, violation: NDArray, signs: NDArray, memory: dict[str, NDArray]
    ) -> bool:
        assert self.reference is not None
        if not (violation == 0).any():
            return False
        value = indicators.measure(
            self.indicator, F[violation == 0] * signs, self.reference, signs < 0
        )
        return value >= self.value if self.indicator == "hypervolume" else value <= self.value


@dataclass(frozen=True)
class Stagnation:
    """Stop a run whose front has gained less than `tolerance` in the last `generations`.

    The gain is the IGD+ of the earlier front against the present one, less the reverse, with
    objectives scaled to their range. Until something is feasible it is the relative fall in the
    least violation.
    """

    generations: int = 50
    tolerance: float = 1e-4

    reason = "stagnation"

    def __post_init__(self) -> None:
        object.__setattr__(self, "generations", checks.whole("generations", self.generations, 1))
        checks.real("tolerance", self.tolerance, 0)

    @property
    def every(self) -> int:
        return self.generations

    def for_problem(self, problem: Problem) -> "Stagnation":
        return self

    def describe(self) -> list[Any]:
        return [self.reason, self.generations, float(self.tolerance)]

    def applies(
        self, F: NDArray, violation: NDArray, signs: NDArray, memory: dict[str, NDArray]
    ) -> bool:
        label = f"stagnation-{self.generations}-{self.tolerance}"
        earlier, memory[label] = memory.get(label), np.column_stack([F, violation])
        if earlier is None:
            return False
        least_before, least = earlier[:, -1].min(), violation.min()
        if least_before > 0 or least > 0:
            return bool(least >= least_before * (1 - self.tolerance))
        before, now = (
            earlier[earlier[:, -1] == 0, :-1].astype(float),
            F[violation == 0].astype(float),
        )
        span = np.ptp(np.concatenate([before, now]), axis=0)
        before, now = (f / np.where(span > 0, span, 1) for f in (before, now))
        return indicators.igd_plus(before, now) - indicators.igd_plus(now, before) <= self.tolerance


@dataclass(frozen=True)
class TimeLimit:
    """Stop all runs after this many seconds of the call, not counting set-up and compilation.

    It is checked between generations, so it cuts no call of a function short.
    """

    seconds: float

    def __post_init__(self) -> None:
        checks.real("seconds", self.seconds, 0)


# A rule has `reason`, `every`, `for_problem`, `describe` and `applies`.
Rule = Target | Stagnation


def check_stop(stop: Any) -> tuple[list[Rule], float]:
    """The rules that look at a run, and the time limit in seconds."""
    listed = isinstance(stop, Sequence) and not isinstance(stop, str)
    rules = list(stop) if listed else [] if stop is None else [stop]
    for rule in rules:
        if not isinstance(rule, Target | Stagnation | TimeLimit):
            raise TypeError(
                f"stop must be Target, Stagnation, TimeLimit or a list of them, got {rule!r}"
            )
    seconds = min((rule.seconds for rule in rules if isinstance(rule, TimeLimit)), default=np.inf)
    return [rule for rule in rules if not isinstance(rule, TimeLimit)], seconds
