"""The command's flags."""

import argparse
import difflib
import functools
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxsas.core.version import __version__
from jaxsas.indicators import INDICATORS

COMMANDS = {
    "run": "run one algorithm on some problems, and write results, fronts and pictures",
    "compare": "run several algorithms on some problems, and write tables with statistics",
    "list": "show the benchmark problems and the algorithms",
    "check": "verify selection on this device against plain NumPy, time it, and print a report",
}

COSTLY_DEFAULTS = {"seeds": 30, "evaluations": 300_000}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raise in place of exiting, and suggest the nearest choice."""
        wrong = re.search(r"invalid choice: '(.*?)' \(choose from (.*)\)", message)
        close = wrong and difflib.get_close_matches(wrong[1], re.findall(r"[\w-]+", wrong[2]), n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"see {self.prog} --help"
        raise ValueError(f"{message}; {hint}")


def number(text: str) -> int | float:
    """Whole numbers may be written 300000, 300_000 or 3e5."""
    value = float(text)
    return int(value) if value.is_integer() else value


def _add(parsers: Sequence[argparse.ArgumentParser], flag: str, text: str, **options: Any) -> None:
    text += " (default: %(default)s)" * ("default" in options)
    for parser in parsers:
        parser.add_argument(flag, help=text, **options)


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxsas", description="Fast, batched multi-objective optimization.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxsas {__version__}")
    choices = parser.add_subparsers(dest="command", required=True)
    commands = {
        name: choices.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in COMMANDS.items()
    }

    run = functools.partial(_add, [commands["run"]])
    compare = functools.partial(_add, [commands["compare"]])
    both = functools.partial(_add, [commands["run"], commands["compare"]])

    text = "as shown by `jaxsas list`, or FILE.py:NAME"
    run("--algorithm", text, default="sas-plus", metavar="NAME[:SETTING=VALUE,...]")
    run("--initial", "starting points, or old runs with their objectives", metavar="FILE")
    run("--keep-evaluations", "write a table of every evaluation", action="store_true")
    run("--time-limit", "stop early; repeat the command to go on", type=float, metavar="SECONDS")
    text = "as for `run`; the rest are tested against the first"
    compare("--algorithms", text, nargs="+", required=True, metavar="NAME")
    compare("--indicator", "how runs are scored", default="igd", choices=INDICATORS)
    compare("--holm", "correct each problem's tests for the number of rivals", action="store_true")
    text = "a benchmark such as uf1 or dtlz2:n_obj=5, or FILE.py:NAME"
    both("problems", text, nargs="+", metavar="PROBLEM")
    both("--seeds", f"runs per problem (default: {COSTLY_DEFAULTS['seeds']})", type=number)
    both("--evaluations", f"per run (default: {COSTLY_DEFAULTS['evaluations']})", type=number)
    both("--pop-size", "(default: 300, or to suit the weights or a small budget)", type=number)
    both("--n-obj", "objectives of the benchmarks", type=number)
    both("--n-var", "variables of the benchmarks", type=number)
    both("--weights", "one weight vector per row", metavar="FILE")
    both("--reference", "the reference front, one point per row", metavar="FILE")
    both("--dtype", "the precision", default="float32", choices=("float32", "float64"))
    both("--memory-limit", "working memory per device, such as 2GB", metavar="SIZE")
    text = "where to write; repeat a command to resume or extend it"
    both("--out", f"{text} (default: a new folder in results/)", metavar="DIR")
    both("--overwrite", "start afresh, replacing an earlier command's files", action="store_true")
    text = "about how long to take at most; what does not fit is left out"
    _add([commands["check"]], "--seconds", text, type=number, default=600)
    debugged = [commands[name] for name in ("run", "compare", "check")]
    _add(debugged, "--debug", "show the traceback of an error", action="store_true")

    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        flags = re.findall(r"--[\w-]+", commands[arguments.command].format_help())
        close = difflib.get_close_matches(unknown[0].partition("=")[0], flags, n=1)
        hint = f"did you mean {close[0]}?" if close else f"see jaxsas {arguments.command} --help"
        raise ValueError(f"unknown argument {unknown[0]}; {hint}")
    left_out = {
        flag: default
        for flag, default in COSTLY_DEFAULTS.items()
        if vars(arguments).get(flag, default) is None
    }
    return argparse.Namespace(**vars(arguments) | left_out, left_out=list(left_out))
