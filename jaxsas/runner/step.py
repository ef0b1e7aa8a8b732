"""Ask, evaluate, tell: the pure functions that get compiled, for one run or for a batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels.ordering import count_true
from jaxsas._kernels.population import Population
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.space import Space
from jaxsas.algorithms.base import Algorithm, Setup
from jaxsas.operators.settings import with_values
from jaxsas.problems.functions import Functions, Values
from jaxsas.refinement import Refinement
from jaxsas.runner.plan import Report


class AlgorithmInputs(NamedTuple):
    """What a job's algorithm needs."""

    rates: dict[str, Any]  # its traced fields
    setup: Setup


class ProblemInputs(NamedTuple):
    """What evaluating a job's problem needs."""

    space: Space
    signs: Any
    tolerance: Any
    data: Any


class Inputs(NamedTuple):
    """The arrays that stay the same throughout a run. They are placed on the device once."""

    search: AlgorithmInputs
    instances: tuple[ProblemInputs, ...]  # one per function of the program
    branch: Any = None  # for a single run, which of them is its own


class Layout(NamedTuple):
    """How a batch lies along the axes [job, seed] of its state."""

    rows: tuple[int, ...]  # how many jobs have each function of the program
    axes: Inputs  # 0 for each input that differs between jobs, and None for those they share


@dataclass(frozen=True, eq=False)
class Program:
    """What is static about some runs. Without a layout, it is for one run at a time."""

    algorithm: Algorithm  # with its traced fields set to None
    functions: tuple[Functions, ...] = ()
    refinement: Refinement | None = None
    layout: Layout | None = None

    def advance(
        self, inputs: Inputs, state: Any, seeds: Array, first: Array, last: Array
    ) -> tuple[Any, Array]:
        """Make the steps from `first` to `last`. Returns the state, and how many points failed."""

        def step(done: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, failures = carry
            X, notes = self.ask(inputs, state, seeds, done + 1)
            children, failed, notes = self._children(inputs, state, done + 1, X, notes)
            return self.tell(inputs, state, seeds, done + 1, children, notes), failures + failed

        return lax.fori_loop(first - 1, last, step, (state, jnp.zeros(seeds.shape, jnp.int32)))

    def ask(self, inputs: Inputs, state: Any, seeds: Array, step: Array) -> tuple[Array, Any]:
        """The points, and the notes: what `ask` passes on to `tell`."""

        def one(algorithm: Algorithm, setup: Setup, state: Any, seed: Array) -> tuple[Array, Any]:
            X, notes = algorithm.propose(setup, state, step_key(seed, step))
            return _inside(setup.space, X, algorithm), notes

        return self._each_run(one, inputs, state, seeds)

    @jax.named_scope("evaluation")
    def evaluate(self, inputs: Inputs, X: Array) -> Population:
        return self._each_problem(lambda evaluate, space, X: evaluate(X), inputs, X)

    def tell(
        self, inputs: Inputs, state: Any, seeds: Array, step: Array, children: Any, notes: Any
    ) -> Any:
        def one(algorithm: Algorithm, setup: Setup, *own: Any) -> Any:
            state, seed, children, notes = own
            return algorithm.tell(setup, state, children, step_key(seed, step), *notes)

        return self._each_run(one, inputs, state, seeds, children, notes)

    def init(self, inputs: Inputs, population: Population) -> Any:
        return self._each_run(lambda a, setup, own: a.init(setup, own), inputs, population)

    def report(self, inputs: Inputs, state: Any) -> Report:
        def one(algorithm: Algorithm, setup: Setup, state: Any) -> Report:
            return Report(algorithm.population(setup, state), algorithm.diagnostics(state))

        return self._each_run(one, inputs, state)

    def assess(self, inputs: Inputs, X: Array, values: Values) -> Population:
        """`evaluate` for one run whose values the host has computed."""
        return _assess(inputs.instances[0], X, values)

    def assess_and_tell(
        self,
        inputs: Inputs,
        state: Any,
        seed: Array,
        step: Array,
        X: Array,
        values: Values,
        notes: Any,
    ) -> tuple[Any, Array]:
        children = self.assess(inputs, X, values)
        return self.tell(inputs, state, seed, step, children, notes), count_true(children.failed)

    def _children(self, inputs: Inputs, state: Any, step: Array, X: Array, notes: Any) -> Any:
        """The asked points evaluated, or the refined members when a refinement is due."""

        def bred() -> tuple[Population, Array, Any]:
            children = self.evaluate(inputs, X)
            return children, count_true(children.failed), notes

        def refined() -> tuple[Any, ...]:
            unasked = (
                self._each_run(lambda a, _, own: tuple(map(a.unasked, own)), inputs, notes)
                if notes
                else ()
            )
            assert self.refinement is not None
            return *self._each_problem(self.refinement.descend, inputs, state.population), unasked

        if self.refinement is None:
            return bred()
        # All runs of a batch are at the same step, so only one branch executes.
        return lax.cond(step % self.refinement.every == 0, refined, bred)

    def _each_run(self, function: Callable[..., Any], inputs: Inputs, *per_run: Any) -> Any:
        """`function(algorithm, setup, *per_run)`, once over all the runs."""

        def one(search: AlgorithmInputs, *own: Any) -> Any:
            return function(with_values(self.algorithm, search.rates), search.setup, *own)

        if self.layout is None:
            return one(inputs.search, *per_run)
        return _over_jobs_and_seeds(one, self.layout.axes.search, inputs.search, per_run)

    def _each_problem(self, function: Callable[..., Any], inputs: Inputs, per_run: Any) -> Any:
        """`function(evaluate, space, per_run)`, where each problem sees its own runs only."""

        def branch(at: int, per_run: Any) -> Any:
            def one(instance: ProblemInputs, own: Any) -> Any:
                return function(evaluator(self.functions[at], instance), instance.space, own)

            if self.layout is None:
                return one(inputs.instances[at], per_run)
            start = sum(self.layout.rows[:at])
            rows = slice(start, start + self.layout.rows[at])
            own = jax.tree.map(lambda array: array[rows], per_run)
            axes = self.layout.axes.instances[at]
            return _over_jobs_and_seeds(one, axes, inputs.instances[at], (own,))

        branches = [lambda own, at=at: branch(at, own) for at in range(len(self.functions))]
        per_run = lax.optimization_barrier(per_run)
        if self.layout is None:
            return lax.switch(inputs.branch, branches, per_run)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *(b(per_run) for b in branches))


