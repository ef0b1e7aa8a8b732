"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from jaxsas import checks


@contextlib.contextmanager
def progress_bar(wanted: bool | None, label: str) -> Iterator[Callable[[int, int], None] | None]:
    """Yield a function of (done, total), or None. By default the bar shows on a terminal only."""
    if not (sys.stderr.isatty() if wanted is None else checks.flag("progress", wanted)):
        yield None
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
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
