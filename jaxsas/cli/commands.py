"""What `run`, `compare` and `list` do."""

import argparse
import itertools
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.catalogue import ALGORITHMS
from jaxsas.algorithms.directed import DirectedAlgorithm
from jaxsas.algorithms.sas_plus.algorithm import SASPlus
from jaxsas.algorithms.sas_plus.budget import SCREENED_IF_COMPILED
from jaxsas.cli import inputs
from jaxsas.cli.output import claim_folder
from jaxsas.core import checks
from jaxsas.problems.benchmarks.suites import get_problem, is_scalable, problem_names
from jaxsas.problems.problem import Problem
from jaxsas.results.files import container
from jaxsas.results.files.atomic import write_text
from jaxsas.results.files.export import csv_text
from jaxsas.results.files.naming import distinct_labels, file_stem
from jaxsas.results.result import Result
from jaxsas.run.checkpoints.checkpoint import left_out_settings
from jaxsas.run.minimize import minimize
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.initial import GROWTH, read_initial
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.stop_rules import TimeLimit
from jaxsas.study.compare import compare as compare_algorithms
from jaxsas.study.comparison import SAVED_FILES
from jaxsas.study.references import MERGED, check_widths, choose_reference, reference_point
from jaxsas.study.statistics import mean_and_deviation
from jaxsas.study.tables import terminal_table

RECORDS = 10  # on the convergence plot
PER_PROBLEM = (".npz", "-fronts.csv", "-front.png", "-convergence.png")
FOR_NAMED_VARIABLES = "-variables.png"
IF_KEPT = "-evaluations.csv"
SUMMARY_COLUMNS = (
    *("problem", "seeds", "evaluations", "front size"),
    *("IGD mean", "IGD deviation", "reference", "infeasible runs"),
)

Cell = str | int | float


