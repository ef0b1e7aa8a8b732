"""Where each field of a result goes in a file."""

from collections.abc import Sequence
from typing import Any

from jaxsas.core.rows import prefixed
from jaxsas.results.files.container import Arrays

ARRAYS = (
    "X", "F", "violation", "seeds", "evaluations", "gradient_evaluations", "failed_evaluations",
    "generations", "maximize",
)  # fmt: skip
TEXTS = ("problem", "algorithm", "settings")
LISTS = ("stop_reason", "variable_names", "objective_names")
HISTORY_ARRAYS = ("generations", "evaluations", "F", "violation")
OPTIONAL_LISTS = ("constraint_names", "exceptions")
# "stop_reason" may hold neither, so it says "stagnation", and "exact_stop_reason" holds them.
LATER_REASONS = ("exhausted", "repeating")


def pack(results: Sequence[Any]) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays for results, whose fields are read by the names above."""
    entries = []
    arrays: Arrays = {}
    for number, result in enumerate(results):
        entry = {name: getattr(result, name) for name in TEXTS + LISTS}
        entry |= {name: value for name in OPTIONAL_LISTS if (value := getattr(result, name))}
        own = {name: getattr(result, name) for name in ARRAYS}
        if result.variables is not None:
            entry["variables"] = result.variables.describe()
        own |= result.details
        if set(reasons := entry["stop_reason"]) & set(LATER_REASONS):
            entry["stop_reason"] = ["stagnation" if r in LATER_REASONS else r for r in reasons]
            entry["exact_stop_reason"] = reasons
        if result.logs is not None:
            entry |= {"evaluated": True, "functions": result.functions}
            for i, log in enumerate(result.logs):
                own |= prefixed(f"log/{i}/", log)
        if history := result.history:
            entry["diagnostics"] = list(history.diagnostics)
            own |= {f"history/{name}": getattr(history, name) for name in HISTORY_ARRAYS}
            own |= {f"history/diagnostics/{name}": a for name, a in history.diagnostics.items()}
        entries.append(entry)
        arrays |= {f"{number}/{name}": array for name, array in own.items()}
    return {"results": entries}, arrays
