"""How a paper names a study's problems and algorithms. Labels such as `dtlz2-2` are only keys."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxsas.problems.benchmarks.suites import problem_names
from jaxsas.results.files.naming import distinct_labels
from jaxsas.results.result import Result

SPELLINGS = {"MAF": "MaF", "DASCMOP": "DAS-CMOP", "LIRCMOP": "LIR-CMOP"}
MOST_SETTINGS = 2  # in an algorithm's name


class ProblemName(NamedTuple):
    name: str
    n_obj: int | None = None
    n_var: int | None = None


class Names(NamedTuple):
    """The names to print for problems and algorithms, keyed by their labels."""

    problems: dict[str, ProblemName]
    algorithms: dict[str, str]

    def title(self, problem: str) -> str:
        """A problem's name, with the sizes that tell it from others of that name."""
        named = self.problems[problem]
        namesakes = [other for other in self.problems.values() if other.name == named.name]
        parts = [named.name]
        if any(other.n_obj != named.n_obj for other in namesakes):
            parts.append(f"M = {named.n_obj}")
        if any(other.n_obj == named.n_obj and other.n_var != named.n_var for other in namesakes):
            parts.append(f"D = {named.n_var}")
        return ", ".join(parts)


def names_of(
    problems: Sequence[str], algorithms: Sequence[str], results: Mapping[tuple[str, str], Result]
) -> Names:
    """The names to print. Labels that the user chose are kept, and so are all without results."""
    if not all((p, a) in results for p in problems for a in algorithms):
        return Names({p: ProblemName(p) for p in problems}, {a: a for a in algorithms})
    return Names(
        _problem_names({p: results[p, algorithms[0]] for p in problems}),
        _algorithm_names({a: results[problems[0], a] for a in algorithms}),
    )


def _problem_names(results: Mapping[str, Result]) -> dict[str, ProblemName]:
    names, numbered = {}, distinct_labels([result.problem for result in results.values()])
    for (label, result), automatic in zip(results.items(), numbered, strict=True):
        unsized = re.sub(r"-n_(obj|var)\d+", "", label)  # the command puts sizes into its labels
        name = (
            _spelled(result.problem) if label == automatic or unsized == result.problem else label
        )
        names[label] = ProblemName(name, result.F.shape[2], result.X.shape[2])
    named = dict(names)
    for label, entry in names.items():
        if len(twins := [other for other in names if names[other] == entry]) > 1:
            named[label] = entry._replace(name=f"{entry.name} ({twins.index(label) + 1})")
    return named


def _spelled(name: str) -> str:
    if name not in problem_names():
        return name
    suite, number = re.findall(r"\D+|\d+", name.upper())
    return SPELLINGS.get(suite, suite) + number


def _algorithm_names(results: Mapping[str, Result]) -> dict[str, str]:
    numbered = distinct_labels([result.algorithm for result in results.values()])
    automatic = [
        label for label, default in zip(results, numbered, strict=True) if label == default
    ]
    names = {label: label for label in results}
    for name in {results[label].algorithm for label in automatic}:
        twins = [label for label in automatic if results[label].algorithm == name]
        if len(twins) > 1:
            marks = _distinctions([results[label].settings for label in twins])
            names |= {label: f"{name} ({mark})" for label, mark in zip(twins, marks, strict=True)}
    return names


def _distinctions(settings: Sequence[Mapping[str, object]]) -> list[str]:
    """A mark for each variant: the settings in which they differ if few, and else a number."""
    paths = dict.fromkeys(path for variant in settings for path in variant)
    differing = [
        p for p in paths if any(variant.get(p) != settings[0].get(p) for variant in settings)
    ]

    def shown(value: object) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    marks = [", ".join(f"{p} = {shown(variant.get(p))}" for p in differing) for variant in settings]
    usable = len(differing) <= MOST_SETTINGS and len(set(marks)) == len(marks)
    return marks if usable else [str(number + 1) for number in range(len(marks))]