def run(arguments: argparse.Namespace) -> None:
    suite = inputs.problems(arguments)
    weights = inputs.objective_table(arguments.weights, suite)
    reference = inputs.objective_table(arguments.reference, suite)
    # The default chooses its own size for a small budget, and keeps it if the run is extended.
    algorithm = sized = inputs.algorithm(arguments.algorithm, arguments.pop_size, weights)
    unsized = inputs.algorithm(arguments.algorithm, arguments.pop_size, weights, usual_size=None)
    dtype = np.dtype(arguments.dtype)
    initial = [read_initial(arguments.initial, problem, 1, dtype) for problem in suite.values()]
    bare = max(start.bare_count for start in initial)
    sizes_itself = isinstance(unsized, SASPlus) and bare <= GROWTH * unsized.size
    if sizes_itself and arguments.evaluations <= SCREENED_IF_COMPILED:
        algorithm = unsized
    if weights is not None and not isinstance(algorithm, DirectedAlgorithm):
        raise ValueError(f"--weights needs an algorithm with directions, got {algorithm.name}")
    stop = None if arguments.time_limit is None else TimeLimit(arguments.time_limit)
    for label, problem in suite.items():
        check_widths(label, problem, [algorithm], "igd", reference)
    options = _checked_options(arguments, suite, [algorithm], initial)

    outputs = [
        "checkpoint.npz",
        "summary.csv",
        *(file_stem(label) + end for label in suite for end in PER_PROBLEM),
        *(file_stem(label) + FOR_NAMED_VARIABLES for label in suite if suite[label].variables),
        *(file_stem(label) + IF_KEPT for label in suite),
    ]
    request = dict(
        command="run", problems=list(suite), algorithm=algorithm.name, seeds=arguments.seeds
    )
    folder = claim_folder(arguments.out, request, outputs, arguments.overwrite)
    checkpoint = folder / "checkpoint.npz"
    arguments.out = str(folder)
    if sizes_itself and checkpoint.exists():
        began_unsized = "pop_size" in (left_out_settings(checkpoint, len(suite))[0] or {})
        algorithm = unsized if began_unsized else sized
    _announce_cost(arguments, suite, 1)
    started = time.perf_counter()
    history = _record_every(checkpoint, arguments.evaluations // algorithm.size)
    results = minimize(
        list(suite.values()),
        algorithm,
        initial=initial,
        stop=stop,
        history=history,
        checkpoint=checkpoint,
        keep_evaluations=arguments.keep_evaluations,
        **options,
    )
    seconds = time.perf_counter() - started
    _report(folder, suite, results, reference)
    if any("time_limit" in result.stop_reason for result in results):
        print(f"\nThe time limit was reached; {how_to_resume(arguments)}.")
    print(
        f"\n{algorithm.name} with {results[0].X.shape[1]} members took {seconds:.1f} s. Results, "
        f"fronts and pictures are in {folder}"
    )


def _report(
    folder: Path, suite: dict[str, Problem], results: list[Result], reference: NDArray | None
) -> None:
    """Write each problem's files, and write and print the summary."""
    rows = []
    for (label, problem), result in zip(suite.items(), results, strict=True):
        front = problem.pareto_front() if reference is None and problem.has_front else reference
        _write_files(folder / file_stem(label), result, front)
        rows.append([label, *_summary(problem, result, reference)])
    write_text(folder / "summary.csv", csv_text([SUMMARY_COLUMNS, *rows]))
    print(terminal_table([SUMMARY_COLUMNS, *([_shown(cell) for cell in row] for row in rows)]))
    for label, result in zip(suite, results, strict=True):
        for text, count in result.commonest_exceptions():
            print(f"{label}: {count:,} raised {text}")


def _announce_cost(arguments: argparse.Namespace, suite: dict[str, Problem], rivals: int) -> None:
    """The defaults suit a benchmark, and could keep a simulator busy for years."""
    calls = rivals * arguments.seeds * arguments.evaluations
    flags = " and ".join(f"--{name}" for name in arguments.left_out)
    for label in (label for label in suite if flags and not suite[label].traceable):
        print(
            f"jaxsas: note: {label} is ordinary Python, and will be evaluated up to {calls:,} "
            f"times ({rivals * arguments.seeds:,} runs of {arguments.evaluations:,}). If that is "
            f"too costly, press Ctrl-C and set {flags}.",
            file=sys.stderr,
        )


def _shown(cell: Cell) -> str:
    if isinstance(cell, float):
        return "-" if math.isnan(cell) else f"{cell:.3e}"
    return f"{cell:,}" if isinstance(cell, int) else cell or "-"


def how_to_resume(arguments: argparse.Namespace) -> str:
    keeping = " and no --overwrite" if arguments.overwrite else ""
    return f"repeat the command with --out {arguments.out}{keeping} to resume"


def _record_every(checkpoint: Path, generations: int) -> int:
    """Generations between records. An extended run keeps the spacing that it began with."""
    if checkpoint.exists():
        header = container.read(checkpoint, header_only=True).header
        with container.intact(checkpoint):
            return header["jobs"][0]["description"]["history"] if "jobs" in header else 1
    return max(1, generations // RECORDS)


def _write_files(stem: Path, result: Result, front: NDArray | None) -> None:
    saved, fronts, picture, convergence = (f"{stem}{end}" for end in PER_PROBLEM)
    result.save(saved)
    result.to_csv(fronts)
    if result.logs is not None:
        result.to_csv(f"{stem}{IF_KEPT}", "evaluated")
    result.plot(picture, reference=front)
    result.plot_convergence(convergence, reference=front)
    if result.variables is not None:
        result.plot_variables(f"{stem}{FOR_NAMED_VARIABLES}")


def _summary(problem: Problem, result: Result, given: NDArray | None) -> list[Cell]:
    """A problem's row of the summary, after its label."""
    reference, seeds = choose_reference(given, problem, [result]), len(result.seeds)
    igd: list[Cell]
    if not len(reference.values):
        igd = ["", "", "nothing feasible"]
    elif reference.source == MERGED and seeds == 1:  # it would be scored against itself
        igd = ["", "", "none"]
    else:
        reference.warn_if_ranges_differ(result)
        igd = [*mean_and_deviation(reference.score(result)), reference.describe()]
    front_size = round(sum(len(result.front_members(i)[0]) for i in range(seeds)) / seeds)
    infeasible = int((~result.feasible.any(axis=1)).sum())
    return [seeds, int(result.evaluations.max()), front_size, *igd, infeasible]


def compare(arguments: argparse.Namespace) -> None:
    suite = inputs.problems(arguments)
    weights = inputs.objective_table(arguments.weights, suite)
    reference = inputs.objective_table(arguments.reference, suite)
    size = arguments.pop_size
    if size is None and weights is not None:
        size = len(weights)
    rivals = [inputs.algorithm(text, size, weights) for text in arguments.algorithms]
    labels = [
        rival.name + "".join(text.partition(":")[1:]) * (".py" not in text)
        for rival, text in zip(rivals, arguments.algorithms, strict=True)
    ]
    references = None
    if reference is not None:
        by_volume = arguments.indicator == "hypervolume"
        references = {
            label: reference_point(reference, problem.signs(reference.shape[1]))
            if by_volume
            else reference
            for label, problem in suite.items()
        }
    for label, problem in suite.items():
        check_widths(label, problem, rivals, arguments.indicator, (references or {}).get(label))
    options = _checked_options(arguments, suite, rivals, [None] * len(suite))
    # Each cell has its own checkpoint, so a study may gain or lose problems and algorithms.
    outputs = ["cells", *SAVED_FILES]
    folder = claim_folder(arguments.out, {"command": "compare"}, outputs, arguments.overwrite)
    arguments.out = str(folder)
    _announce_cost(arguments, suite, len(rivals))
    study = compare_algorithms(
        dict(zip(distinct_labels(labels), rivals, strict=True)),
        suite,
        indicator=arguments.indicator,
        references=references,
        out=folder,
        **options,
    )
    study.save(folder, holm=arguments.holm)
    print(study.table(holm=arguments.holm))
    print(f"\nScores, tables and pictures are in {folder}")


def _checked_options(
    arguments: argparse.Namespace,
    suite: dict[str, Problem],
    algorithms: list[Algorithm],
    initial: list[Any],
) -> dict[str, Any]:
    """The options of `minimize`, checked before the output folder is touched."""
    seeds = checks.whole("--seeds", arguments.seeds, 1, checks.MAX_SEEDS)
    budget = checks.whole("--evaluations", arguments.evaluations, 1, checks.MAX_EVALUATIONS)
    limit = check_hardware(memory_limit=arguments.memory_limit).memory_limit
    starts = zip(suite.values(), initial, strict=True)
    for (problem, start), algorithm in itertools.product(starts, algorithms):
        job = Job(problem, algorithm, 1, budget, arguments.dtype, initial=start)
        job.runs_that_fit(limit)
        if arguments.reference is None and problem.has_front:
            problem.pareto_front()
    given = {"dtype": arguments.dtype, "memory_limit": arguments.memory_limit}
    return {"seeds": seeds, "evaluations": budget, **given}


def show_catalogue(arguments: argparse.Namespace) -> None:
    rows = [["problem", "objectives", "variables"]]
    for problem in map(get_problem, problem_names()):
        scalable = is_scalable(problem.name)
        rows.append([problem.name, f"{problem.n_obj}{' or any' * scalable}", str(problem.n_var)])
    print(terminal_table(rows), end="\n\n")
    described = [[name, (kind.__doc__ or "").splitlines()[0]] for name, kind in ALGORITHMS.items()]
    print(terminal_table([["algorithm", "what it does"], *described]))
