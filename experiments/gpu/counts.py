"""What a generation on DTLZ2 would cost an H100, found without one.

python -m experiments.gpu.counts [counts] [loops] [--algorithms NAME ...] [--check]

`counts` compiles for the card, and needs the `cuda` extra. `loops` runs the accelerator's kernels
on the CPU. Rows that `--out` holds for the present code are kept, so a call resumes the last.
"""

import argparse
import functools
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

import jaxsas
from experiments.gpu import generation as gpu_generation
from experiments.gpu.hlo import Program
from experiments.measuring import (
    RESULTS,
    ROOT,
    Row,
    markdown,
    parse_with_parts,
    read_rows,
    write_rows,
)
from experiments.paper.settings import BUDGET

GUARDED = ("SASPlus", "MOEADSAS")
ESTIMATED = (*GUARDED, "NSGA2", "NSGA3")
SHAPES = ((300, 3, 30), (32_768, 3, 1), (32_768, 10, 1))  # N, objectives, runs
KEYS = ("algorithm", "N", "objectives")
COUNTS = ("launches", "host decisions")
LOOP_SIZES, LOOP_GENERATIONS = (100, 4000), 100
# An estimate takes the turns of its loops from a run that a CPU can afford.
SAMPLE_SIZE, SAMPLE_GENERATIONS, SAMPLE_SKIPPED = 1100, 25, 5


def algorithm_names() -> list[str]:
    kinds = {name: getattr(jaxsas, name) for name in jaxsas.__all__}
    names = [n for n, k in kinds.items() if isinstance(k, type) and issubclass(k, jaxsas.Algorithm)]
    return list(dict.fromkeys([*ESTIMATED, *(n for n in names if kinds[n].label)]))


def _case(name: str, size: int, n_obj: int) -> tuple[jaxsas.Algorithm, jaxsas.Problem]:
    """As it would run on the paper's budget."""
    problem = jaxsas.get_problem("dtlz2", n_obj=n_obj)
    return getattr(jaxsas, name)(pop_size=size).for_budget(problem, BUDGET, 0, {}), problem


def compiled(name: str, size: int, n_obj: int, runs: int) -> tuple[Row, Program]:
    executable = gpu_generation.compile_for_h100(*_case(name, size, n_obj), runs)
    program, memory = Program(executable.as_text()), executable.memory_analysis()
    return {
        "runs": runs,
        **dict(zip(COUNTS, program.counts(), strict=True)),
        "longest sorts": "; ".join(f"{rows} x {keys}" for keys, rows in program.sorts()[:2]),
        "state MB": memory.argument_size_in_bytes / 1e6,
        "scratch MB": memory.temp_size_in_bytes / 1e6,
    }, program


def data_sheet() -> tuple[float, float]:
    """The card's bytes a second, and operations a second with a multiply-add as two."""
    card = dict(re.findall(r"(\w+): ([\d.]+)", gpu_generation.CARD.read_text()))
    lanes = float(card["core_count"]) * float(card["fpus_per_core"])
    return float(card["memory_bandwidth"]), 2 * lanes * float(card["clock_rate_ghz"]) * 1e9


def estimate(program: Program, loops: gpu_generation.Loops) -> Row:
    """Each kernel takes as long as its bytes or its operations need, whichever is more."""
    work, (bandwidth, rate) = program.work(loops.turns), data_sheet()
    seconds = sum(times * max(moved / bandwidth, done / rate) for times, moved, done in work)
    return {
        "launches taken": round(sum(times for times, _, _ in work)),
        "GB moved": sum(times * moved for times, moved, _ in work) / 1e9,
        "G operations": sum(times * done for times, _, done in work) / 1e9,
        "estimated ms": 1000 * seconds,
    }


@functools.cache
def commit() -> str:
    """The last that changed the package, with a plus if it has been edited since."""

    def git(*arguments: str) -> str:
        command = ["git", *arguments, "--", "jaxsas"]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()

    return git("log", "-1", "--format=%h") + "+" * bool(git("status", "--porcelain")) or "+"


class Table:
    """A CSV file with one row for each algorithm, N and number of objectives."""

    def __init__(self, path: Path) -> None:
        self.path = path
        stored = read_rows(path) if path.exists() else []
        self.rows: dict[tuple[Any, ...], Row] = {
            (row["algorithm"], int(row["N"]), int(row["objectives"])): row for row in stored
        }

    def is_current(self, key: tuple[Any, ...]) -> bool:
        return self.rows.get(key, {}).get("commit") == commit() and "+" not in commit()

    def put(self, key: tuple[Any, ...], figures: Row) -> None:
        self.rows[key] = dict(zip(KEYS, key, strict=True)) | figures | {"commit": commit()}
        order = sorted(self.rows, key=lambda key: (key[1:], algorithm_names().index(key[0])))
        write_rows(self.path, [self.rows[key] for key in order])
        print(*key, file=sys.stderr)


def counts(names: list[str], out: Path) -> Iterator[Table]:
    table, estimates = Table(out / "gpu-counts.csv"), Table(out / "gpu-estimates.csv")
    for name in names:
        for size, n_obj, runs in SHAPES:
            if table.is_current(key := (name, size, n_obj)):
                continue
            try:
                _case(*key)[0].setup(jaxsas.get_problem("dtlz2", n_obj=n_obj))
            except ValueError as refusal:  # an algorithm may have limits
                print(*key, refusal, file=sys.stderr)
                continue
            row, program = compiled(*key, runs)
            if name in ESTIMATED:
                sample = _case(name, min(size, SAMPLE_SIZE), n_obj)
                loops = gpu_generation.count_loops(*sample, SAMPLE_GENERATIONS, SAMPLE_SKIPPED)
                estimates.put(key, {"runs": runs} | estimate(program, loops))
            table.put(key, row)
    yield from (table, estimates)


def loops(names: list[str], out: Path) -> Iterator[Table]:
    table = Table(out / "gpu-loops.csv")
    for key in [(name, size, 3) for size in LOOP_SIZES for name in names if name in GUARDED]:
        if not table.is_current(key):
            tests = gpu_generation.count_loops(*_case(*key), LOOP_GENERATIONS).tests
            table.put(key, {"loop tests a generation": tests / LOOP_GENERATIONS})
    yield table


def grown_counts(stored: Table) -> Iterator[str]:
    """Compile the guarded algorithms at the first and last shape, and name each count that grew."""
    for name in GUARDED:
        for size, n_obj, runs in (SHAPES[0], SHAPES[-1]):
            before, (now, _) = stored.rows[name, size, n_obj], compiled(name, size, n_obj, runs)
            for count in COUNTS:
                line = f"{name}, N = {size}: {now[count]} {count}, against {before[count]} stored"
                print(line, flush=True)
                if now[count] > int(before[count]):
                    yield line


PARTS = {part.__name__: part for part in (counts, loops)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    names = algorithm_names()
    parser.add_argument("--algorithms", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "gpu")
    parser.add_argument("--check", action="store_true", help="fail if a stored count has grown")
    options = parse_with_parts(parser, PARTS)
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    if (options.check or "counts" in options.parts) and not gpu_generation.has_gpu_compiler():
        parser.error("compiling for a GPU needs the cuda extra: pip install '.[cuda]'")
    if options.check:
        grown = list(grown_counts(Table(RESULTS / "gpu-counts.csv")))
        sys.exit("\n".join(["These counts grew:", *grown]) if grown else 0)
    for part in options.parts:
        for table in PARTS[part](options.algorithms, options.out):
            if table.rows:
                print(f"{table.path}\n\n{markdown(list(table.rows.values()))}")


if __name__ == "__main__":
    main()
