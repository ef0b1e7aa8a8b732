"""The command's entry point: what it runs, and how it ends."""

import argparse
import os
import sys
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path

from jaxsas.cli import commands
from jaxsas.cli.arguments import parse
from jaxsas.cli.check.report import check_device
from jaxsas.cli.inputs import USER_FILES
from jaxsas.results.concerns import ResultWarning

# Each may return an exit status.
COMMANDS: dict[str, Callable[[argparse.Namespace], int | None]] = {
    "run": commands.run,
    "compare": commands.compare,
    "list": commands.show_catalogue,
    "check": check_device,
}


def main(argv: list[str] | None = None) -> int:
    arguments = None
    try:
        arguments = parse(argv)
        with warnings.catch_warnings():
            warnings.simplefilter("always", ResultWarning)
            warnings.showwarning = _show_warning
            return COMMANDS[arguments.command](arguments) or 0
    except KeyboardInterrupt as interrupt:
        saved = getattr(interrupt, "checkpoint_saved", False)
        hint = ""
        if arguments and saved:
            hint = f" The work is saved; {commands.how_to_resume(arguments)}."
        print(f"jaxsas: interrupted.{hint}", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError) as error:
        if getattr(arguments, "debug", False) or _raised_by_user_code(error):
            raise
        text = str(error)
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}"
        print(f"jaxsas: error: {' '.join(text.split())}", file=sys.stderr)
        return 2


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"jaxsas: warning: {message}", file=sys.stderr)


def _raised_by_user_code(error: BaseException) -> bool:
    """Whether a user's file or a worker raised it. Our own checks need no traceback."""
    files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
    ours = Path(files[-1]).is_relative_to(Path(__file__).parents[1])
    return error.__cause__.__class__.__name__ == "_RemoteTraceback" or (
        not ours and not USER_FILES.isdisjoint(files)
    )
