"""Speed beside genoxide, pygmo, pymoo and EvoMO, and how it scales. Run it on an idle machine.

python -m experiments.speed.benchmark [PART ...]
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxsas
from experiments.measuring import (
    ROOT,
    Row,
    geometric_mean,
    markdown,
    measure,
    paper_case,
    parse_with_parts,
    time_script,
    write_rows,
)
from experiments.paper import settings as paper
from experiments.speed.contenders import CORES, genoxide_has
from experiments.speed.same_igd import target

STANDARD = {"dtlz2": 5, "zdt1": 1, "uf1": 1, "uf8": 1}  # how many times each is measured
COLD = {
    "dtlz2": ["dtlz2"],
    "all 7 DTLZ": paper.MAIN_PROBLEMS[10:],
    "uf1": ["uf1"],
    "all 17": paper.MAIN_PROBLEMS,
}
OURS: dict[str, tuple[str, dict[str, Any]]] = {
    "MOEA/D-SAS, cells": ("MOEADSAS", {"association": "cells"}),
    "MOEA/D-SAS, exact": ("MOEADSAS", {}),
    "SASPlus": ("SASPlus", {}),
}
# Ours, and each peer's counterpart with the share of the budget that it is timed on.
COUNTERPARTS: dict[str, list[tuple[str, str, float]]] = {
    "MOEAD": [("pymoo", "moead", 0.02)],
    "MOEADDE": [("genoxide", "moead", 1), ("pygmo", "moead", 1)],
    "NSGA2": [("pymoo", "nsga2", 0.2), ("pygmo", "nsga2", 1)],
    "NSGA3": [("pymoo", "nsga3", 0.2), ("pygmo", "nsga3", 1)],
}
SCALING_GENERATIONS, LARGE_GENERATIONS = 10, 20
FIRST_JAXSAS = """import jax.numpy as jnp, jaxsas
def zdt1(x):
    g = 1 + {slope} * x[1:].mean()
    return jnp.array([x[0], g * (1 - jnp.sqrt(x[0] / g))])
problem = jaxsas.Problem(zdt1, [0] * 30, [1] * 30)
jaxsas.minimize(problem, jaxsas.SASPlus(100), evaluations={budget})"""
SLOPES = {"empty": 9, "filled": 9, "after an edit": 9.01}  # in the order of their processes
FIRST_PYMOO = """from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
minimize(get_problem("zdt1"), NSGA2(100), ("n_eval", {budget}), seed=0)"""


def figures(run: Row) -> Row:
    return {
        "compile s": run["compile"], "run s": run["run"], "peak MB": round(run["memory"]),
        "IGD": float(run["igd"][0].mean()), "version": run["version"],
    }  # fmt: skip


def measure_peers(
    cases: list[list[Any]], seeds: int, budget: int, cold: bool = False
) -> dict[str, Row]:
    """MOEA/D-DE in genoxide, which is the fastest, if it has the problems; and in pygmo."""
    native = all(genoxide_has(case[0]) for case in cases)
    return {
        library: measure(library, "moead", cases, seeds, budget, cold=cold)
        for library in (("genoxide", "pygmo") if native else ("pygmo",))
    }


def speed_ups(run: Row, rivals: dict[str, Row], clock: str) -> Row:
    return {
        column: rivals[library][clock] / run[clock] if library in rivals else ""
        for column, library in (("speed-up", "genoxide"), ("over pygmo", "pygmo"))
    }


def median_runs(rounds: list[dict[Any, Row]], clock: str = "run") -> dict[Any, Row]:
    """For each contender, its run of median time."""
    return {
        name: sorted((own[name] for own in rounds), key=lambda run: run[clock])[len(rounds) // 2]
        for name in rounds[0]
    }


def standard(options: argparse.Namespace) -> Iterator[Row]:
    """The paper's settings. The speed-up is over genoxide, which has no UF problems."""
    ours: dict[tuple[str, str], list[Row]] = {}
    for label, rounds in {"dtlz2": 1}.items() if options.quick else STANDARD.items():
        size = [paper_case(label)], options.seeds, options.budget
        peers, own_runs = [], []
        for _turn in range(rounds):  # taking turns spreads a busy spell of the machine over all
            peers.append(measure_peers(*size))
            own_runs.append(
                {
                    (name, python): measure("jaxsas", kind, *size, python=python, **settings)
                    for python in options.pythons
                    for name, (kind, settings) in list(OURS.items())[: 1 if options.quick else None]
                }
            )
        rivals = median_runs(peers)
        for library, run in rivals.items():
            names = {"problem": label, "algorithm": f"{library} MOEA/D-DE"}
            yield names | speed_ups(run, rivals, "run") | figures(run)
        for (name, _), run in median_runs(own_runs).items():
            ratios = speed_ups(run, rivals, "run")
            ours.setdefault((name, run["version"]), []).append(ratios)
            yield {"problem": label, "algorithm": name} | ratios | figures(run)
    for (name, version), own in ours.items():
        means = {key: geometric_mean([row[key] for row in own if row[key]]) for key in own[0]}
        blank = dict.fromkeys(figures(run), "") | {"version": version}
        yield {"problem": "geometric mean", "algorithm": name} | means | blank


