"""Launching measurements, and keeping their figures as CSV."""

import argparse
import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

import jaxsas
from experiments.paper import settings as paper

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "experiments" / "results"

Row = dict[str, Any]


def parse_with_parts(parser: argparse.ArgumentParser, parts: Collection[str]) -> argparse.Namespace:
    """The command line, with `parts` holding the parts that it names, or else all."""
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(parts)} (default: all)"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    options.parts = options.parts or list(parts)
    return options


def paper_case(label: str) -> list[Any]:
    problem = paper.problem(label)
    return [problem.name, problem.n_obj, problem.n_var, paper.pop_size(problem)]


def measure(
    library: str,
    algorithm: str,
    cases: list[list[Any]],
    seeds: int,
    evaluations: int,
    *,
    python: str = sys.executable,
    cold: bool = False,
    **settings: Any,
) -> Row:
    """Time one library in a fresh process with no compilation cache, and score what it found."""
    spec = dict(
        library=library,
        algorithm=algorithm,
        cases=cases,
        seeds=seeds,
        evaluations=evaluations,
        cold=cold,
        settings=settings,
    )
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false", "JAXSAS_CACHE": "off"}
    if library != "jaxsas" and seeds > 1:
        environment["OMP_NUM_THREADS"] = "1"  # one process per core already
    with tempfile.TemporaryDirectory() as folder:
        fronts = Path(folder, "fronts.npz")
        command = [python, "-m", "experiments.speed.contenders", json.dumps(spec), str(fronts)]
        started = time.perf_counter()
        output = subprocess.run(
            command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True, check=True
        ).stdout
        row = json.loads(output.splitlines()[-1]) | {"process": time.perf_counter() - started}
        with np.load(fronts) as arrays:
            row["F"] = list(arrays.values())
    references = (
        jaxsas.get_problem(name, n_obj=m, n_var=n).pareto_front() for name, m, n, _ in cases
    )
    row["igd"] = [
        jaxsas.igd(F, reference) for F, reference in zip(row["F"], references, strict=True)
    ]
    return row


def time_script(code: str, python: str = sys.executable, **variables: str) -> float:
    """Seconds from start to exit, with the shell's own settings of JAX's cache left out."""
    environment = {k: v for k, v in os.environ.items() if not re.match("JAX_.*CACHE", k)}
    started = time.perf_counter()
    subprocess.run(
        [python, "-c", code],
        cwd=ROOT,
        env=environment | variables,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return time.perf_counter() - started


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def write_rows(path: Path, rows: list[Row]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: _brief(value) for key, value in row.items()} for row in rows)


def read_rows(path: Path) -> list[dict[str, str]]:
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def markdown(rows: list[Row]) -> str:
    lines = [
        list(rows[0]),
        ["---"] * len(rows[0]),
        *([str(_brief(v, 3)) for v in row.values()] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _brief(value: Any, digits: int = 6) -> Any:
    return f"{float(f'{value:.{digits}g}'):g}" if isinstance(value, float) else value
