"""Why it takes that long: profiles, the compiler's switches, and each accelerator form."""

import collections
import contextlib
import functools
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax

from experiments.gpu.calls import Shape
from experiments.gpu.trial import timing
from experiments.gpu.trial.fast import FEW, MANY, STUDY, WIDE
from experiments.gpu.trial.tasks import Scale, Stage, Task, take_turn
from experiments.measuring import Row
from jaxsas._backend import arrays, forms, sas
from jaxsas.core.own_code import own_code
from jaxsas.run.plan.resources import cores

KERNELS_SHOWN = 12
MIDDLING = Shape(8192, 10)


class Variant(NamedTuple):
    """A way of running that differs from the usual one in a single thing."""

    switches: str = ""
    patch: tuple[str, Any] | None = None  # a name in the backend, and what takes its place
    memory_limit: int | None = None


def _plain_abs(*arguments: Any) -> Any:
    points, kept, candidates, size, _, metric = arguments
    return sas.angle_based(points, kept, candidates, size, metric)


def _never(*_: Any) -> bool:
    return False


VARIANTS = {
    "usual": Variant(),
    "graphs": Variant("graphs"),
    "autotune": Variant("autotune"),
    "ABS pick by pick": Variant(patch=("greedy.farthest.in_rounds", _plain_abs)),
    "no pairs skipped": Variant(patch=("forms.WAIT_PAIRS", 2**62)),
    "pairs always skipped": Variant(patch=("forms.WAIT_PAIRS", 1)),
    "cheap updates skipped": Variant(patch=("arrays.current_kernels", lambda: "cpu")),
    "whole rows for top_k": Variant(patch=("keys.LEAST_CHUNK", 2**62)),
    "blocks of 1 GiB": Variant(memory_limit=2**32 - 1),
    "compact by words": Variant(patch=("arrays._compact_by_sorting", arrays._compact_by_words)),
    "cells by sorting": Variant(patch=("cells.on_accelerator", _never)),
    "closest pairs one by one": Variant(patch=("greedy.thinning.on_accelerator", _never)),
    "k-th distances stored": Variant(patch=("pairs.kth_nearest.on_accelerator", _never)),
    "spreading one by one": Variant(patch=("greedy.spreading.on_accelerator", _never)),
    "crowding one by one": Variant(patch=("greedy.crowding.form_for", lambda _: forms.Form.PLAIN)),
}
PROFILED = [(name, shape) for shape in (MANY, STUDY) for name in ("SASPlus", "MOEADSAS")]
PROFILED += [(name, WIDE[32_768]) for name in ("RVEA", "NSGA3")]
# In order of worth. Each case is also timed in the usual way.
COMPARED = [
    *((*case, ("graphs", "autotune")) for case in PROFILED),
    ("SASPlus", MANY, ("no pairs skipped", "cheap updates skipped")),
    ("MOEADSAS", MANY, ("no pairs skipped", "blocks of 1 GiB")),
    ("MOEADSAS", STUDY, ("ABS pick by pick", "whole rows for top_k", "pairs always skipped")),
    ("SASPlus", STUDY, ("cheap updates skipped", "compact by words", "cells by sorting")),
    ("MOEADSAS", MIDDLING, ("ABS pick by pick", "whole rows for top_k", "no pairs skipped")),
    ("SASPlus", FEW, ("graphs",)),
    ("SPEA2", STUDY, ("closest pairs one by one", "k-th distances stored")),
    ("AGEMOEA", STUDY, ("spreading one by one",)),
    ("GDE3", STUDY, ("crowding one by one",)),
]


def stages(scale: Scale) -> list[Stage]:
    tasks = [
        Task(f"profile {name} {shape}", functools.partial(profile, name, scale.of(shape)))
        for name, shape in PROFILED
    ]
    for name, shape, variants in COMPARED:
        tasks += [_compared(name, shape, scale, variant) for variant in ("usual", *variants)]
    return [Stage(list({task.name: task for task in tasks}.values()), max(2, cores() * 3 // 4))]


def _compared(algorithm: str, shape: Shape, scale: Scale, name: str) -> Task:
    variant, own = VARIANTS[name], scale.of(shape)

    def rows() -> Iterator[Row]:
        with _patched(variant):
            yield from timing.time_generations(algorithm, own, memory_limit=variant.memory_limit)

    def compiles() -> None:
        with _patched(variant):
            own.call(algorithm, memory_limit=variant.memory_limit).compile()

    return Task(f"{name}: {algorithm} {shape}", rows, {"JAXSAS_GPU": variant.switches}, compiles)


def _patched(variant: Variant) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    if variant.patch:
        name, replacement = variant.patch
        stack.callback(own_code.record)
        stack.enter_context(mock.patch(f"jaxsas._backend.{name}", replacement))
        own_code.record()  # or the patched code would be traced as a user's is
    return stack


def profile(algorithm: str, shape: Shape) -> Iterator[Row]:
    """The third period of a run: the share of it without a kernel, and the costliest kernels."""
    [batch], period = shape.call(algorithm).compile(), timing.period_for(shape.size)
    [fused] = batch.programs.fused(shape.n_obj, {}).compiled.values()
    text = str(fused.code.as_text())
    named = re.findall(r'%([\w.-]+) = .*op_name="([^"]*)"', text)
    scopes = {re.sub(r"\W", "_", name): re.sub(r"vmap\(|\)", "", scope) for name, scope in named}
    take_turn()
    batch.run_to(2 * period)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            batch.run_to(3 * period)
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = _kernel_events(trace)
    spans = [(event.start_ns, event.start_ns + event.duration_ns) for event in events]
    row = {"device": jax.local_devices()[0].device_kind, "launches": len(events) / period}
    yield row | {"ms": sum(e.duration_ns for e in events) / 1e6 / period, "idle": idle_share(spans)}
    durations = collections.defaultdict(list)
    for event in events:
        durations[event.name].append(event.duration_ns)
    for name, own in sorted(durations.items(), key=lambda item: -sum(item[1]))[:KERNELS_SHOWN]:
        scope = scopes.get(re.sub(r"\W", "_", name), "")
        cost = {"launches": len(own) / period, "ms": sum(own) / 1e6 / period}
        yield row | cost | {"kernel": name[:80], "scope": scope[-120:]}


def _kernel_events(trace: Any) -> list[Any]:
    """Those of a card's streams, or in a rehearsal the operations that XLA ran on the CPU."""
    lines = [line for plane in trace.planes for line in plane.lines]
    if streams := [line for line in lines if line.name.startswith("Stream")]:
        return [event for line in streams for event in line.events]
    events = (event for line in lines for event in line.events if "hlo_op" in dict(event.stats))
    return [event for event in events if not event.name.startswith(("while", "cond", "call"))]


def idle_share(spans: list[tuple[float, float]]) -> float:
    """Of the time from the first start to the last end, the share that no span covers."""
    first = reached = min(spans)[0]
    idle = 0.0
    for start, end in sorted(spans):
        idle, reached = idle + max(start - reached, 0), max(reached, end)
    return idle / (reached - first)
