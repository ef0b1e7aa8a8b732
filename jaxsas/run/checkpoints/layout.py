"""Where the state of runs goes in a checkpoint, beside their results, and how it comes back."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsas.core import noise, rows
from jaxsas.core.population import Population
from jaxsas.results.files.container import Arrays, FormatError
from jaxsas.results.result import Result
from jaxsas.run.checkpoints.migrations import (
    EARLIER_NAMES,
    OPTIONAL_PARTS,
    implied_keys,
    is_optional,
)
from jaxsas.run.evaluation.log import Log
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run


def state_arrays(state: Any) -> Arrays:
    return {_leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def restored_state(fresh: Any, stored: Arrays) -> Any:
    """The inverse of `state_arrays`. `fresh` is what `init` makes of the stored members."""
    before_proposers = "state/credit" in stored

    def leaf(path: Any, expected: Any) -> Any:
        name = _leaf_name(path)
        array = stored.get(name, np.array(expected) if is_optional(name) else None)
        if before_proposers and name.startswith(OPTIONAL_PARTS):
            array = stored.get(EARLIER_NAMES.get(name, name), np.array(expected))
        if array is None or (array.shape, array.dtype) != (expected.shape, expected.dtype):
            raise FormatError(f"the checkpoint is damaged: its {name} does not fit the algorithm")
        return array

    return jax.tree.map_with_path(leaf, fresh)


def run_arrays(runs: Sequence[Run]) -> Arrays:
    """What one job's runs need to carry on, beyond their result."""
    arrays = {"checked": np.array([run.checked for run in runs])}
    # A Python run in which everything has failed has no state; another's fills its place.
    fullest = max((run.state for run in runs), key=len)
    arrays |= rows.stacked([fullest | run.state for run in runs]) if fullest else {}
    for i, run in enumerate(runs):
        arrays |= rows.prefixed(f"memory/{i}/", run.rule_state)
        arrays |= rows.prefixed(f"log/{i}/", run.log.everything() if run.log else {})
    if first := runs[0].first:
        minimised = rows.to_population(first, runs[0].job.problem.signs(first["F"].shape[1]))
        kept = {name: first[name] for name in (*rows.CONSTRAINTS, "keys") if name in first}
        if runs[0].job.problem.stochastic and "keys" not in kept:
            common = runs[0].job.problem.common_noise
            kept["keys"] = noise.host_keys(runs[0].seed, 0, len(first["X"]), common)
        arrays |= rows.prefixed("probe/", minimised._asdict() | kept)  # type: ignore[arg-type]
    return arrays


def restored_runs(job: Job, result: Result, arrays: Arrays, *, same_rules: bool) -> list[Run]:
    """A job's runs, from its stored result and its `run_arrays`."""
    members = {name: arrays[name] for name in ("X", "F", "violation")} | result.details
    states = rows.prefixed("state/", rows.under("state/", arrays))
    history = rows.under("history/", arrays)
    history.pop("generations", None)

    def restored(i: int) -> Run:
        counts = result.generations, result.evaluations, result.failed_evaluations
        run = Run(job, i).at(*(int(own[i]) for own in counts))
        run = run._replace(members=rows.picked(members, i), state=rows.picked(states, (i, ...)))
        if log := rows.under(f"log/{i}/", arrays):  # it may reach into an unfinished generation
            finished = rows.picked(log, log["generation"] <= run.generation)
            run = run._replace(log=Log("X" in log, finished))
        if job.history:
            records = range(run.generation // job.history + 1)
            run = run._replace(
                records=tuple(rows.picked(history, (i, at)) for at in records),
                diagnostics=rows.under("diagnostics/", rows.picked(history, (i, -1))),
            )
        if same_rules:
            lasting = {rule.reason for rule in job.rules}  # a time limit or callback only pauses
            run = run._replace(
                rule_state=rows.under(f"memory/{i}/", arrays),
                checked=int(arrays["checked"][i]),
                stopped=result.stop_reason[i] if result.stop_reason[i] in lasting else None,
            )
        return run

    runs = [restored(i) if i < len(result.seeds) else Run(job, i) for i in range(len(job.seeds))]
    if first := rows.under("probe/", arrays):
        population = Population(*map(first.pop, Population._fields))  # type: ignore[arg-type]
        first |= rows.from_population(population, job.problem.signs(population.F.shape[1]))
        if job.problem.stochastic and "keys" not in first:
            first["keys"] = implied_keys(runs[0].seed, len(first["X"]))
        runs[0] = runs[0]._replace(first=first)
    return runs


def _leaf_name(path: Any) -> str:
    """An algorithm's fields have the same names whether or not a noisy run's state holds them."""
    return "state/" + jax.tree_util.keystr(path, simple=True, separator="/").removeprefix(
        "searching/"
    )
