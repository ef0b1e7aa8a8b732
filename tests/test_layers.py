"""Imports go one way, wherever in a file they stand."""

import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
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


def test_slow_libraries_load_only_on_use():
    code = "import sys, jaxsas.cli.main; print({'matplotlib', 'scipy.stats'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"set()"
