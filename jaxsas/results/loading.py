"""Loading results."""

import os
from typing import Any

from jaxsas.core.rows import details, under
from jaxsas.problems.variables.codec import Variables
from jaxsas.results.files import container
from jaxsas.results.files.atomic import as_path
from jaxsas.results.files.container import Arrays
from jaxsas.results.result import History, Result
from jaxsas.results.saving import ARRAYS, HISTORY_ARRAYS, LISTS, OPTIONAL_LISTS, TEXTS


def load(path: str | os.PathLike[str]) -> Any:
    """The `Result` in a file, or the results so far in a checkpoint. No code is executed.

    The checkpoint of a call with several problems gives a list. A file that is damaged, foreign
    or of a newer format raises `FormatError`.
    """
    file = as_path("path", path)
    header, arrays = container.read(file)
    with container.intact(file):
        results = unpack(header, arrays)
    if not results:
        raise container.FormatError(
            f"{file} holds no whole population yet; repeat the call that wrote it to carry on"
        )
    return results[0] if len(results) == 1 else results


def unpack(header: dict[str, Any], arrays: Arrays) -> list[Result]:
    results = []
    for number, entry in enumerate(header["results"]):
        fields: dict[str, Any] = {name: arrays[f"{number}/{name}"] for name in ARRAYS}
        fields |= {name: entry[name] for name in TEXTS}
        fields |= {name: tuple(entry[name]) for name in LISTS}
        fields |= {name: tuple(entry.get(name, ())) for name in OPTIONAL_LISTS}
        fields["stop_reason"] = tuple(entry.get("exact_stop_reason", entry["stop_reason"]))
        fields["details"] = details(under(f"{number}/", arrays))
        if entry.get("evaluated"):
            fields["functions"] = dict(entry.get("functions", {}))
            seeds = range(len(fields["seeds"]))
            fields["logs"] = tuple(under(f"{number}/log/{i}/", arrays) for i in seeds)
        if "variables" in entry:
            fields["variables"] = Variables.from_description(entry["variables"])
        if "diagnostics" in entry:
            prefix = f"{number}/history"
            fields["history"] = History(
                **{name: arrays[f"{prefix}/{name}"] for name in HISTORY_ARRAYS},
                diagnostics={n: arrays[f"{prefix}/diagnostics/{n}"] for n in entry["diagnostics"]},
            )
        results.append(Result(**fields))
    return results
