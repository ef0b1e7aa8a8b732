"""Whether it is right: the paper's study, the selections, repeated runs and the tests."""

import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import stats

import jaxsas
from experiments.gpu.calls import Call, Shape
from experiments.gpu.trial.fast import STUDY
from experiments.gpu.trial.tasks import Scale, Stage, Task, compiling, take_turn
from experiments.measuring import RESULTS, Row, read_rows
from experiments.paper import settings as paper
from jaxsas.cli.check import selections
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.resources import cores

# The file of each algorithm's scores on a CPU, and the first of their seeds.
STORED = {"MOEADSAS": ("sas", 0), "SASPlus": ("sas-plus", 100)}
CHANCE = 1e-4  # of calling one sound problem wrong. There are about fifty such verdicts.
REHEARSED_SEEDS, REHEARSED_BUDGET, REHEARSED_SIZE = 2, 3000, 1500
REPEATED = [("SASPlus", STUDY), ("MOEADSAS", STUDY), ("SASPlus", Shape(8192, 10))]
GENERATIONS, KILLED_AFTER = 40, 15
TESTS = ("tests/backend", "tests/algorithms/test_contract.py")


def stages(scale: Scale) -> list[Stage]:
    runs = [
        Task(
            f"main job {name}",
            functools.partial(main_job, name, scale),
            compiles=compiling(functools.partial(study_call, name, scale)),
        )
        for name in STORED
    ]
    runs += [_verification(shape, scale) for shape in selections.SHAPES]
    runs.append(Task("Python leaves the card alone", python_objective))
    for name, shape in REPEATED:
        own = scale.of(shape)
        compiles = compiling(functools.partial(own.call, name))
        runs.append(
            Task(f"repeat {name} {shape}", functools.partial(repeat, name, own), {}, compiles)
        )
    # The tests would disturb the main job's time.
    tests = [Task(path, functools.partial(run_tests, path)) for path in TESTS]
    return [
        Stage(runs, max(2, cores() // 2), 0.5),
        Stage(tests, min(cores() // 2, len(tests)) or 1),
    ]


def study_call(algorithm: str, scale: Scale) -> Call:
    problems = [paper.problem(label) for label in paper.MAIN_PROBLEMS]
    searches: list[Any] = [
        paper.sas(problem) if algorithm == "MOEADSAS" else jaxsas.SASPlus(paper.pop_size(problem))
        for problem in problems
    ]
    count, budget = paper.SEEDS, paper.BUDGET
    if scale.rehearsal:
        count, budget = REHEARSED_SEEDS, REHEARSED_BUDGET
    first = STORED[algorithm][1]
    return Call(problems, searches, range(first, first + count), budget)


def main_job(algorithm: str, scale: Scale) -> Iterator[Row]:
    """The paper's 17 problems in one call, and each problem's IGD against the stored runs."""
    call, started = study_call(algorithm, scale), time.perf_counter()
    call.compile()
    row = {"device": jax.local_devices()[0].device_kind, "compile s": time.perf_counter() - started}
    take_turn(120)
    started = time.perf_counter()
    results = call.minimize()
    yield row | {"run s": time.perf_counter() - started}
    stored = read_rows(RESULTS / "scores" / f"{STORED[algorithm][0]}.csv")
    for label, problem, result in zip(paper.MAIN_PROBLEMS, call.problems, results, strict=True):
        scores = result.score(problem.pareto_front())
        on_cpu = [float(r["value"]) for r in stored if r["problem"] == label]
        figures = {"problem": label, "IGD": scores.mean(), "IGD on a CPU": np.mean(on_cpu)}
        figures["p"] = stats.mannwhitneyu(scores, on_cpu).pvalue
        if scale.jmetal and algorithm == "MOEADSAS" and paper.pop_size(problem) < 600:
            figures |= _against_independent_runs(result, label, scale.jmetal)
        yield figures | {"verdict": "too short to judge" if scale.rehearsal else verdict(figures)}


def _against_independent_runs(result: jaxsas.Result, label: str, jmetal: Path) -> Row:
    """Those were scored on jMetal's fronts. With N = 600 they also had weights other than ours."""
    from experiments.quality.agreement import jmetal_front

    rows = read_rows(paper.DATA / "reference_runs.csv")
    [row] = (r for r in rows if (r["problem"].lower(), r["association"]) == (label, "exact"))
    scores = result.score(jmetal_front(jmetal, label))
    theirs = float(row["mean_igd"]), float(row["std_igd"]), int(row["seeds"])
    ours = scores.mean(), scores.std(ddof=1), len(scores)
    p = stats.ttest_ind_from_stats(*ours, *theirs, equal_var=False).pvalue
    return {"IGD on jMetal's front": ours[0], "independent IGD": theirs[0], "independent p": p}


def verdict(figures: Row) -> str:
    chances = (figures[name] for name in ("p", "independent p") if name in figures)
    return "ok" if all(p >= CHANCE for p in chances) else "wrong"  # NaN is wrong too


def _verification(shape: selections.Shape, scale: Scale) -> Task:
    own = shape._replace(size=min(shape.size, REHEARSED_SIZE)) if scale.rehearsal else shape

    def rows() -> Iterator[Row]:
        count, wrong = selections.verify(own, check_hardware(kernels="accelerator", alone=True))
        yield {"compared": count, "differ": "; ".join(wrong), "verdict": _verdict(not wrong)}

    def compiles() -> None:
        selections.compile_selections(own, check_hardware(kernels="accelerator")).working_bytes()

    return Task(f"selections N={shape.size} M={shape.n_obj}", rows, compiles=compiles)


def python_objective() -> Iterator[Row]:
    """A search for ordinary Python allocates nothing on the card."""
    problem = jaxsas.Problem(
        lambda x, key: [x[0], 1 - x[0] + x[1]], [0, 0], [1, 1], traceable=False, stochastic=True
    )
    jaxsas.minimize(problem, jaxsas.NSGA3(20), evaluations=200, progress=False)
    used = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    yield {"peak MB": used / 1e6, "verdict": _verdict(not used)}


def repeat(algorithm: str, shape: Shape) -> Iterator[Row]:
    """The same seeds in several processes, each with a compilation of its own."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:

        def start(name: str, *, dies: bool = False) -> Any:
            arguments = algorithm, shape, Path(folder, name), dies
            (process := context.Process(target=_run_and_save, args=arguments)).start()
            return process

        def objectives(name: str) -> NDArray:
            return jaxsas.load(Path(folder, name)).F

        unbroken = [start("first.npz"), start("second.npz")]
        (killed := start("resumed.npz", dies=True)).join()
        reached = int(jaxsas.load(Path(folder, "resumed.npz")).generations.max())
        if killed.exitcode != -signal.SIGKILL or not 0 < reached < GENERATIONS:
            raise RuntimeError(f"the run ended with {killed.exitcode} in generation {reached}")
        for process in (*unbroken, start("resumed.npz")):
            process.join()
        for name in ("second", "resumed"):
            same = np.array_equal(objectives("first.npz"), objectives(f"{name}.npz"))
            yield {"compared": f"first and {name} run", "verdict": _verdict(same)}


def _run_and_save(algorithm: str, shape: Shape, checkpoint: Path, dies: bool) -> None:
    def watch(result: jaxsas.Result) -> bool:
        if dies and result.generations[0] >= KILLED_AFTER:
            os.kill(os.getpid(), signal.SIGKILL)
        return bool(result.generations[0] >= GENERATIONS)

    options = {"checkpoint_every": 0, "callback": watch, "callback_every": 5}
    shape.call(algorithm).minimize(checkpoint=checkpoint, **options)


def run_tests(path: str) -> Iterator[Row]:
    """The quick tests, on JAX's default device. The log names each as it ends."""
    workers = ["-n", str(max(1, cores() // len(TESTS) - 1))]
    command = [sys.executable, "-m", "pytest", path, "-m", "not slow", "-v", "--tb=short", *workers]
    code = subprocess.run([*command, "-p", "no:cacheprovider"]).returncode
    yield {"device": jax.local_devices()[0].device_kind, "verdict": _verdict(code == 0)}


def _verdict(sound: bool) -> str:
    return "ok" if sound else "wrong"
