"""The runner's chunk for an accelerator: compiled for an H100, or run here with loops counted."""

import contextlib
import functools
import itertools
import traceback
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from jax import lax

import jaxsas
from experiments.chunk import Chunk
from experiments.gpu import h100
from jaxsas._backend import forms
from jaxsas.core.traces import shapes_of
from jaxsas.run.programs.options import gpu_options

# The machine code never runs. Not optimising it spares a third of the time, and moves no count.
QUICK_COMPILATION: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}


@dataclass
class Loops:
    """How often each open-ended loop and each branch was reached, and how often it then ran.

    Each is labelled by the calls that lead to it. The label is also a scope in the compiled
    program, so that counts from a run on the CPU can weigh the kernels of a GPU.
    """

    reached: Counter[str] = field(default_factory=Counter)
    ran: Counter[str] = field(default_factory=Counter)
    labels: dict[str, str] = field(default_factory=dict)  # and the calls that each stands for

    @property
    def tests(self) -> int:
        """A loop tests its predicate once more than it turns, and a conditional once.

        A conditional that `vmap` turned into a selection runs every branch, and tests nothing.
        """
        branches = Counter[str]()
        for label, count in self.ran.items():
            branches[label.partition("/")[0]] += count * ("/" in label)
        tested = [label for label in self.reached if branches[label] <= self.reached[label]]
        return sum(self.reached[label] + self.ran[label] for label in tested)

    def turns(self, label: str, branch: int | None) -> float:
        """The mean runs of a loop's body or of a branch, each time that it is reached.

        One that exists only in a larger population than was run is taken once.
        """
        if label not in self.labels:
            return 1
        ran = self.ran[label if branch is None else f"{label}/{branch}"]
        return ran / max(1, self.reached[label])

    @contextlib.contextmanager
    def watching(self, count: bool) -> Iterator[None]:
        """Label the control flow that is traced meanwhile, and with `count` count it as it runs."""
        while_loop, fori_loop, cond = lax.while_loop, lax.fori_loop, lax.cond
        switch = lax.switch

        def tally(counter: Counter[str], label: str) -> None:
            if count:
                jax.debug.callback(lambda: counter.update([label]))

        def counted(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
            def run(*arguments: Any) -> Any:
                tally(self.ran, label)
                return function(*arguments)

            return run

        @contextlib.contextmanager
        def reaching() -> Iterator[str]:
            label = self._label()
            tally(self.reached, label)
            with jax.named_scope(label):
                yield label

        def watched_while(test: Any, body: Any, start: Any) -> Any:
            with reaching() as label:
                return while_loop(test, counted(label, body), start)

        def watched_fori(low: Any, high: Any, body: Any, start: Any, **options: Any) -> Any:
            if not any(isinstance(bound, jax.core.Tracer) for bound in (low, high)):
                return fori_loop(low, high, body, start, **options)
            with reaching() as label:
                return fori_loop(low, high, counted(label, body), start, **options)

        def watched_switch(index: Any, branches: Any, *operands: Any) -> Any:
            with reaching() as label:
                branches = [counted(f"{label}/{n}", b) for n, b in enumerate(branches)]
                return switch(index, branches, *operands)

        def watched_cond(test: Any, if_true: Any, if_false: Any, *operands: Any) -> Any:
            with reaching() as label:
                branches = counted(f"{label}/1", if_true), counted(f"{label}/0", if_false)
                return cond(test, *branches, *operands)

        with mock.patch.multiple(
            lax,
            while_loop=watched_while,
            fori_loop=watched_fori,
            cond=watched_cond,
            switch=watched_switch,
        ):
            yield

    def _label(self) -> str:
        package = str(Path(jaxsas.__file__).parent)
        calls = [call for call in traceback.extract_stack() if call.filename.startswith(package)]
        # What calls the chunk differs between a run and a compilation for the card.
        calls = list(itertools.dropwhile(lambda call: call.name != "advance", calls))
        site = zlib.crc32(str([(call.name, call.lineno) for call in calls]).encode())
        repeats = sum(label.startswith(f"loop_{site}_") for label in self.labels)
        self.labels[f"loop_{site}_{repeats}"] = " > ".join(call.name for call in calls)
        return f"loop_{site}_{repeats}"


def compile_for_h100(algorithm: Any, problem: jaxsas.Problem, runs: int) -> tuple[Any, str, int]:
    """The compiled chunk, the label of its own loop, and that loop's turns in a generation.

    XLA's GPU compiler needs the `cuda` extra, but no GPU.
    """
    chunk, loops = Chunk.of(algorithm, problem, runs, "accelerator", blank=True), Loops()
    with forms.using("accelerator"):
        state = chunk.blank_state()
        with loops.watching(count=False):
            advance = jax.jit(chunk.fused.function, donate_argnums=1, keep_unused=True)
            lowered = advance.lower(*shapes_of(chunk.through(state, range(1)), h100.sharding()))
    compiled = lowered.compile(gpu_options() | QUICK_COMPILATION)
    return compiled, next(iter(loops.labels)), chunk.job.algorithm.steps


def count_loops(algorithm: Any, problem: jaxsas.Problem, generations: int) -> Loops:
    """Over the first generations of one run."""
    return count_windows(algorithm, problem, [range(generations)])[0]


def count_windows(algorithm: Any, problem: jaxsas.Problem, windows: Sequence[range]) -> list[Loops]:
    """Over each range of generations of one run. The CPU's quicker kernels make those between."""
    chunk, loops = Chunk.of(algorithm, problem, 1, "accelerator"), Loops()
    state, done, counted = chunk.first_state(), 0, []
    with loops.watching(count=True):
        advance = chunk.compiled(state)

    @functools.cache
    def quick() -> tuple[Chunk, Callable[..., Any]]:
        own = Chunk.of(algorithm, problem, 1, "cpu")
        return own, own.compiled(jax.tree.map(lambda array: array[0, 0], state))

    for window in windows:
        if done < window.start:
            (own, skip), alone = quick(), jax.tree.map(lambda array: array[0, 0], state)
            alone, _ = skip(*own.through(alone, range(done, window.start)))
            state = jax.tree.map(lambda array: array[None, None], alone)
        state, _ = jax.block_until_ready(advance(*chunk.through(state, window)))
        jax.effects_barrier()
        counted.append(Loops(loops.reached.copy(), loops.ran.copy(), loops.labels))
        loops.reached.clear()
        loops.ran.clear()
        done = window.stop
    return counted
