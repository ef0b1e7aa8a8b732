"""Imports go one way, wherever in a file they stand."""

import ast
import collections
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxsas").rglob("*.py")
}


def imported_by(path):
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield name if (name := f"{source}.{alias.name}") in MODULES else source


# Each folder may use those of later lines. Within a line, they use neither the other.
LAYERS = """
cli
study
run
results proposers
algorithms
problems
operators indicators
core
_backend
"""
GRAPH = {name: set(imported_by(path)) & set(MODULES) for name, path in MODULES.items()}


def test_no_modules_import_each_other():
    assert "jaxsas.results.plots" in GRAPH["jaxsas.results.result"]  # an import inside a method
    graphlib.TopologicalSorter(GRAPH).prepare()  # its CycleError lists the modules


def test_there_are_no_loose_modules_and_folders_import_downwards_only():
    level = {name: at for at, line in enumerate(LAYERS.splitlines()) for name in line.split()}
    assert {name.split(".")[1] for name in MODULES if "." in name} == {*level, "__main__"}
    for name in MODULES.keys() - {"jaxsas", "jaxsas.__main__"}:
        own = name.split(".")[1]
        others = {used.partition(".")[2].partition(".")[0] for used in GRAPH[name]} - {own}
        assert all(level.get(other, -1) > level[own] for other in others), (name, others)


def test_no_folders_import_each_other_at_any_depth():
    def part(name, depth):
        return ".".join(name.split(".")[:depth])

    for depth in (3, 4):
        graph = collections.defaultdict(set)
        for name in GRAPH.keys() - {"jaxsas"}:
            graph[part(name, depth)] |= {part(used, depth) for used in GRAPH[name]}
        graphlib.TopologicalSorter({own: used - {own} for own, used in graph.items()}).prepare()


def test_barriers_live_in_the_backend():
    found = {name for name, path in MODULES.items() if "optimization_barrier" in path.read_text()}
    free = ("jaxsas._backend.", "jaxsas.problems.benchmarks.")  # a benchmark is a user's code
    assert found
    assert {name for name in found if not name.startswith(free)} == set()


def test_slow_libraries_load_only_on_use():
    code = "import sys, jaxsas.cli.main; print({'matplotlib', 'scipy.stats'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"set()"
