"""Running a part's tasks, each in a process of its own, and writing their rows as they come.

Tasks compile side by side, and then take the card in turn. One that crashes, hangs or runs out of
memory costs its own rows only.
"""

import contextlib
import fcntl
import functools
import json
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from experiments.gpu.calls import Call, Shape
from experiments.measuring import ROOT, Row, write_rows

ROW_MARK = "row: "  # begins the lines in which a task's process reports
LOCK_VARIABLE = "JAXSAS_TRIAL_LOCK"
TURN_SECONDS = 60  # for which one task may keep the others from the card, unless it says otherwise
ENVIRONMENT = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # several processes share the card
    "JAXSAS_CACHE": "off",  # compilation is timed too
    "JAXSAS_GPU": "",
}
REHEARSED_SIZES = {256: 16, 300: 24, 8192: 32, 32_768: 48, 262_144: 64}
REHEARSED_RUNS = {1: 1, 30: 2, 1000: 3}


class Scale(NamedTuple):
    """How the trial is run. A rehearsal has the same tasks at sizes that a CPU can afford."""

    rehearsal: bool = False
    jmetal: Path | None = None  # the folder that `experiments.quality.agreement` describes

    def of(self, shape: Shape) -> Shape:
        if not self.rehearsal:
            return shape
        return shape._replace(size=REHEARSED_SIZES[shape.size], runs=REHEARSED_RUNS[shape.runs])


class Task(NamedTuple):
    """A row whose "verdict" is "wrong" fails the trial, as an exception does."""

    name: str
    rows: Callable[[], Iterable[Row]]
    environment: Mapping[str, str] = {}
    compiles: Callable[[], object] | None = None  # its programs for the card, without running them


class Stage(NamedTuple):
    tasks: list[Task]  # in order of worth
    workers: int
    ends: float = 1  # at this share of the part's time, at the latest


def compiling(call: Callable[[], Call]) -> Callable[[], object]:
    return lambda: call().compile()


@functools.cache
def _lock() -> int:
    """The output folder serves. It stays locked until the process ends, and frees its memory."""
    return os.open(os.environ[LOCK_VARIABLE], os.O_RDONLY)


def share_machine() -> None:
    """Keep any other task from taking its turn until this one waits for its own."""
    fcntl.flock(_lock(), fcntl.LOCK_SH)


def take_turn(seconds: int = TURN_SECONDS) -> None:
    """Wait until no other task is being timed. The process is killed after so many seconds."""
    fcntl.flock(_lock(), fcntl.LOCK_UN)
    fcntl.flock(_lock(), fcntl.LOCK_EX)
    signal.alarm(seconds)


def report(task: Task) -> None:
    """Do a task in this process."""
    for row in task.rows():
        print(ROW_MARK + json.dumps(row, default=float), flush=True)


class Sheet:
    """A part's two files: its rows as CSV, and all else that its tasks printed."""

    def __init__(self, path: Path) -> None:
        self.rows: list[Row] = []
        self.path, self._log, self._lock = path, path.with_suffix(".log"), threading.Lock()
        path.parent.mkdir(parents=True, exist_ok=True)
        self._log.write_text("")

    def add(self, task: str, row: Row) -> None:
        with self._lock:
            self.rows.append({"task": task, "outcome": "ran"} | row)
            blank = {column: "" for row in self.rows for column in row}
            write_rows(self.path, [blank | row for row in self.rows])
            print(task, json.dumps(row), flush=True)

    def log(self, task: str, line: str) -> None:
        with self._lock, open(self._log, "a") as file:
            file.write(f"[{task}] {line}\n")

    @property
    def faults(self) -> list[Row]:
        return [r for r in self.rows if r["outcome"] != "ran" or r.get("verdict") == "wrong"]


def run_stages(stages: list[Stage], command: list[str], seconds: float, sheet: Sheet) -> None:
    """`command`, followed by a task's name, must `report` that task."""
    started = time.monotonic()
    for tasks, workers, ends in stages:
        run = functools.partial(_run, command, started + ends * seconds, sheet)
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(run, tasks))


def _run(command: list[str], deadline: float, sheet: Sheet, task: Task) -> None:
    if (left := deadline - time.monotonic()) <= 0:
        return sheet.add(task.name, {"outcome": "not run: no time left"})
    process = subprocess.Popen(
        [*command, task.name],
        cwd=ROOT,
        env=os.environ | ENVIRONMENT | {LOCK_VARIABLE: str(sheet.path.parent), **task.environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        process_group=0,
    )

    def kill() -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    timer, last = threading.Timer(left, kill), ""
    timer.start()
    with process:
        for line in map(str.rstrip, process.stdout or ()):
            if line.startswith(ROW_MARK):
                sheet.add(task.name, json.loads(line.removeprefix(ROW_MARK)))
            elif line:
                sheet.log(task.name, last := line)
    timer.cancel()
    if code := process.returncode:
        late = time.monotonic() >= deadline or code == -signal.SIGALRM
        reason = "stopped: out of time" if late else f"failed with status {code}: {last[:200]}"
        sheet.add(task.name, {"outcome": reason})
