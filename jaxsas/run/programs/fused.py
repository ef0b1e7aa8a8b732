"""The fast form of the loop: ask, evaluate and tell as one program, for many steps at a call.

It saves the host's three calls a step, but holds the objective, and so compiles anew after an edit.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import PyTree
from jaxsas.run.programs.objective import Evaluated, Objective, Problems
from jaxsas.run.programs.step import Search, Steps

Inputs = tuple[Search, Problems]


@dataclass(frozen=True, eq=False)
class Fused:
    steps: Steps
    objective: Objective

    def advance(
        self, inputs: Inputs, state: PyTree, seeds: Array, first: Array, last: Array
    ) -> tuple[PyTree, Array]:
        """Make the steps from `first` to `last`. Returns the state, and the summed failures."""

        def step(done: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            state, made = self._step(inputs, carry[0], seeds, done + 1)
            return state, carry[1] + made.failures

        none = jnp.zeros((*seeds.shape, 2), jnp.int32)
        return lax.fori_loop(first - 1, last, step, (state, none))

    def generation(
        self, inputs: Inputs, state: PyTree, seeds: Array, first: Array
    ) -> tuple[PyTree, Evaluated]:
        """For runs that keep a table: one generation, and the evaluations of all its steps."""
        steps = first + jnp.arange(self.steps.per_generation, dtype=first.dtype)
        state, made = lax.scan(lambda s, at: self._step(inputs, s, seeds, at), state, steps)

        def joined(column: Array) -> Array:
            return lax.collapse(jnp.moveaxis(column, 0, seeds.ndim), seeds.ndim, seeds.ndim + 2)

        points, kept = jax.tree.map(joined, (made.points, made.kept))
        return state, Evaluated(points, {}, kept, made.failures.sum(axis=0))

    def _step(
        self, inputs: Inputs, state: PyTree, seeds: Array, step: Array
    ) -> tuple[PyTree, Evaluated]:
        (search, problems), steps = inputs, self.steps
        X, void, note = steps.ask(search, state, seeds, step)
        numbers = steps.first_evaluation(step), steps.generation_of(step)
        made = self.objective.evaluate(problems, X, void, seeds, *numbers)
        return steps.tell(search, state, seeds, step, made.points, made.told, note), made