def cold(options: argparse.Namespace) -> Iterator[Row]:
    """Whole processes, from start to exit, with nothing cached. The speed-up is over genoxide."""
    for group, labels in list(COLD.items())[: 1 if options.quick else None]:
        size = [paper_case(label) for label in labels], options.seeds, options.budget
        peers, own_runs = [], []
        for _turn in range(1 if options.quick else STANDARD.get(group, 1)):
            peers.append(measure_peers(*size, cold=True))
            own_runs.append(
                {
                    (name, python): measure(
                        "jaxsas", OURS[name][0], *size, python=python, cold=True, **OURS[name][1]
                    )
                    for python in options.pythons
                    for name in ("MOEA/D-SAS, cells", "SASPlus")
                }
            )
        rivals = median_runs(peers, "process")
        runs = [(f"{library} MOEA/D-DE", run) for library, run in rivals.items()]
        runs += [(name, run) for (name, _), run in median_runs(own_runs, "process").items()]
        for name, run in runs:
            yield {
                "problems": group,
                "algorithm": name,
                **speed_ups(run, rivals, "process"),
                "process s": run["process"],
                "peak MB": round(run["memory"]),
                "version": run["version"],
            }


def first(options: argparse.Namespace) -> Iterator[Row]:
    """One run on ZDT1 with N = 100 as a whole process: 30,000 evaluations, the median of 5."""
    repeats, budget = (1, 300) if options.quick else (5, 30_000)
    compileall.compile_dir(ROOT / "jaxsas", quiet=1)  # as pip did when it installed pymoo
    theirs = []
    ours: dict[tuple[str, str], list[float]] = {
        (python, cache): [] for python in options.pythons for cache in SLOPES
    }
    for _turn in range(repeats):
        theirs.append(time_script(FIRST_PYMOO.format(budget=budget)))
        with tempfile.TemporaryDirectory() as folder:
            for (python, cache), seconds in ours.items():
                code = FIRST_JAXSAS.format(budget=budget, slope=SLOPES[cache])
                seconds.append(time_script(code, python, JAXSAS_CACHE=folder))
    found = [("pymoo NSGA-II", "", theirs, _version(sys.executable, "pymoo"))]
    found += [("SASPlus", cache, own, _version(py, "JAX")) for (py, cache), own in ours.items()]
    for name, cache, seconds, version in found:
        yield {
            "algorithm": name,
            "cache": cache,
            "process s": statistics.median(seconds),
            "least s": min(seconds),
            "most s": max(seconds),
            "times pymoo's": statistics.median(seconds) / statistics.median(theirs),
            "version": version,
        }


def _version(python: str, package: str) -> str:
    code = f"from importlib.metadata import version; print(version({package!r}))"
    return f"{package} {subprocess.check_output([python, '-c', code], text=True).strip()}"


