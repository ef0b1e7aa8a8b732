"""Where the state of runs goes in a checkpoint, beside their results, and how it comes back."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxsas._backend.arrays import PyTree
from jaxsas.core import rows
from jaxsas.core.traces import signature
from jaxsas.results.files.container import Arrays
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import Run
from jaxsas.run.programs.tracing import Shapes

DETAILS = "@details/"
RUNS = "@runs"  # beside the stacked states: the positions of the runs that they belong to


def state_arrays(state: PyTree, details: Shapes) -> Arrays:
    """An algorithm's state, and the shapes of the details that its `init` got."""
    shapes = {DETAILS + name: np.zeros((0, *shape)) for name, shape in {"": (), **details}.items()}
    return _by_path(state) | shapes


def stored_details(stored: Arrays) -> Shapes | None:
    """Those shapes, unless the state is of a release that did not store them."""
    found = rows.under(DETAILS, stored)
    return {name: empty.shape[1:] for name, empty in found.items() if name} if found else None


def _by_path(state: PyTree) -> Arrays:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def restored_state(fresh: PyTree, stored: Arrays) -> PyTree:
    """The inverse of `state_arrays`. `fresh` is what `init` makes of the stored members.

    A state that another release wrote may not fit. The run then goes on from `fresh`.
    """
    found = {name: stored.get(name, np.empty(0, object)) for name in _by_path(fresh)}
    if signature(found) != signature(_by_path(fresh)):
        return fresh
    return jax.tree.unflatten(jax.tree.structure(fresh), list(found.values()))


def run_arrays(runs: Sequence[Run]) -> Arrays:
    """What one job's runs need to carry on, beyond their result."""
    progress = [(run.generation, run.evaluations, run.failures, run.checked) for run in runs]
    arrays = {"progress": np.array(progress)} | rows.prefixed("first/", runs[0].first or {})
    alike: dict[str, list[Run]] = {}
    for run in runs:
        alike.setdefault(signature(run.state), []).append(run)
        arrays |= rows.prefixed(f"memory/{run.position}/", run.rule_state)
        if run.table and not run.job.keep_evaluations:  # or else the result has it
            arrays |= rows.prefixed(f"log/{run.position}/", run.table.done(run.generation))
    for number, same in enumerate(alike.values()):
        states = rows.stacked([run.state | {RUNS: np.array(run.position)} for run in same])
        arrays |= rows.prefixed(f"states/{number}/", states)
    return arrays


def restored_runs(job: Job, arrays: Arrays, stop_reasons: Sequence[str] | None) -> list[Run]:
    """A job's runs, from the arrays of its result and its `run_arrays`.

    `stop_reasons` is None if the job's stop rules are not those that it had.
    """
    members, history = rows.as_members(arrays), rows.under("history/", arrays)
    history.pop("generations", None)
    logs, memories = (rows.by_number(rows.under(name, arrays)) for name in ("log/", "memory/"))
    states = {
        position: rows.picked(stack, (row, ...))
        for stack in rows.by_number(rows.under("states/", arrays)).values()
        for row, position in enumerate(stack.pop(RUNS).tolist())
    }

    def restored(i: int) -> Run:
        generation, evaluations, failures, checked = arrays["progress"][i].tolist()
        run = Run(job, i, generation, evaluations, failures)
        if log := logs.get(i):
            finished = (log["generation"] <= generation) & (generation >= 0)
            run = run.with_table(rows.picked(log, finished))
            waiting = rows.picked(log, log["generation"] > generation)
            assert run.table is not None
            run.table.record(rows.prefixed("done/", waiting))
        if generation < 0:
            return run
        run = run._replace(members=rows.picked(members, i), state=states[i])
        if job.history:
            records = range(generation // job.history + 1)
            run = run._replace(
                records=tuple(rows.picked(history, (i, at)) for at in records),
                diagnostics=rows.under("diagnostics/", rows.picked(history, (i, -1))),
            )
        if stop_reasons is None:
            return run
        lasting = {rule.reason for rule in job.rules}  # a time limit or a callback only pauses
        stopped = stop_reasons[i] if stop_reasons[i] in lasting else None
        return run._replace(rule_state=memories.get(i, {}), checked=checked, stopped=stopped)

    stored = len(arrays["progress"])
    runs = [restored(i) if i < stored else Run(job, i) for i in range(len(job.seeds))]
    return [runs[0]._replace(first=rows.under("first/", arrays) or None), *runs[1:]]
