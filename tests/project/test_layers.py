"""Imports go one way, wherever in a file they stand."""

import ast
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


def test_no_modules_import_each_other():
    graph = {name: set(imported_by(path)) & set(MODULES) for name, path in MODULES.items()}
    assert "jaxsas.plots" in graph["jaxsas.result"]  # an import inside a method is seen
    graphlib.TopologicalSorter(graph).prepare()  # its CycleError lists the modules


def imports_in(layer):
    own = [path for name, path in MODULES.items() if name.startswith(f"jaxsas.{layer}")]
    return {name for path in own for name in imported_by(path) if name.startswith("jaxsas")}


def test_algorithms_stand_on_operators_and_operators_on_kernels():
    allowed = {
        "algorithms": ("algorithms", "operators", "problems.problem", "checks"),
        "operators": ("operators", "_kernels", "checks", "labels"),
        "_kernels": ("_kernels", "checks"),
    }
    for layer, below in allowed.items():
        found = {name.removeprefix("jaxsas.") for name in imports_in(layer)}
        assert found
        assert {name for name in found if not name.startswith(below)} == set(), layer


def test_barriers_live_in_the_kernels_and_the_step():
    found = {name for name, path in MODULES.items() if "optimization_barrier" in path.read_text()}
    free = ("jaxsas._kernels.", "jaxsas.problems.")  # a benchmark is a user's code
    assert {name for name in found if not name.startswith(free)} == {"jaxsas.runner.step"}


def test_slow_libraries_load_only_on_use():
    code = "import sys, jaxsas.cli.main; print({'matplotlib', 'scipy.stats'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"set()"
