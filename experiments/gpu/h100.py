"""Compiling for an H100 where there is none. It needs the `cuda` extra, and runs nothing."""

import contextlib
import functools
import os
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from experiments.chunk import CARD_MEMORY, blank_setups
from experiments.measuring import Row
from jaxsas.run.plan import hardware
from jaxsas.run.programs import compiler
from jaxsas.run.programs.options import gpu_options

CARD = Path(__file__).parents[1] / "data" / "h100.txtpb"
ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
LONGEST_SECONDS = 120  # for one task of the trial, on two cores


def has_gpu_compiler() -> bool:
    return any("cuda" in plugin.name for plugin in metadata.entry_points(group="jax_plugins"))


@functools.cache
def sharding() -> Any:
    from jax.experimental import topologies

    card = topologies.get_topology_desc(
        "h100", "cuda", target_config=CARD.read_text(), topology="1x1x1"
    )
    return jax.NamedSharding(jax.sharding.Mesh(np.array(card.devices), "runs"), jax.P())


@contextlib.contextmanager
def _as_the_device(dumps: str) -> Iterator[None]:
    """Meanwhile, programs are compiled for the card, though their inputs lie on the CPU."""
    shapes_of, limit = compiler.shapes_of, hardware.check_memory_limit
    options = {"xla_dump_to": dumps}
    with (
        mock.patch.object(compiler, "shapes_of", lambda tree, *_: shapes_of(tree, sharding())),
        mock.patch.object(compiler, "cpu_options", lambda *_: gpu_options() | options),
        mock.patch.object(hardware, "check_memory_limit", lambda n, d: limit(n or CARD_MEMORY, d)),
        blank_setups(),
    ):
        yield


def time_compilation(compiles: Callable[[], object] | None) -> Row:
    """The seconds for all of a task's programs, fully optimised, and the thunks of the longest."""
    assert compiles is not None
    with tempfile.TemporaryDirectory() as dumps, _as_the_device(dumps):
        started, worked = time.perf_counter(), sum(os.times()[:4])
        compiles()
        seconds, worked = time.perf_counter() - started, sum(os.times()[:4]) - worked
        first = max(Path(dumps).glob("*.thunk_sequence.txt"), key=lambda path: path.stat().st_size)
        last = first.with_stem(f"{first.stem}_after_thunk_passes")  # only if any graph was formed
        thunks = count_thunks((last if last.exists() else first).read_text())
    # An idle machine takes no longer than the CPU time, which other work on it does not inflate.
    verdict = "ok" if min(seconds, worked) <= LONGEST_SECONDS else "wrong"
    return {"JAX": jax.__version__, "s": seconds, "CPU s": worked, **thunks, "verdict": verdict}


def count_thunks(listing: str) -> Row:
    """From XLA's list of what the host does: its CUDA graphs, and what stays outside them.

    At each test of a loop or branch that stays outside, the card waits for the host.
    """
    kinds, graph_depth = Counter[str](), None
    for indent, kind in re.findall(r"^( *)\d+: k(\w+)", listing, re.MULTILINE):
        if graph_depth is None or len(indent) <= graph_depth:
            kinds[kind] += 1
            graph_depth = len(indent) if kind == "CommandBuffer" else None
    graphs, waiting = kinds["CommandBuffer"], kinds["While"] + kinds["Conditional"]
    others = kinds.total() - graphs - waiting
    return {"graphs": graphs, "loops on the host": waiting, "other launches": others}
