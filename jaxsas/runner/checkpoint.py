"""Checkpoints: the results so far, with all that is needed to carry on."""

from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsas.files import container, results
from jaxsas.files.atomic import as_path, remove_leftovers, require_writable
from jaxsas.files.container import Arrays
from jaxsas.parts.population import Population
from jaxsas.result import Result
from jaxsas.runner import fingerprint
from jaxsas.runner.collect import collect
from jaxsas.runner.engine import Engine
from jaxsas.runner.jobs import Job, Progress, Record

LASTING_REASONS = ("target", "stagnation")  # a time limit or a callback only pauses a run


class CheckpointMismatchError(ValueError):
    """A checkpoint belongs to another problem or other settings."""


def open_checkpoints(paths: Any, engine: Engine, rules: dict[Job, list[Any]]) -> "list[Checkpoint]":
    """One file for all jobs, or, given a list of paths, a file for each."""
    if paths is None:
        return []
    if not isinstance(paths, list | tuple):
        return [Checkpoint(paths, engine, rules)]
    if len({as_path("checkpoint", path).resolve() for path in paths}) != len(rules) or len(
        paths
    ) != len(rules):
        raise ValueError(
            f"checkpoint must be one path, or {len(rules)} different ones, got {paths!r}"
        )
    return [
        Checkpoint(path, engine, {job: rules[job]}) for path, job in zip(paths, rules, strict=True)
    ]


class Checkpoint:
    def __init__(self, path: Any, engine: Engine, rules: dict[Job, list[Any]]) -> None:
        path = as_path("checkpoint", path)
        self.path: Path = path / "checkpoint.npz" if path.is_dir() else path
        self.engine, self.jobs = engine, list(rules)
        self.rules = [[rule.describe() for rule in own] for own in rules.values()]
        # Taken now, before a function that counts its calls can change its own digest.
        self.codes = [fingerprint.code_digest(job) for job in self.jobs]
        self.descriptions = [fingerprint.describe(job) for job in self.jobs]
        self._stored: tuple[dict[str, Any], Arrays] | None = None
        self._written: list[Any] = []
        if engine.backend.leads:
            require_writable(self.path.parent)
        if self.path.exists():
            self._stored = container.read(self.path)
            with container.intact(self.path):
                difference = self._difference(self._stored[0])
            if difference:
                raise self._mismatch(difference)

    def write(self) -> None:
        standing = [
            (r.progress.state is None, r.generation, r.stopped) for j in self.jobs for r in j.runs
        ]
        if standing == self._written:
            return
        collected = [collect(self.engine, job) for job in self.jobs]
        if self.engine.backend.leads and any(collected):
            self._write(collected)
        self._written = standing

    def _write(self, collected: list[Result | None]) -> None:
        header, arrays = results.pack([result for result in collected if result])
        header["jobs"] = [
            {"description": description, "code": code, "rules": rules}
            for description, code, rules in zip(
                self.descriptions, self.codes, self.rules, strict=True
            )
        ]
        for number, job in enumerate(
            job for job, result in zip(self.jobs, collected, strict=True) if result
        ):
            arrays |= {f"{number}/{name}": array for name, array in _resumable(job).items()}
        container.write(self.path, "checkpoint", header, arrays)

    def resume(self, *, probe: bool = True) -> None:
        """Put the stored runs back. Jobs begin in order, so those stored are the first ones."""
        if self._stored is not None:
            header, arrays = self._stored
            with container.intact(self.path):
                stored = results.unpack(header, arrays)
            for number, result in enumerate(stored):
                prefix = f"{number}/"
                own = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
                self._resume_job(number, header["jobs"][number], result, own, probe)
            self._stored = None
        backend = self.engine.backend
        done = sum(
            run.generation + 1
            for job in self.jobs
            for run in job.runs
            if run.progress.state is not None
        )
        if backend.agree(done) != done:
            raise self._mismatch("the first process sees other contents; all must share this file")
        if backend.leads:
            remove_leftovers(self.path)

    def _difference(self, header: dict[str, Any]) -> str | None:
        if header["kind"] != "checkpoint":
            return f"it holds a {header['kind']}"
        if len(header["jobs"]) != len(self.jobs):
            return f"it has {len(header['jobs'])} problems, not {len(self.jobs)}"
        for stored, now in zip(header["jobs"], self.descriptions, strict=True):
            for name in {**now, **stored["description"]}:
                before = stored["description"].get(name)
                if before != now.get(name):
                    if name in fingerprint.DIGESTS:
                        return f"it differs in {name}"
                    return f"it differs in {name} ({before!r}, now {now.get(name)!r})"
        return None

    def _mismatch(self, difference: str) -> CheckpointMismatchError:
        return CheckpointMismatchError(
            f"{self.path} is not a checkpoint of this call: {difference}. It is left as it is; "
            "use another path, perhaps with initial=jaxsas.load(this one), or delete it"
        )

    def _resume_job(
        self, number: int, entry: dict[str, Any], result: Result, arrays: Arrays, probe: bool
    ) -> None:
        job, engine = self.jobs[number], self.engine
        if "probe/X" in arrays:
            job.probe = Population(*(arrays[f"probe/{name}"] for name in Population._fields))  # type: ignore[arg-type]
        if probe and not fingerprint.same_function(engine, job, entry["code"], job.probe):
            raise self._mismatch(f"problem {job.problem.name!r} now gives other values")
        if result.generations.max() > job.last_generation():
            raise self._mismatch(
                f"it has already used {result.evaluations.max():,} evaluations, "
                "more than the budget"
            )
        engine.prepare_python(job, result.F.shape[2])
        with jax.enable_x64(job.dtype == np.float64):
            blank = jax.eval_shape(
                job.program.init,
                0,
                job.task,
                Population(result.X[0], result.F[0], result.violation[0]),
            )  # type: ignore[arg-type]
        with container.intact(self.path):
            states = jax.tree.map_with_path(
                lambda path, leaf: _stored_leaf(arrays, path, leaf), blank
            )
        for i, run in enumerate(job.runs[: len(result.seeds)]):
            records = _records(job, result, i)
            run.progress = Progress(
                jax.tree.map(itemgetter(i), states),
                int(result.generations[i]),
                int(result.failed_evaluations[i]),
                records,
            )
            if entry["rules"] == self.rules[number]:
                prefix = f"memory/{i}/"
                run.memory = {
                    n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)
                }
                run.stopped = (
                    result.stop_reason[i] if result.stop_reason[i] in LASTING_REASONS else None
                )
                run.checked = int(arrays["checked"][i])


