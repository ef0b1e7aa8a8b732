"""What each fast form of the backend saves on a CPU: `python -m experiments.speed.forms`.

A run on DTLZ2 is timed with the form and with the plainer code that would replace it. Each has a
process of its own, and they take turns. The clock is CPU time. A generation's time leaves out
set-up and compilation, which are most of the first call.
"""

import argparse
import contextlib
import multiprocessing
import os
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jaxsas
from experiments.chunk import always_fused
from experiments.measuring import ROOT, Row, markdown, write_rows
from jaxsas._backend import forms, sas
from jaxsas._backend.pairs import nearest
from jaxsas.core.own_code import own_code
from jaxsas.operators.subproblems import scalarizer


class Case(NamedTuple):
    algorithm: str
    size: int
    n_obj: int
    generations: int
    turns: int


def _plain_abs(*arguments: Any) -> Any:
    points, kept, candidates, size, _, metric = arguments
    return sas.angle_based(points, kept, candidates, size, metric)


def _plain_long_lists(pool: Any, front: Any, sorting: Any) -> Any:
    return sas.needed_fronts(sas.dbs_in_blocks(pool, front, sorting, pool.size), sorting.wanted)


def _plain_pbi(f: Any, among: Any, directions: Any, penalty: Any) -> Any:
    return nearest.best_by_g(f, among, directions, scalarizer("pbi", penalty))


# For each fast form, a name in the package and the value that switches the form off.
WITHOUT: dict[str, tuple[str, Any]] = {
    "DBS, small": ("_backend.sas.fast_dbs", lambda _: None),
    "DBS, small: long lists": ("_backend.lists.small_dbs.long_lists", _plain_long_lists),
    "DBS, large": ("_backend.sas.fast_dbs", lambda _: None),
    "DBS, large: short lists": ("_backend.lists.large_dbs.Lists.rank_short", lambda _, same: same),
    "ABS among leaders": ("_backend.greedy.farthest.among_leaders", _plain_abs),
    "nearest": ("_backend.pairs.nearest.form_for", lambda _: forms.Form.PLAIN),
    "PBI from chords": ("operators.subproblems.best_by_pbi", _plain_pbi),
    "tiles": ("_backend.pairs.tiles.pays", lambda _: False),
    "dominance box by box": ("_backend.pairs.pareto.form_for", lambda _: forms.Form.PLAIN),
    "compact by words": ("_backend.arrays.FEW_WORDS", 0),
}
CASES = {
    Case("MOEADSAS", 33, 2, 2000, 5): ["DBS, small"],  # the least N with a fast form
    Case("SASPlus", 33, 2, 2000, 5): ["DBS, small"],
    Case("MOEADSAS", 300, 3, 1000, 3): ["DBS, small", "DBS, small: long lists"],
    Case("SASPlus", 300, 3, 1000, 5): ["DBS, small", "nearest", "compact by words"],
    Case("SASPlus", 10_000, 10, 8, 3): [
        "DBS, large",
        "DBS, large: short lists",
        "nearest",
        "PBI from chords",
    ],
    Case("SASPlus", 16_000, 3, 8, 3): ["tiles", "ABS among leaders"],
    Case("NSGA2", 10_000, 10, 15, 3): ["dominance box by box"],
}


def switch_off(form: str | None) -> None:
    if form:
        name, value = WITHOUT[form]
        mock.patch(f"jaxsas.{name}", value).start()
        own_code.record()  # or every call would trace the patched code again


def generation_seconds(case: Case, warm_up: bool = False) -> float:
    problem = jaxsas.get_problem("dtlz2", n_obj=case.n_obj)
    algorithm = getattr(jaxsas, case.algorithm)(case.size)
    # Every call below must use the program that the whole run chooses.
    algorithm = algorithm.for_run(problem.n_var, case.size * (case.generations + 1), problem)

    def run(generations: int) -> float:
        started, budget = time.process_time(), case.size * (generations + 1)
        with always_fused():
            jaxsas.minimize(problem, algorithm, evaluations=budget, kernels="cpu", progress=False)
        return time.process_time() - started

    return run(1) if warm_up else (run(case.generations) - run(0)) / case.generations


def savings(case: Case, names: list[str]) -> Iterator[Row]:
    context = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(ProcessPoolExecutor(1, context, switch_off, (name,)))
            for name in (None, *names)
        ]
        first, *turns = (
            [worker.submit(generation_seconds, case, not turn).result() for worker in workers]
            for turn in range(case.turns + 1)
        )
    fast, *plainer = (1000 * statistics.median(own) for own in zip(*turns, strict=True))
    for name, without, first_without in zip(names, plainer, first[1:], strict=True):
        yield {
            "fast form": name,
            "algorithm": case.algorithm,
            "N": case.size,
            "objectives": case.n_obj,
            "generations": case.generations,
            "ms with": fast,
            "ms without": without,
            "share saved": 1 - fast / without,
            "first call s with": first[0],
            "first call s without": first_without,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "benchmark")
    out = parser.parse_args().out
    rows: list[Row] = []
    os.environ["JAXSAS_CACHE"] = "off"  # a stored program would still hold the form
    for case, names in CASES.items():
        rows += savings(case, names)
        write_rows(out / "speed-forms.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
