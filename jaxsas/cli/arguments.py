"""The command's flags."""

import argparse
import difflib
import re
from typing import NoReturn

from jaxsas.core.version import __version__
from jaxsas.indicators import INDICATORS

COMMANDS = {
    "run": "run one algorithm on some problems, and write results, fronts and pictures",
    "compare": "run several algorithms on some problems, and write tables with statistics",
    "list": "show the benchmark problems and the algorithms",
}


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

    add = commands["run"].add_argument
    add(
        "--algorithm",
        default="sas-plus",
        metavar="NAME[:SETTING=VALUE,...]",
        help="as shown by `jaxsas list`, or FILE.py:NAME (default: %(default)s)",
    )
    add("--initial", metavar="FILE", help="rows of variables for the first population")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop early; repeat the command to go on",
    )
    add = commands["compare"].add_argument
    add(
        "--algorithms",
        nargs="+",
        required=True,
        metavar="NAME",
        help="as for `run`; the rest are tested against the first",
    )
    add("--indicator", default="igd", choices=INDICATORS, help="(default: %(default)s)")
    add(
        "--holm",
        action="store_true",
        help="correct the tests on each problem for the number of rivals",
    )
    for name in ("run", "compare"):
        add = commands[name].add_argument
        add(
            "problems",
            nargs="+",
            metavar="PROBLEM",
            help="a benchmark such as uf1 or dtlz2:n_obj=5, or FILE.py:NAME",
        )
        add("--seeds", type=number, default=30, help="runs per problem (default: %(default)s)")
        add("--evaluations", type=number, default=300_000, help="per run (default: %(default)s)")
        add(
            "--pop-size",
            type=number,
            help="(default: 300, or to suit the weights or a small budget)",
        )
        add("--n-obj", type=number, help="objectives of the benchmarks")
        add("--n-var", type=number, help="variables of the benchmarks")
        add("--weights", metavar="FILE", help="one weight vector per row")
        add("--reference", metavar="FILE", help="the reference front, one point per row")
        add(
            "--dtype",
            default="float32",
            choices=("float32", "float64"),
            help="(default: %(default)s)",
        )
        add("--memory-limit", metavar="SIZE", help="working memory per device, such as 2GB")
        add(
            "--out",
            metavar="DIR",
            help="where to write; repeat a command to resume or extend it (default: a new "
            "folder in results/)",
        )
        add(
            "--overwrite",
            action="store_true",
            help="start afresh, replacing what an earlier command wrote there",
        )
        add("--debug", action="store_true", help="show the traceback of an error")

    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        flags = re.findall(r"--[\w-]+", commands[arguments.command].format_help())
        close = difflib.get_close_matches(unknown[0].partition("=")[0], flags, n=1)
        hint = f"did you mean {close[0]}?" if close else f"see jaxsas {arguments.command} --help"
        raise ValueError(f"unknown argument {unknown[0]}; {hint}")
    return arguments
