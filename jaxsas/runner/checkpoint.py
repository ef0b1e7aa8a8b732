"""Checkpoints: the results so far, with all that is needed to carry on."""

from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsas._kernels.population import Population
from jaxsas.files import container
from jaxsas.files.atomic import as_path, remove_leftovers, require_writable
from jaxsas.files.container import Arrays
from jaxsas.files.result_layout import pack
from jaxsas.files.results import unpack
from jaxsas.result import Result
from jaxsas.runner import fingerprint
from jaxsas.runner.collect import begun, collect, minimised
from jaxsas.runner.hardware import Hardware
from jaxsas.runner.hosted import HostedJob, failed_population
from jaxsas.runner.plan import Job, Report, Run, Runs
from jaxsas.runner.step import Program

LASTING_REASONS = ("target", "stagnation")  # a time limit or a callback only pauses a run
PYTHON_PROBE_POINTS = 8
# Files of the first release lack these. Such a field starts as `init` makes it.
LATER_DESCRIPTIONS, LATER_FIELDS = ("optimizer",), ("state/scale",)


class CheckpointMismatchError(ValueError):
    """A checkpoint belongs to another problem or other settings."""


def open_checkpoints(paths: Any, runs: Runs, hardware: Hardware) -> "list[Checkpoint]":
    """One file for all jobs, or, given a list of paths, a file for each."""
    if paths is None:
        return []
    if not isinstance(paths, list | tuple):
        return [Checkpoint(paths, runs, hardware)]
    distinct = {as_path("checkpoint", path).resolve() for path in paths}
    if not len(distinct) == len(paths) == len(runs):
        raise ValueError(
            f"checkpoint must be one path, or {len(runs)} different ones, got {paths!r}"
        )
    return [
        Checkpoint(path, {job: runs[job]}, hardware) for path, job in zip(paths, runs, strict=True)
    ]


