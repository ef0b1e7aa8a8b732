"""One run as pure functions: the code that gets compiled."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas.algorithms.base import Algorithm, Setup
from jaxsas.parts.ordering import count_true
from jaxsas.parts.population import Population
from jaxsas.parts.randomness import Draws
from jaxsas.problems.functions import Functions, Values
from jaxsas.refinement import Refinement

RECORDS_PER_CHUNK = 16


class Task(NamedTuple):
    """Everything traced: runs whose tasks have one structure share compiled code."""

    algorithm: Algorithm
    setup: Setup
    signs: Any
    tolerance: Any
    data: Any


def step_key(seed: Array, step: Array) -> Array:
    """A run's randomness depends on its seed and step alone, never on batches or chunks."""
    return jnp.stack([seed.astype(jnp.uint32), step.astype(jnp.uint32)])


def minimised(values: Values, signs: Any, tolerance: Any) -> tuple[Array, Array]:
    """Objectives to minimise, and constraints that are feasible at <= 0."""
    return values.F * signs[None], jnp.concatenate(
        [values.G, jnp.abs(values.H) - tolerance], axis=1
    )


def _failures(population: Population) -> Array:
    return count_true(population.violation == jnp.inf)


@dataclass(frozen=True)
class Program:
    """What is static about a group of runs. Equal programs share their compiled code.

    Methods take `branch` first: which problem to evaluate. It is the same for a whole batch,
    so a batch never pays for the other problems of its group.
    """

    problems: tuple[Functions, ...]
    recording: bool = False
    refinement: Refinement | None = None

    @jax.named_scope("evaluation")
    def evaluate(self, branch: Array, task: Task, X: Array) -> Population:
        def by(functions: Functions) -> Any:
            return lambda X: self.assess(branch, task, X, functions.traced(X, task.data))

        return lax.switch(branch, [by(f) for f in self.problems], lax.optimization_barrier(X))

    def assess(self, branch: Array, task: Task, X: Array, values: Values) -> Population:
        values = lax.optimization_barrier(values)
        return Population.from_values(X, *minimised(values, task.signs, task.tolerance))

    def init(self, branch: Array, task: Task, population: Population) -> Any:
        return task.algorithm.init(task.setup, population)

    def report(self, branch: Array, task: Task, state: Any) -> tuple[Population, dict[str, Array]]:
        return task.algorithm.population(task.setup, state), task.algorithm.diagnostics(state)

    def ask(self, branch: Array, task: Task, state: Any, seed: Array, step: Array) -> Array:
        return task.algorithm.ask(task.setup, state, step_key(seed, step))

    def tell(
        self,
        branch: Array,
        task: Task,
        state: Any,
        seed: Array,
        step: Array,
        X: Array,
        values: Values,
    ) -> tuple[Any, Array]:
        children = self.assess(branch, task, X, values)
        return task.algorithm.tell(task.setup, state, children, step_key(seed, step)), _failures(
            children
        )

    def advance(
        self,
        branch: Array,
        task: Task,
        state: Any,
        seed: Array,
        done: Array,
        until: Array,
        every: Array,
    ) -> tuple[Any, Array, Any]:
        """Run from generation `done` to `until`. Returns the state, failures and records.

        When recording, each multiple of `every` fills the next of RECORDS_PER_CHUNK places.
        """

        def evolve(start: Array, end: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            return lax.fori_loop(
                start, end, lambda g, c: self._generation(branch, task, seed, g, c), carry
            )

        carry = (state, jnp.int32(0))
        if not self.recording:
            return *evolve(done, until, carry), None

        def record(state: Any) -> Any:
            population, diagnostics = self.report(branch, task, state)
            return population.F, population.violation, diagnostics

        def stretch(place: Array, progress: tuple[Any, Any]) -> tuple[Any, Any]:
            carry, records = progress
            start = (done // every + place) * every
            carry = evolve(jnp.maximum(start, done), jnp.minimum(start + every, until), carry)
            return carry, jax.tree.map(
                lambda all_, one: all_.at[place].set(one), records, record(carry[0])
            )

        blank = jax.tree.map(
            lambda one: jnp.zeros((RECORDS_PER_CHUNK, *one.shape), one.dtype),
            jax.eval_shape(record, state),
        )
        stretches = (until + every - 1) // every - done // every
        carry, records = lax.fori_loop(jnp.int32(0), stretches, stretch, (carry, blank))
        return *carry, records

    def _generation(
        self, branch: Array, task: Task, seed: Array, done: Array, carry: tuple[Any, Array]
    ) -> tuple[Any, Array]:
        algorithm, setup = task.algorithm, task.setup

        def step(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, failures = carry
            key = step_key(seed, done * algorithm.steps + number + 1)

            def breed() -> tuple[Population, Array]:
                children = self.evaluate(branch, task, algorithm.ask(setup, state, key))
                return children, _failures(children)

            if self.refinement is None:
                children, failed = breed()
            else:
                due = (done + 1) % self.refinement.every == 0
                children, failed = lax.cond(
                    due, lambda: self.refine(branch, task, state.population), breed
                )
            return algorithm.tell_step(setup, state, children, key), failures + failed

        state, failures = lax.fori_loop(jnp.int32(0), jnp.int32(algorithm.steps), step, carry)
        last_key = step_key(seed, (done + 1) * algorithm.steps)
        return algorithm.close_generation(setup, state, last_key), failures

    def refine(self, branch: Array, task: Task, population: Population) -> tuple[Population, Array]:
        assert self.refinement is not None
        return self.refinement.descend(
            lambda X: self.evaluate(branch, task, X), task.setup.space, population
        )


@dataclass(frozen=True)
class Sampler:
    """The first population. It depends on the seed and the box, not on the algorithm."""

    size: int

    def sample(self, branch: Array, space: Any, seed: Array, given: Array) -> Array:
        X = space.sample(Draws.from_key(step_key(seed, jnp.zeros_like(seed))), self.size)
        return jnp.concatenate([space.snap(given), X[len(given) :]])
