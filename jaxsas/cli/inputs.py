"""Problems, algorithms and tables, from what the command line names."""

import argparse
import dataclasses
import importlib.util
import re
import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from numpy.typing import NDArray

from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.catalogue import ALGORITHMS
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.cli.arguments import number
from jaxsas.core import checks
from jaxsas.core.labels import numbered
from jaxsas.problems.benchmarks.suites import get_problem
from jaxsas.problems.objective_count import counted, objective_count
from jaxsas.problems.problem import Problem
from jaxsas.results.files.naming import distinct_labels
from jaxsas.results.tables.table import read_vectors

POP_SIZE = 300
BENCHMARK_SETTINGS = ("n_obj", "n_var", "k", "difficulty", "front_size")
USER_FILES: set[str] = set()  # an error that passes through one of these keeps its traceback


def problems(arguments: argparse.Namespace) -> dict[str, Problem]:
    labels, found = [], []
    for text in arguments.problems:
        if _names_a_file(text):
            given = _from_file(text, "problem")
            given = Problem.from_pymoo(given) if hasattr(given, "n_ieq_constr") else given
            if not isinstance(given, Problem):
                raise TypeError(f"{text} must be a jaxsas.Problem, got {given!r}")
            labels.append(given.name)
        else:
            name, settings = _name_and_settings(text, lambda name: BENCHMARK_SETTINGS)
            sizes = {"n_obj": arguments.n_obj, "n_var": arguments.n_var}
            given = get_problem(name, **sizes | settings)
            labels.append(given.name + "".join(f"-{key}{value}" for key, value in settings.items()))
        found.append(given)
    by_volume = vars(arguments).get("indicator") == "hypervolume"
    if arguments.weights or arguments.reference or by_volume:  # these need the number of objectives
        found = [counted(problem) for problem in found]
    return dict(zip(distinct_labels(labels), found, strict=True))


def algorithm(
    text: str, pop_size: int | None, weights: NDArray | None, usual_size: int | None = POP_SIZE
) -> Algorithm:
    """The algorithm that `text` names. A built-in one with no other size gets `usual_size`."""
    if _names_a_file(text):
        given = _from_file(text, "algorithm")
        if not isinstance(given, Algorithm):
            raise TypeError(f"{text} must be a jaxsas.Algorithm, got {given!r}")
    else:
        name, settings = _name_and_settings(
            text, lambda name: [f.name for f in dataclasses.fields(_kind(name))]
        )
        size = pop_size if pop_size is not None else usual_size if weights is None else len(weights)
        given = _kind(name)(**{"pop_size": size, **settings})
        pop_size = None
    changes: dict[str, Any] = {} if pop_size is None else {"pop_size": pop_size}
    if weights is not None and isinstance(given, DirectedAlgorithm):
        changes["weights"] = weights
    return dataclasses.replace(given, **changes)


def objective_table(path: str | None, suite: dict[str, Problem]) -> NDArray | None:
    """Weights or a reference front."""
    if path is None:
        return None
    counts = set(map(objective_count, suite.values())) - {None}
    if len(counts) > 1:
        raise ValueError(f"{path} cannot serve problems with different numbers of objectives")
    n_obj = next(iter(counts), None)
    names = next(iter(suite.values())).objective_names or numbered("f", n_obj or 0)
    return read_vectors(Path(path), names)


def _kind(name: str) -> type[Algorithm]:
    """`MOEADSAS` and `MOEA/D-SAS` name the same thing as `moead-sas`."""

    def letters(text: str) -> str:
        return re.sub(r"[^a-z0-9+]", "", text.lower())

    for key, kind in ALGORITHMS.items():
        if letters(name) in (letters(key), letters(kind.label)):
            return kind
    return ALGORITHMS[checks.choice("algorithm", name, ALGORITHMS)]


def _name_and_settings(
    text: str, known: Callable[[str], Sequence[str]]
) -> tuple[str, dict[str, Any]]:
    """Split NAME:KEY=VALUE,... `known(name)` lists the keys that are allowed."""
    name, _, rest = text.partition(":")
    settings = {}
    for item in filter(None, rest.split(",")):
        key, equals, value = item.partition("=")
        if not equals:
            hint = f"; did you mean {name}.py:{rest}?" * Path(f"{name}.py").is_file()
            raise ValueError(f"settings must look like name=value, got {item!r} in {text}{hint}")
        settings[checks.choice("setting", key.replace("-", "_"), known(name))] = _literal(value)
    return name, settings


def _literal(text: str) -> int | float | str | None:
    try:
        return number(text)
    except ValueError:
        return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def _names_a_file(text: str) -> bool:
    return text.endswith(".py") or ".py:" in text


def _from_file(text: str, default_name: str) -> object:
    """An object of a user's file, or what calling it gives."""
    file, name = (text, default_name) if text.endswith(".py") else text.rsplit(":", 1)
    module = _load(Path(file).resolve())
    public = [key for key in vars(module) if not key.startswith("_")]
    given = getattr(module, checks.choice(f"name in {file}", name, public))
    parameters = getattr(getattr(given, "__code__", None), "co_argcount", 0)
    defaults = getattr(given, "__defaults__", None) or ()
    return given() if callable(given) and parameters <= len(defaults) else given


@cache
def _load(path: Path) -> ModuleType:
    """Import a file under its own name, so that it finds its siblings and workers can find it."""
    path.stat()  # a missing file is reported by its name
    name = path.stem if path.stem not in sys.modules else f"user_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.path.append(str(path.parent))
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    USER_FILES.add(str(path))
    spec.loader.exec_module(module)
    return module
