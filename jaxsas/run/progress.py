"""The progress bar."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from jaxsas.core import checks
from jaxsas.run.plan.runs import Runs


@contextlib.contextmanager
def progress_bar(wanted: bool | None, count: int) -> Iterator[Callable[[Runs], None]]:
    """Yield a function that shows how far `count` runs are. By default it does on a terminal."""
    if not (sys.stderr.isatty() if wanted is None else checks.flag("progress", wanted)):
        yield lambda runs: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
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
            everyone = (run for own in runs.values() for run in own)
            if time.perf_counter() >= drawn + 0.2 or all(run.stopped for run in everyone):
                ends = {job: job.evaluations(job.last_generation) for job in runs}
                done = sum(
                    ends[job] if run.stopped else min(run.evaluations, ends[job])
                    for job, own in runs.items()
                    for run in own
                )
                bar.update(task, completed=done, total=sum(ends[j] * len(runs[j]) for j in runs))
                drawn = time.perf_counter()

        yield draw
