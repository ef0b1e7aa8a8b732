"""The trial on a GPU: python -m experiments.gpu.trial PART

right  the paper's study against stored runs, the selections, repeated runs and the tests
fast   times and memory at every shape, beside EvoMO, a dense pass and the host's CPU
why    profiles, the compiler's switches, and each accelerator form against the plain one

It writes trial-PART.csv and trial-PART.log. The exit status is 1 if any row is wrong or missing.
"""

import argparse
import os
import re
import sys
from pathlib import Path

from experiments.gpu import h100
from experiments.gpu.trial import fast, right, why
from experiments.gpu.trial.tasks import Scale, Sheet, Stage, Task, report, run_stages
from experiments.measuring import ROOT

PARTS = {"right": right.stages, "fast": fast.stages, "why": why.stages}
SECONDS = 470  # so that a part ends within eight minutes


def _options(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=PARTS, type=str.lower)
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "gpu")
    parser.add_argument("--only", default="", help="the tasks whose names match this pattern")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="when to stop")
    parser.add_argument("--jmetal", type=Path, help="fronts for comparing with independent runs")
    without_card = parser.add_mutually_exclusive_group()
    without_card.add_argument("--rehearse", action="store_true", help="at small sizes, on the CPU")
    without_card.add_argument(
        "--compile", action="store_true", help="only compile each task for an H100, in turn"
    )
    parser.add_argument("--task", help=argparse.SUPPRESS)  # for a task's own process
    return parser.parse_args(arguments)


def _stages(options: argparse.Namespace) -> list[Stage]:
    stages = PARTS[options.part](Scale(options.rehearse, options.jmetal))
    if options.compile:
        tasks = [_compiled(task) for stage in stages for task in stage.tasks if task.compiles]
        stages = [Stage(tasks, 1)]
    return [
        stage._replace(tasks=[task for task in stage.tasks if re.search(options.only, task.name)])
        for stage in stages
    ]


def _compiled(task: Task) -> Task:
    environment = {**task.environment, **h100.ENVIRONMENT}
    return Task(task.name, lambda: [h100.time_compilation(task.compiles)], environment)


def main(arguments: list[str]) -> int:
    options = _options(arguments)
    stages = _stages(options)
    tasks = {task.name: task for stage in stages for task in stage.tasks}
    if options.task:
        report(tasks[options.task])
        return 0
    if not tasks:
        sys.exit(f"no task's name matches {options.only!r}")
    # With "cuda" named, a card that JAX cannot use is an error, and the CPU is not timed for it.
    os.environ["JAX_PLATFORMS"] = "cpu" if options.rehearse else "cuda,cpu"
    kind = "rehearsal" if options.rehearse else "compile" if options.compile else "trial"
    sheet = Sheet(options.out.resolve() / f"{kind}-{options.part}.csv")
    paths = ["--jmetal", str(options.jmetal.resolve())] if options.jmetal else []
    command = [sys.executable, "-m", "experiments.gpu.trial", *arguments, *paths, "--task"]
    run_stages(stages, command, options.seconds, sheet)
    print(f"\n{len(sheet.faults)} of {len(sheet.rows)} rows are wrong or missing: {sheet.path}")
    return 1 if sheet.faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
