"""Where the state of runs goes in a checkpoint, beside their results, and how it comes back."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsas.core import rows
from jaxsas.core.population import Population
from jaxsas.results.files.container import Arrays, FormatError
from jaxsas.run.evaluation.log import Log

# Files of the first release lack these. Such a field starts as `init` makes it.
LATER_FIELDS = (
    "state/scale",
    "state/relaxed/weight",
    "state/relaxed/unit",
    "state/ends/X",
    "state/ends/F",
    "state/ends/violation",
    "state/ideal",
)
LASTING_REASONS = ("target", "stagnation")  # a time limit or a callback only pauses a run


def state_arrays(state: Any) -> Arrays:
    return {_leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def restored_state(fresh: Any, stored: Arrays) -> Any:
    """The inverse of `state_arrays`. `fresh` is what `init` makes of the stored members."""

    def leaf(path: Any, expected: Any) -> Any:
        name = _leaf_name(path)
        array = stored.get(name, np.array(expected) if name in LATER_FIELDS else None)
        if array is None or (array.shape, array.dtype) != (expected.shape, expected.dtype):
            raise FormatError(f"the checkpoint is damaged: its {name} does not fit the algorithm")
        return array

    return jax.tree.map_with_path(leaf, fresh)


def run_arrays(runs: Sequence[Any]) -> Arrays:
    """What one job's runs need to carry on, beyond their result."""
    arrays = {"checked": np.array([run.checked for run in runs])}
    # A Python run in which everything has failed has no state; another's fills its place.
    fullest = max((run.state for run in runs), key=len)
    arrays |= rows.stacked([fullest | run.state for run in runs]) if fullest else {}
    for i, run in enumerate(runs):
        arrays |= rows.prefixed(f"memory/{i}/", run.rule_state)
        arrays |= rows.prefixed(f"log/{i}/", run.log.everything() if run.log else {})
    if probe := runs[0].probe:
        minimised = rows.to_population(probe, runs[0].job.problem.signs(probe["F"].shape[1]))
        arrays |= rows.prefixed("probe/", minimised._asdict())  # type: ignore[arg-type]
    return arrays


def restore_runs(runs: Sequence[Any], result: Any, arrays: Arrays, *, same_rules: bool) -> None:
    """Put a stored result and its `run_arrays` into a job's runs."""
    job = runs[0].job
    members = {name: arrays[name] for name in ("X", "F", "violation")} | result.details
    states = rows.prefixed("state/", rows.under("state/", arrays))
    history = rows.under("history/", arrays)
    history.pop("generations", None)
    for i, run in enumerate(runs[: len(result.seeds)]):
        run.members, run.state = rows.picked(members, i), rows.picked(states, (i, ...))
        run.generation, run.evaluations = int(result.generations[i]), int(result.evaluations[i])
        run.failures = int(result.failed_evaluations[i])
        if log := rows.under(f"log/{i}/", arrays):  # it may reach into an unfinished generation
            finished = rows.picked(log, log["generation"] <= run.generation)
            run.log = Log("X" in log, finished)
        if job.history:
            records = range(run.generation // job.history + 1)
            run.records = [rows.picked(history, (i, at)) for at in records]
            run.diagnostics = rows.under("diagnostics/", rows.picked(history, (i, -1)))
        if same_rules:
            run.rule_state = rows.under(f"memory/{i}/", arrays)
            run.checked = int(arrays["checked"][i])
            run.stopped = next((r for r in LASTING_REASONS if r == result.stop_reason[i]), None)
    if probe := rows.under("probe/", arrays):
        signs = job.problem.signs(probe["F"].shape[1])
        runs[0].probe = rows.from_population(Population(**probe), signs)  # type: ignore[arg-type]


def _leaf_name(path: Any) -> str:
    return "state/" + jax.tree_util.keystr(path, simple=True, separator="/")