def _leaf_name(path: Any) -> str:
    return "state/" + jax.tree_util.keystr(path, simple=True, separator="/")


def _stored_leaf(arrays: Arrays, path: Any, expected: Any) -> Any:
    array = arrays[_leaf_name(path)]
    if array.shape[1:] != expected.shape or array.dtype != expected.dtype:
        raise ValueError(f"{_leaf_name(path)} is {array.dtype}{array.shape}")
    return array


def _resumable(job: Job) -> Arrays:
    runs = [run for run in job.runs if run.progress.state is not None]
    states = jax.tree.map(lambda *leaves: np.stack(leaves), *(run.progress.state for run in runs))
    arrays = {_leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(states)}
    arrays["checked"] = np.array([run.checked for run in runs])
    for i, run in enumerate(runs):
        arrays |= {f"memory/{i}/{name}": array for name, array in run.memory.items()}
    if job.probe is not None:
        arrays |= {f"probe/{name}": array for name, array in job.probe._asdict().items()}
    return arrays


def _records(job: Job, result: Result, index: int) -> tuple[Record, ...]:
    history = result.history
    if history is None or job.history is None:
        return ()
    return tuple(
        Record(
            np.nan_to_num(history.F[index, at]) * job.task.signs,
            history.violation[index, at],
            {name: values[index, at] for name, values in history.diagnostics.items()},
        )
        for at in range(result.generations[index] // job.history + 1)
    )
