"""The very program that `minimize` compiles for a batch, so that it can be counted."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxsas
from jaxsas.core.own_code import own_code
from jaxsas.operators import subproblems
from jaxsas.run.batches import grouping
from jaxsas.run.programs.compiler import Executable, Placement, compile_for
from jaxsas.run.programs.step import Inputs, Program

CARD_MEMORY = 60 * 10**9  # the default `memory_limit` on an H100, rounded
BUDGET_GENERATIONS = 1000  # as in the paper


@contextlib.contextmanager
def blank_setups() -> Iterator[None]:
    """Meanwhile a large table of neighbours, which is slow to make, has only its shape."""
    tabulate = subproblems._traced_subproblems

    def blank(*arguments: Any) -> Any:
        shapes = tabulate.eval_shape(*arguments)
        return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)

    with mock.patch.object(subproblems, "_traced_subproblems", blank):
        own_code.record()  # or the patched code would be traced as a user's is
        yield
    own_code.record()


@dataclass(frozen=True)
class Chunk:
    """What `minimize` compiles for a batch, and passes to it."""

    program: Program
    inputs: Inputs
    placement: Placement
    seeds: Any

    @classmethod
    def of(
        cls,
        algorithm: Any,
        problem: jaxsas.Problem,
        runs: int,
        kernels: str,
        *,
        blank: bool = False,
    ) -> "Chunk":
        """Call `minimize`, and stop it where it would place its program on the device."""
        budget = BUDGET_GENERATIONS * algorithm.size
        with (
            mock.patch.object(grouping, "PlacedProgram", side_effect=InterruptedError) as placed,
            blank_setups() if blank else contextlib.nullcontext(),
            contextlib.suppress(InterruptedError),
        ):
            options: Any = {"kernels": kernels, "memory_limit": CARD_MEMORY, "progress": False}
            jaxsas.minimize(problem, algorithm, seeds=runs, evaluations=budget, **options)
        program, inputs, placement = placed.call_args.args
        seeds = np.arange(runs, dtype=np.uint32).reshape((1, runs) if program.layout else ())
        return cls(program, inputs, placement, seeds)

    def start(self, problem: jaxsas.Problem) -> tuple[Any, ...]:
        """The arguments of `Program.start`, with no rows from the user."""
        widths = (problem.n_var,), (problem.n_obj or 0,), ()
        none: list[Any] = [np.zeros((*self.seeds.shape, 0, *own), np.float32) for own in widths]
        return self.inputs, self.seeds, none[0], jaxsas.Population(*none)

    def first_state(self, problem: jaxsas.Problem) -> Any:
        arguments = self.start(problem)
        return compile_for(self.program.start, arguments, self.placement)(*arguments)[0]

    def through(self, state: Any, generations: range) -> tuple[Any, ...]:
        """The arguments of `Program.advance` for these generations, counted from 0."""
        done, last = (
            np.int32(at * self.program.steps) for at in (generations.start, generations.stop)
        )
        return self.inputs, state, self.seeds, done + 1, last

    def compiled(self, state: Any) -> Executable:
        return compile_for(self.program.advance, self.through(state, range(1)), self.placement)