def peers(options: argparse.Namespace) -> Iterator[Row]:
    """DTLZ2. Slow peers make one run per core, some of part of the budget, and are scaled up."""
    cases = [paper_case("dtlz2")]
    evomo = [("evomo", mode, 1.0) for mode in ("eager", "compiled") if options.evomo]
    for kind, counterparts in {**COUNTERPARTS, "MOEADSAS": evomo}.items():
        ours = measure("jaxsas", kind, cases, options.seeds, options.budget)
        yield {
            "algorithm": f"jaxsas {kind}",
            "measured on": "all",
            "times ours": 1.0,
            **figures(ours),
        }
        for library, name, share in counterparts:
            seeds = options.seeds if kind == "MOEADDE" else min(CORES, options.seeds)
            budget = max(round(share * options.budget), 2 * cases[0][3])
            python = {"python": options.evomo} if library == "evomo" else {}
            run = measure(library, name, cases, seeds, budget, **python)
            run["run"] *= options.seeds / seeds * options.budget / budget
            whole = (seeds, budget) == (options.seeds, options.budget)
            extent = "all" if whole else f"extrapolated from {seeds} seeds of {budget:,}"
            yield {
                "algorithm": f"{library} {name}",
                "measured on": extent,
                "times ours": run["run"] / ours["run"],
                **figures(run),
            }


def dtlz2(size: int, n_obj: int) -> list[list[Any]]:
    return [["dtlz2", n_obj, n_obj + 9, size]]


def scaling(options: argparse.Namespace) -> Iterator[Row]:
    """Seconds per generation on DTLZ2, over a run's first generations, which are its dearest."""
    points = [("N", size, 3, 1) for size in (100, 300, 1000, 3000, 10_000)]
    points += [("objectives", 300, n_obj, 30) for n_obj in (2, 3, 5, 10, 15)]
    points += [("runs", 300, 3, runs) for runs in (1, 10, 30, 100, 300)]
    for axis, size, n_obj, runs in points[:1] if options.quick else points:
        generations = SCALING_GENERATIONS * (1 if axis == "N" else 20)
        work = dtlz2(size, n_obj), runs, size * (generations + 1)
        found = {"jaxsas": measure("jaxsas", "MOEADSAS", *work)}
        if axis == "N" and options.evomo:
            found["EvoMO"] = measure("evomo", "eager", *work, python=options.evomo)
        for library, run in found.items():
            sizes = {
                "N": run["F"][0].shape[1],
                "objectives": n_obj,
                "runs": runs,
                "generations": generations,
            }
            cost = {
                "ms per generation": 1000 * (run["run"] - run.get("start", 0)) / generations,
                "peak MB": round(run["memory"]),
            }
            yield {"varied": axis, "library": library, **sizes, **cost}


