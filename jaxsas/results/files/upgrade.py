"""Reading a file of any release as format 2. Nothing else in the package knows an older format.

An algorithm's state is left as it is. Where that no longer fits, the run goes on from its members.

A checkpoint takes in its side files when it is first resumed, and they are then deleted. Without
`keep_evaluations`, format 1 stored digests in place of continuous points. Those are not evaluated
again, but `evaluated(i)` cannot list them.
"""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxsas.core import rows
from jaxsas.core.population import Population
from jaxsas.problems.outputs import values_of, values_of_each
from jaxsas.results.files import container
from jaxsas.results.files.container import Arrays, Contents, Header

# Format 1 left these out of a job's description unless they were set.
UNSET = (
    "variables", "linear", "being stochastic", "common_noise", "spread", "having a repair",
    "keep_evaluations", "generational",
)  # fmt: skip
# These were digests in a form that cannot be computed again, and are now taken to agree.
RETIRED = ("initial", "earlier rows", "algorithm code")


def read(path: Path, *, header_only: bool = False) -> Contents:
    """The contents in format 2. The header's "format" still says what is on the disk."""
    contents = container.read(path, header_only=header_only)
    if contents.header["format"] == 1:
        with container.intact(path):
            _upgrade_header(contents)
            if contents.header["kind"] == "checkpoint" and not header_only:
                _upgrade_arrays(contents)
                contents.lines.extend([*_journal(path, contents), *_trials(path, contents)])
    return contents


def side_files(path: Path) -> tuple[Path, Path]:
    """The journal and the trials of a checkpoint of format 1. `read` gives what they hold."""
    return path.with_name(f"{path.name}.journal"), path.with_name(f"{path.name}.trials")


def _upgrade_header(contents: Contents) -> None:
    header, arrays, _ = contents
    for entry in header["results"]:
        entry["stop_reason"] = entry.pop("exact_stop_reason", entry["stop_reason"])
        roles = entry.pop("functions", {})
        entry["constraint_functions"] = [role for role in rows.CONSTRAINTS if role in roles]
    if "jobs" in header:
        header.setdefault("begun", list(range(len(header["results"]))))
    for job in header.get("jobs", ()):
        description = {"refinement": None} | dict.fromkeys(UNSET, False) | job["description"]
        job["description"] = {n: value for n, value in description.items() if n not in RETIRED}
        job.setdefault("left out", ["pop_size"])
        job.setdefault("seed count", len(arrays.get("0/seeds", ())))
        job["functions"] = {}  # so they are probed
        job.pop("algorithm", None)


def _upgrade_arrays(contents: Contents) -> None:
    header, arrays, _ = contents
    for number, at in enumerate(header["begun"]):
        old = rows.under(f"{number}/", arrays)
        counts = [old[name] for name in ("generations", "evaluations", "failed_evaluations")]
        new = {"progress": np.column_stack([*counts, old["checked"]])}
        new |= rows.prefixed("states/0/", rows.under("state/", old))
        new["states/0/@runs"] = np.arange(len(old["seeds"]))
        for seed, generation in enumerate(old["generations"]):
            if log := rows.under(f"log/{seed}/", old):  # a side file has the rest once more
                new |= rows.prefixed(
                    f"log/{seed}/", rows.picked(log, log["generation"] <= generation)
                )
        if probe := rows.under("probe/", old):
            new |= rows.prefixed("first/", _first_rows(probe, old, header["jobs"][at]))
        for name in old:
            if name.startswith(("state/", "probe/", "checked")):
                del arrays[f"{number}/{name}"]
        arrays |= rows.prefixed(f"{number}/", new)


def _first_rows(probe: Arrays, result: Arrays, job: Header) -> Arrays:
    population = Population(*map(probe.pop, Population._fields))  # type: ignore[arg-type]
    signs = np.where(result["maximize"], -1, 1)[: population.F.shape[1]]
    if job["description"]["being stochastic"]:
        count = len(population.X)
        probe["key"] = probe.pop("keys", _keys_of_586e12c(result["seeds"][0], count))
    return rows.from_population(population, signs) | probe


def _keys_of_586e12c(seed: int, count: int) -> NDArray:
    """That release stored no keys. They were a Feistel network on (seed, call's number)."""
    left, right = np.full(count, seed, np.uint32), np.arange(count, dtype=np.uint32)
    for constant in (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344):
        mixed = right + np.uint32(constant)
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            mixed = (mixed ^ (mixed >> 16)) * np.uint32(factor)
        left, right = right, left ^ mixed ^ (mixed >> 16)
    return np.stack([left, right], axis=-1)


def _journal(path: Path, contents: Contents) -> Iterator[Arrays]:
    """Its lines were [job, seed, generation, point, key, outputs]. Damaged ones are left out."""
    journal, _ = side_files(path)
    for line in journal.read_bytes().splitlines() if journal.exists() else ():
        with contextlib.suppress(ValueError, TypeError, AttributeError, LookupError):
            job, seed, generation, x, key, output = json.loads(line)
            description = contents.header["jobs"][job]["description"]
            output = {name: np.array(value) for name, value in output.items()}
            X = np.array(x, description["dtype"], ndmin=2)
            values = values_of(output, len(X)) if np.ndim(x) == 2 else values_of_each([output])
            done = rows.assessed(X, values, description["tolerance"])
            done |= {} if key is None else {"key": np.array(key, np.uint32, ndmin=2)}
            if generation > _progress(contents, job, seed)[0]:
                yield rows.prefixed(f"{job}/{seed}/done/", done)


def _trials(path: Path, contents: Contents) -> Iterator[Arrays]:
    """What an `AskTell` knew beyond its last whole generation."""
    _, trials = side_files(path)
    if not trials.exists():
        return
    header, arrays, _ = container.read(trials)
    held = max(_progress(contents, 0, 0)[1] - header["first"], 0)  # by the checkpoint too
    change = rows.prefixed("done/", rows.picked(rows.under("told/", arrays), slice(held, None)))
    change |= {"pending/X": arrays["pending"], "pending/in_batch": arrays["in_batch"]}
    taken = np.full(len(arrays["retired"]), len(contents.arrays.get("0/log/0/id", ())))
    change |= {"settled/id": arrays["retired"], "settled/taken": taken}
    yield rows.prefixed("0/0/", change | ({"paced": np.array(True)} if header["paced"] else {}))


def _progress(contents: Contents, job: int, seed: int) -> tuple[int, int]:
    """The generation and the evaluations of a stored run."""
    begun = contents.header["begun"]
    progress = contents.arrays[f"{begun.index(job)}/progress"] if job in begun else ()
    return (progress[seed][0], progress[seed][1]) if seed < len(progress) else (-1, 0)
