"""The very program that `minimize` compiles for a batch, so that it can be counted."""

import contextlib
from dataclasses import dataclass
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxsas
from jaxsas.core import settings
from jaxsas.run.batches import grouping
from jaxsas.run.programs.compiler import Executable, Placement, compile_for
from jaxsas.run.programs.step import Inputs, Program

CARD_MEMORY = 64 * 2**30  # the default `memory_limit` on an H100, rounded
BUDGET_GENERATIONS = 1000  # as in the paper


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
        """Call `minimize`, and stop it where it would place its program on the device.

        A `blank` setup has only its shapes, since a large table of neighbours is slow to make.
        """
        kind, built_in = type(algorithm), settings.is_built_in(algorithm)
        setup, budget = kind.setup, BUDGET_GENERATIONS * algorithm.size

        def blank_setup(*arguments: Any, **options: Any) -> Any:
            shapes = jax.eval_shape(lambda: setup(*arguments, **options))
            return jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes)

        with (
            mock.patch.object(grouping, "PlacedProgram", side_effect=InterruptedError) as placed,
            mock.patch.object(kind, "setup", blank_setup) if blank else contextlib.nullcontext(),
            # Patched code would be traced as a user's is.
            mock.patch.object(settings, "is_built_in", return_value=built_in),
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
