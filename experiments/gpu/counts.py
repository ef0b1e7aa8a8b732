"""What a generation on DTLZ2 would cost an H100, found without one.

python -m experiments.gpu.counts [--algorithms NAME ...] [--kernels] [--check]

It compiles the runner's chunk for the card, which needs the `cuda` extra, and counts the turns of
its loops by running it on the CPU. Rows that `--out` holds for the present code are kept, so a
call resumes the last.
"""

import argparse
import functools
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import jax

import jaxsas
from experiments.gpu import generation as gpu_generation
from experiments.gpu import h100
from experiments.gpu.generation import Loops
from experiments.gpu.hlo import Program, Work
from experiments.measuring import RESULTS, ROOT, Row, markdown, read_rows, write_rows

GUARDED = ESTIMATED = ("SASPlus", "MOEADSAS")  # by `--check`, and by default in a large population
SHAPES = ((300, 3, 30), (32_768, 3, 1), (32_768, 10, 1))  # N, objectives, runs
KEYS = ("algorithm", "N", "objectives")
COUNTS = ("launches", "host decisions")
MEASURED = ("run at N", "waits", "launches taken", "early ms", "late ms")
# Loops are counted early and late in one run, in these generations. A large population is run at
# a size that a CPU can afford. One of its ten generations rescales the default, as in any run.
SMALL_WINDOWS = (range(20), range(20, 40))
LARGE_SAMPLE, LARGE_WINDOWS = 8192, (range(5, 10), range(42, 47))
STEADY_WINDOWS = (range(2), range(2, 4))  # where a generation is many steps
KERNELS_SHOWN = 15


def algorithm_names() -> list[str]:
    kinds = {name: getattr(jaxsas, name) for name in jaxsas.__all__}
    names = [n for n, k in kinds.items() if isinstance(k, type) and issubclass(k, jaxsas.Algorithm)]
    return list(dict.fromkeys([*GUARDED, *(n for n in names if kinds[n].label)]))


def _case(name: str, size: int, n_obj: int) -> tuple[jaxsas.Algorithm, jaxsas.Problem]:
    return getattr(jaxsas, name)(pop_size=size), jaxsas.get_problem("dtlz2", n_obj=n_obj)


def compiled(name: str, size: int, n_obj: int, runs: int) -> tuple[Row, Program]:
    executable, loop, steps = gpu_generation.compile_for_h100(*_case(name, size, n_obj), runs)
    program, memory = Program(executable.as_text(), loop, steps), executable.memory_analysis()
    return {
        "runs": runs,
        **dict(zip(COUNTS, program.counts(), strict=True)),
        "state MB": memory.argument_size_in_bytes / 1e6,
        "scratch MB": memory.temp_size_in_bytes / 1e6,
    }, program


@functools.cache
def data_sheet() -> tuple[float, float]:
    """The card's bytes a second, and operations a second with a multiply-add as two."""
    card = dict(re.findall(r"(\w+): ([\d.]+)", h100.CARD.read_text()))
    lanes = float(card["core_count"]) * float(card["fpus_per_core"])
    return float(card["memory_bandwidth"]), 2 * lanes * float(card["clock_rate_ghz"]) * 1e9


def milliseconds(kernel: Work) -> float:
    """A kernel takes as long as its bytes or its operations need, whichever is more."""
    bandwidth, rate = data_sheet()
    return 1000 * kernel.launches * max(kernel.bytes / bandwidth, kernel.operations / rate)


def measured(name: str, size: int, n_obj: int, program: Program, *, show: bool) -> Row:
    """The figures that need a run. With `show`, it prints the costliest kernels late in it."""
    sample, windows = (
        min(size, LARGE_SAMPLE),
        SMALL_WINDOWS if program.steps == 1 else STEADY_WINDOWS,
    )
    windows = LARGE_WINDOWS if sample == LARGE_SAMPLE else windows
    counted = gpu_generation.count_windows(*_case(name, sample, n_obj), windows)
    early, late = (program.work(loops.turns) for loops in counted)
    if show:
        print(f"{name}, N = {size}, {n_obj} objectives\n\n{_costliest(late, counted[-1])}")
    figures = (
        sample,
        sum(loops.tests - 1 for loops in counted) / sum(map(len, windows)),  # less a chunk's last
        round(mean(sum(kernel.launches for kernel in work) for work in (early, late))),
        *(sum(map(milliseconds, work)) for work in (early, late)),
    )
    return dict(zip(MEASURED, figures, strict=True))


def _costliest(work: list[Work], loops: Loops) -> str:
    def row(kernel: Work) -> Row:
        scopes = re.findall(r"[\w ]+", kernel.source.replace("vmap", ""))
        named = (loops.labels.get(scope, scope).split(" > ")[-1] for scope in scopes)
        return {
            "estimated ms": milliseconds(kernel),
            "launches": kernel.launches,
            "MB": kernel.bytes / 1e6,
            "G operations": kernel.operations / 1e9,
            "kernel": "/".join(n for n in named if n not in ("jit", "advance", "while", "body")),
        }

    return markdown(list(map(row, sorted(work, key=milliseconds, reverse=True)[:KERNELS_SHOWN])))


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


def fill(table: Table, options: argparse.Namespace) -> None:
    for name in options.algorithms:
        for size, n_obj, runs in SHAPES:
            if table.is_current(key := (name, size, n_obj)) and not options.kernels:
                continue
            try:
                row, program = compiled(*key, runs)
            except ValueError as refusal:  # an algorithm may have limits
                print(*key, refusal, file=sys.stderr)
                continue
            if size < LARGE_SAMPLE or name in options.run_large:
                row |= measured(*key, program, show=options.kernels)
            table.put(key, row | {column: row.get(column, "") for column in MEASURED})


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


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    names = algorithm_names()
    parser.add_argument("--algorithms", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument(
        "--run-large",
        nargs="*",
        choices=names,
        default=ESTIMATED,
        metavar="NAME",
        help="whose loops to count in a large population too, which takes minutes each",
    )
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "gpu")
    parser.add_argument("--kernels", action="store_true", help="list each row's costliest kernels")
    parser.add_argument("--check", action="store_true", help="fail if a stored count has grown")
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    if not h100.has_gpu_compiler():
        parser.error("compiling for a GPU needs the cuda extra: pip install '.[cuda]'")
    if options.check:
        grown = list(grown_counts(Table(RESULTS / "gpu-counts.csv")))
        sys.exit("\n".join(["These counts grew:", *grown]) if grown else 0)
    fill(table := Table(options.out / "gpu-counts.csv"), options)
    print(f"{table.path}\n\n{markdown(list(table.rows.values()))}")


if __name__ == "__main__":
    main()
