"""One generation on the accelerator path: compiled for an H100, or run here with loops counted."""

import contextlib
import functools
import traceback
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxsas

CARD = Path(__file__).parents[1] / "data" / "h100.txtpb"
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
        """A loop tests its predicate once more than it turns, and a conditional once."""
        return self.reached.total() + sum(self.ran[label] for label in self.reached)

    def turns(self, label: str, branch: int | None) -> float:
        """The mean runs of a loop's body or of a branch, each time that it is reached.

        A larger population repeats some loops, for longer lists. Those go by the last one seen.
        """
        if label not in self.labels:
            site = label.rstrip("0123456789")
            if not (seen := [other for other in self.labels if other.startswith(site)]):
                return 1
            label = seen[-1]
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
        site = zlib.crc32(str([(call.name, call.lineno) for call in calls]).encode())
        repeats = sum(label.startswith(f"loop_{site}_") for label in self.labels)
        self.labels[f"loop_{site}_{repeats}"] = " > ".join(call.name for call in calls)
        return f"loop_{site}_{repeats}"


def _evaluate(problem: Any, X: Array) -> jaxsas.Population:
    return jaxsas.Population.from_values(X, jax.vmap(problem.fn)(X))


def _generation(algorithm: Any, problem: jaxsas.Problem, setup: Any, state: Any, key: Array) -> Any:
    def step(state: Any, key: Array) -> tuple[Any, None]:
        asked = algorithm.ask(setup, state, key)
        X, *note = asked if isinstance(asked, tuple) else (asked,)
        return algorithm.tell(setup, state, _evaluate(problem, X), key, *note), None

    if algorithm.steps == 1:
        return step(state, key)[0]
    return lax.scan(step, state, jax.random.split(key, algorithm.steps))[0]


def has_gpu_compiler() -> bool:
    return any("cuda" in plugin.name for plugin in metadata.entry_points(group="jax_plugins"))


def compile_for_h100(algorithm: jaxsas.Algorithm, problem: jaxsas.Problem, runs: int) -> Any:
    """XLA's GPU compiler needs the `cuda` extra, but no GPU."""
    from jax.experimental import topologies

    card = topologies.get_topology_desc(
        "h100", "cuda", target_config=CARD.read_text(), topology="1x1x1"
    )
    place = jax.NamedSharding(jax.sharding.Mesh(np.array(card.devices), "runs"), jax.P())
    setup = jax.eval_shape(lambda: algorithm.setup(problem, kernels="accelerator"))
    X = jax.ShapeDtypeStruct((runs, algorithm.size, problem.n_var), jnp.float32)
    start = jax.vmap(lambda setup, X: algorithm.init(setup, _evaluate(problem, X)), (None, 0))
    arguments = setup, jax.eval_shape(start, setup, X), jax.random.split(jax.random.key(0), runs)
    shapes = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=place), arguments
    )
    generation = jax.vmap(functools.partial(_generation, algorithm, problem), (None, 0, 0))
    with Loops().watching(count=False):
        lowered = jax.jit(generation).lower(*shapes)
    return lowered.compile(QUICK_COMPILATION)


def count_loops(
    algorithm: jaxsas.Algorithm, problem: jaxsas.Problem, generations: int, skipped: int = 0
) -> Loops:
    """Over the first generations of one run, less the `skipped` very first."""
    setup = algorithm.setup(problem, kernels="accelerator")
    X = np.random.default_rng(0).uniform(
        problem.lower, problem.upper, (algorithm.size, problem.n_var)
    )
    state = jax.jit(lambda setup, X: algorithm.init(setup, _evaluate(problem, X)))(
        setup, X.astype(np.float32)
    )
    keys, loops = jax.random.split(jax.random.key(0), generations), Loops()
    with loops.watching(count=True):
        lowered = jax.jit(functools.partial(_generation, algorithm, problem)).lower(
            setup, state, keys[0]
        )
    generation = lowered.compile()
    for number, key in enumerate(keys):
        state = jax.block_until_ready(generation(setup, state, key))
        jax.effects_barrier()
        if number < skipped:
            loops.reached.clear()
            loops.ran.clear()
    return loops
