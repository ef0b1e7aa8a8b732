"""Where each field of a result goes in a file, and how it comes back."""

from collections.abc import Iterator, Sequence
from typing import Any

from jaxsas.core import rows
from jaxsas.problems.variables.codec import Variables
from jaxsas.results.files.container import Arrays, Contents

ARRAYS = (
    "X", "F", "violation", "seeds", "evaluations", "gradient_evaluations", "failed_evaluations",
    "generations", "maximize",
)  # fmt: skip
TEXTS = ("problem", "algorithm", "settings", "version")
LISTS = (
    "stop_reason", "variable_names", "objective_names", "constraint_names", "constraint_functions",
    "exceptions",
)  # fmt: skip
HISTORY_ARRAYS = ("generations", "evaluations", "F", "violation")

Fields = dict[str, Any]  # of a `Result`, by name


def pack(results: Sequence[Fields]) -> Contents:
    """The header and the arrays for results. A result's arrays begin with its number."""
    entries = []
    arrays: Arrays = {}
    for number, result in enumerate(results):
        entry = {name: result[name] for name in TEXTS + LISTS}
        columns = {name: result[name] for name in ARRAYS} | result["details"]
        if result["variables"] is not None:
            entry["variables"] = result["variables"].describe()
        if result["logs"] is not None:
            entry["evaluated"] = True
            for seed, log in enumerate(result["logs"]):
                columns |= rows.prefixed(f"log/{seed}/", log)
        if history := result["history"]:
            entry["diagnostics"] = list(history.diagnostics)
            columns |= {f"history/{name}": getattr(history, name) for name in HISTORY_ARRAYS}
            columns |= rows.prefixed("history/diagnostics/", history.diagnostics)
        entries.append(entry)
        arrays |= rows.prefixed(f"{number}/", columns)
    return Contents({"results": entries}, arrays, [])


def unpack(contents: Contents) -> Iterator[Fields]:
    """The inverse of `pack`, with the fields of a history in place of the `History`."""
    for number, entry in enumerate(contents.header["results"]):
        arrays = rows.under(f"{number}/", contents.arrays)
        fields: Fields = {name: arrays[name] for name in ARRAYS}
        fields |= {name: entry.get(name) for name in TEXTS}
        fields |= {name: tuple(entry.get(name, ())) for name in LISTS}
        fields["details"] = rows.details(arrays)
        if entry.get("evaluated"):
            logs = rows.by_number(rows.under("log/", arrays))
            fields["logs"] = tuple(logs.get(seed, {}) for seed in range(len(fields["seeds"])))
        if "variables" in entry:
            fields["variables"] = Variables.from_description(entry["variables"])
        if "diagnostics" in entry:
            history = {name: arrays[f"history/{name}"] for name in HISTORY_ARRAYS}
            diagnostics = {n: arrays[f"history/diagnostics/{n}"] for n in entry["diagnostics"]}
            fields["history"] = history | {"diagnostics": diagnostics}
        yield fields


def changes(contents: Contents) -> Iterator[tuple[int, int, Arrays]]:
    """A checkpoint's lines as changes to tables, each with the positions of its job and seed."""
    for line in contents.lines:
        for job, by_seed in rows.by_number(line).items():
            for seed, change in rows.by_number(by_seed).items():
                yield job, seed, change