class Checkpoint:
    def __init__(self, path: Any, runs: Runs, hardware: Hardware) -> None:
        path = as_path("checkpoint", path)
        self.path: Path = path / "checkpoint.npz" if path.is_dir() else path
        self.runs, self.hardware = runs, hardware
        # Taken now, before a function that counts its calls can change its own digest.
        self.entries: list[dict[str, Any]] = [
            {
                "description": fingerprint.describe(job),
                "code": fingerprint.code_digest(job),
                "rules": [rule.describe() for rule in job.rules],
            }
            for job in runs
        ]
        self._stored: tuple[dict[str, Any], Arrays] | None = None
        self._written: list[Any] = []
        if hardware.leads:
            require_writable(self.path.parent)
        if self.path.exists():
            self._stored = container.read(self.path)
            with container.intact(self.path):
                difference = self._difference(self._stored[0])
            if difference:
                raise self._mismatch(difference)

    def write(self) -> None:
        """Save the runs as of their last fetch. A job that has not begun has no result."""
        if not self.hardware.leads or self._progress() == self._written:
            return
        started = {at: begun(own) for at, own in enumerate(self.runs.values()) if begun(own)}
        if started:
            header, arrays = pack([result for own in started.values() if (result := collect(own))])
            header |= {"jobs": self.entries, "begun": list(started)}
            for number, own in enumerate(started.values()):
                arrays |= {f"{number}/{name}": array for name, array in _resumable(own).items()}
            container.write(self.path, "checkpoint", header, arrays)
        self._written = self._progress()

    def resume(self, hosted: dict[Job, HostedJob], *, probe: bool = True) -> None:
        """Put the stored runs back."""
        if self._stored is not None:
            (header, arrays), self._stored = self._stored, None
            with container.intact(self.path):
                stored = unpack(header, arrays)
                positions = header.get("begun", range(len(stored)))
                jobs = [
                    (list(self.runs)[at], header["jobs"][at], self.entries[at]) for at in positions
                ]
            for number, ((job, then, now), result) in enumerate(zip(jobs, stored, strict=True)):
                own, host = _under(f"{number}/", arrays), hosted.get(job)
                host = host or HostedJob(job, self.hardware)
                if "probe/X" in own:
                    self.runs[job][0].probe = Population(**_under("probe/", own))  # type: ignore[arg-type]
                # Python may be slow or noisy, so it is called only if its code has changed.
                if probe and (job.problem.traceable or then["code"] != now["code"]):
                    self._check_function(host, self.runs[job][0].probe or _evaluated(job, result))
                self._restore(host, result, own, then["rules"] == now["rules"])
        if len({tuple(own) for own in self.hardware.gather(self._progress())}) > 1:
            raise self._mismatch("the processes see other contents; all must share this file")
        if self.hardware.leads:
            remove_leftovers(self.path)

    def _progress(self) -> list[Any]:
        return [(run.generation, run.stopped) for own in self.runs.values() for run in own]

    def _difference(self, header: dict[str, Any]) -> str | None:
        if header["kind"] != "checkpoint":
            return f"it holds a {header['kind']}"
        if len(header["jobs"]) != len(self.runs):
            return f"it has {len(header['jobs'])} problems, not {len(self.runs)}"
        for stored, entry in zip(header["jobs"], self.entries, strict=True):
            now = entry["description"]
            then = {name: now.get(name) for name in LATER_DESCRIPTIONS} | stored["description"]
            for name in {**now, **then}:
                if then.get(name) != now.get(name):
                    values = f" ({then.get(name)!r}, now {now.get(name)!r})"
                    return f"it differs in {name}" + values * (name not in fingerprint.DIGESTS)
        return None

    def _mismatch(self, difference: str) -> CheckpointMismatchError:
        return CheckpointMismatchError(
            f"{self.path} is not a checkpoint of this call: {difference}. It is left as it is; "
            "use another path, perhaps with initial=jaxsas.load(this one), or delete it"
        )

    def _check_function(self, host: HostedJob, probe: Population) -> None:
        problem = host.job.problem
        if len(probe.X):
            probe = jax.tree.map(
                itemgetter(slice(None if problem.traceable else PYTHON_PROBE_POINTS)), probe
            )
            if not fingerprint.same_values(probe, host.evaluate(probe.X)):
                raise self._mismatch(f"problem {problem.name!r} now gives other values")

    def _restore(self, host: HostedJob, result: Result, arrays: Arrays, same_rules: bool) -> None:
        job = host.job
        if result.generations.max() > job.last_generation:
            used = result.evaluations.max()
            raise self._mismatch(f"it has already used {used:,} evaluations, more than the budget")
        signs = job.problem.signs(result.F.shape[2])
        for i, run in enumerate(self.runs[job][: len(result.seeds)]):
            population = minimised(result.X[i], result.F[i], result.violation[i], signs)
            if job.problem.traceable or np.isfinite(population.violation).any():
                host.set_n_obj(len(signs))
                with container.intact(self.path):
                    run.state = _stored_state(arrays, i, host.program(Program.init, population))
            else:
                population = failed_population(population.X)
            run.generation, run.failures = (
                int(result.generations[i]),
                int(result.failed_evaluations[i]),
            )
            run.report = Report(population, {})
            if result.history is not None and job.history:
                history = result.history
                records = [
                    Report(
                        minimised(None, history.F[i, at], history.violation[i, at], signs),
                        {name: values[i, at] for name, values in history.diagnostics.items()},
                    )
                    for at in (*range(run.generation // job.history + 1), -1)
                ]
                run.records, run.report = records[:-1], Report(population, records[-1].diagnostics)
            if same_rules:
                run.rule_state, run.checked = (
                    _under(f"memory/{i}/", arrays),
                    int(arrays["checked"][i]),
                )
                run.stopped = next((r for r in LASTING_REASONS if r == result.stop_reason[i]), None)


def _evaluated(job: Job, result: Result) -> Population:
    """The first seed's members, without those whose values the user gave."""
    given = {x.tobytes() for x in job.warm_start.X[0].astype(job.dtype)}
    members = minimised(
        result.X[0], result.F[0], result.violation[0], job.problem.signs(result.F.shape[2])
    )
    return jax.tree.map(
        itemgetter(np.array([x.tobytes() not in given for x in result.X[0]])), members
    )


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _leaf_name(path: Any) -> str:
    return "state/" + jax.tree_util.keystr(path, simple=True, separator="/")


def _stored_state(arrays: Arrays, position: int, fresh: Any) -> Any:
    def leaf(path: Any, expected: Any) -> Any:
        name = _leaf_name(path)
        if name in LATER_FIELDS and name not in arrays:
            return np.array(expected)
        array = arrays[name][position, ...]
        if array.shape != expected.shape or array.dtype != expected.dtype:
            raise ValueError(f"{name} is {array.dtype}{array.shape}")
        return array

    return jax.tree.map_with_path(leaf, fresh)


def _resumable(runs: list[Run]) -> Arrays:
    arrays = {"checked": np.array([run.checked for run in runs])}
    if held := [run.state for run in runs if run.state is not None]:
        # A Python run in which everything has failed has no state; another's fills its place.
        states = (held[0] if run.state is None else run.state for run in runs)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
        arrays |= {_leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(stacked)}
    for i, run in enumerate(runs):
        arrays |= {f"memory/{i}/{name}": array for name, array in run.rule_state.items()}
    if runs[0].probe is not None:
        arrays |= {f"probe/{name}": array for name, array in runs[0].probe._asdict().items()}
    return arrays