def step_key(seed: Array, step: Array) -> Array:
    """A run's randomness depends on its seed and step alone, never on batches or chunks."""
    return jnp.stack([seed.astype(jnp.uint32), step.astype(jnp.uint32)])


def sample(size: int, space: Space, seed: Array, step: Array) -> Array:
    """A random population. It depends on the seed and the box, not on the algorithm."""
    return space.sample(Draws.from_key(step_key(seed, step)), size)


def evaluator(functions: Functions, instance: ProblemInputs) -> Callable[[Array], Population]:
    return lambda X: _assess(instance, X, functions.traced(X, instance.data))


def _assess(instance: ProblemInputs, X: Array, values: Values) -> Population:
    """Points with objectives to minimise, and their summed violation."""
    F, G, H = lax.optimization_barrier(values)
    excess = jnp.concatenate([G, jnp.abs(H) - instance.tolerance], axis=1)
    return Population.from_values(X, F * instance.signs[None], excess)


def _inside(space: Space, X: Array, algorithm: Algorithm) -> Array:
    expected = (algorithm.batch_size, space.lower.shape[1])
    if jnp.shape(X) != expected:
        raise ValueError(f"ask of {algorithm.name} must give shape {expected}, got {jnp.shape(X)}")
    return space.snap(jnp.where(jnp.isnan(X), space.lower, X).astype(space.lower.dtype))


def _over_jobs_and_seeds(
    function: Callable[..., Any], axes: Any, per_job: Any, per_run: tuple[Any, ...]
) -> Any:
    mapped = (0,) * len(per_run)
    return jax.vmap(jax.vmap(function, (None, *mapped)), (axes, *mapped))(per_job, *per_run)
