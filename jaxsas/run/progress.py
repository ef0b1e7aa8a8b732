"""The progress bar."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from jaxsas.core import checks
from jaxsas.run.plan.runs import Runs
from jaxsas.run.programs.compiler import is_compiling


@contextlib.contextmanager
def progress_bar(wanted: bool | None, count: int) -> Iterator[Callable[[Runs], None]]:
    """Yield a function that shows how far `count` runs are. By default it does on a terminal."""
    if not (sys.stderr.isatty() if wanted is None else checks.flag("progress", wanted)):
        yield lambda runs: None
        return
    from rich import progress
    from rich.console import Console
    from rich.text import Text

    class Activity(progress.ProgressColumn):
        def render(self, task: progress.Task) -> Text:
            return Text(task.description + ", compiling" * is_compiling())

    columns = (
        Activity(),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        "elapsed,",
        progress.TimeRemainingColumn(),
        "left",
    )
    with progress.Progress(
        *columns,
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task(f"{count:,} run{'s' * (count > 1)}", total=None)
        drawn = 0.0

        def draw(runs: Runs) -> None:
            nonlocal drawn
            everyone = (run for job in runs for run in runs[job])
            if time.perf_counter() >= drawn + 0.2 or all(run.stopped for run in everyone):
                ends = {job: job.evaluations(job.last_generation()) for job in runs}
                done = sum(
                    ends[job] if run.stopped else min(run.evaluations, ends[job])
                    for job in runs
                    for run in runs[job]
                )
                bar.update(task, completed=done, total=sum(ends[j] * len(runs[j]) for j in runs))
                drawn = time.perf_counter()

        yield draw