def dense_pass() -> float:
    """Seconds for a BLAS product of 20,000 x 10 by 10 x 10,000, with each row's maximum.

    It is the best of three tries at each of several block sizes.
    """
    rng = np.random.default_rng(0)
    rows, columns = rng.random((20_000, 10), np.float32), rng.random((10, 10_000), np.float32)

    def timed(block: int) -> float:
        product, started = np.empty((block, 10_000), np.float32), time.perf_counter()
        for part in np.split(rows, len(rows) // block):
            np.matmul(part, columns, out=product).max(axis=1)
        return time.perf_counter() - started

    return min(timed(block) for block in (50, 100, 500, 20_000) * 3)


def large(options: argparse.Namespace) -> Iterator[Row]:
    """One run of DTLZ2, per generation over the first 20, without set-up and compilation."""

    def cost(library: str, kind: str, size: int, n_obj: int) -> float:
        run = measure(library, kind, dtlz2(size, n_obj), 1, size * (LARGE_GENERATIONS + 1))
        return (run["run"] - run.get("start", 0)) / LARGE_GENERATIONS

    def row(kind: str, size: int, n_obj: int, seconds: float, yardstick: str) -> Row:
        sizes = {"algorithm": kind, "N": size, "objectives": n_obj}
        return sizes | {"ms per generation": 1000 * seconds, "against its yardstick": yardstick}

    kinds = ("MOEADSAS", "SASPlus")
    turns = [[*(cost("jaxsas", k, 10_000, 10) for k in kinds), dense_pass()] for _ in range(3)]
    *costs, unit = np.median(turns, axis=0).tolist()
    for kind, seconds in zip(kinds, costs, strict=True):
        passes = f"{seconds / unit:.1f} dense passes of {1000 * unit:.0f} ms"
        yield row(kind, 10_000, 10, seconds, passes)
    peer = cost("geatpy-rs", "nsga2", 16_000, 3)
    yield row("geatpy-rs NSGA-II", 16_000, 3, peer, "")
    for kind in ("MOEADSAS", "SASPlus", "NSGA2"):
        small, seconds = (cost("jaxsas", kind, size, 3) for size in (2000, 16_000))
        growth = f"N^{np.log(seconds / small) / np.log(8):.2f} from 2,000"
        yield row(kind, 2000, 3, small, "")
        yield row(kind, 16_000, 3, seconds, f"{seconds / peer:.2f} of geatpy-rs's time; {growth}")


def huge(options: argparse.Namespace) -> Iterator[Row]:
    """100 generations of the default on three-objective DTLZ2, as a whole process."""
    reference = jaxsas.get_problem("dtlz2", front_size=1_000_000).pareto_front()
    for size in (10_000, 100_000):
        run = measure("jaxsas", "SASPlus", dtlz2(size, 3), 1, size * 101, cold=True)
        yield {
            "N": size,
            "process s": run["process"],
            "peak MB": round(run["memory"]),
            "IGD": jaxsas.igd(run["F"][0][0], reference),
        }


def million(options: argparse.Namespace) -> Iterator[Row]:
    """Ten generations of the default with a million members, as a whole process."""
    size, before = 1_000_000, os.times().children_user
    run = measure("jaxsas", "SASPlus", dtlz2(size, 3), 1, size * 11, cold=True)
    minutes = (os.times().children_user - before) / 60
    yield {"processor minutes": minutes, "peak MB": round(run["memory"])}


def plot_scaling(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 5.5), layout="constrained")
    for panels, axis in zip(figure.subplots(2, 3).T, ("N", "objectives", "runs"), strict=True):
        for axes, cost in zip(panels, ("ms per generation", "peak MB"), strict=True):
            for library in ("jaxsas", "EvoMO"):
                if own := [
                    row for row in rows if (row["varied"], row["library"]) == (axis, library)
                ]:
                    axes.plot(
                        *([float(row[key]) for row in own] for key in (axis, cost)),
                        "o-",
                        label=library,
                    )
            linear = axis == "objectives"
            axes.set(xlabel=axis, ylabel=cost, xscale="linear" if linear else "log")
            if linear or cost == "peak MB":
                axes.set_ylim(0, 1.1 * axes.dataLim.ymax)
            else:
                axes.set_yscale("log")
    figure.axes[0].legend()
    figure.savefig(path, dpi=100)


PARTS = {
    part.__name__: part
    for part in (standard, cold, first, target, peers, scaling, large, huge, million)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--pythons",
        nargs="+",
        default=[sys.executable],
        help="interpreters with the JAX versions to time",
    )
    parser.add_argument("--evomo", metavar="PYTHON", help="an interpreter with evomo and torch")
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "benchmark")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parse_with_parts(parser, PARTS)
    options.seeds, options.budget = (2, 3000) if options.quick else (paper.SEEDS, paper.BUDGET)
    for name in options.parts:
        rows = []
        for row in PARTS[name](options):
            rows.append(row)
            write_rows(options.out / f"speed-{name}.csv", rows)
        print(f"{name}: {PARTS[name].__doc__} {CORES} cores.\n\n{markdown(rows)}", flush=True)
        if name == "scaling":
            plot_scaling(rows, options.out / "scaling.png")


if __name__ == "__main__":
    main()
