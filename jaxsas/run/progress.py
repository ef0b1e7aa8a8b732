"""The progress bar."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from jaxsas.core import checks
from jaxsas.run.plan.job import Runs


@contextlib.contextmanager
def progress_bar(wanted: bool | None, runs: Runs) -> Iterator[Callable[[], None]]:
    """Yield a function that shows how far the runs are. By default it does so on a terminal."""
    if not (sys.stderr.isatty() if wanted is None else checks.flag("progress", wanted)):
        yield lambda: None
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
        everyone, drawn = [run for own in runs.values() for run in own], 0.0
        task = bar.add_task(f"{len(everyone):,} run{'s' * (len(everyone) > 1)}", total=None)

        def draw(pause: float = 0.2) -> None:
            nonlocal drawn
            if time.perf_counter() >= drawn + pause:
                ends = [run.job.evaluations(run.job.last_generation) for run in everyone]
                done = sum(
                    end if run.stopped else min(run.evaluations, end)
                    for run, end in zip(everyone, ends, strict=True)
                )
                bar.update(task, completed=done, total=sum(ends))
                drawn = time.perf_counter()

        yield draw
        draw(0)
