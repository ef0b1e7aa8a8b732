"""Ask, evaluate, tell: the pure functions that get compiled, for one run or for a batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, materialize
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.setup import Setup
from jaxsas.core import noise
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.core.rows import Values
from jaxsas.core.settings import with_values
from jaxsas.core.space import Space
from jaxsas.problems.functions import Functions
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.programs.compiler import SHARES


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
    logged: bool = False  # whether evaluations bring their constraint values and extras along
    shares: int = 1  # how many devices make the same run, each evaluating a share of its points

    def advance(
        self, inputs: Inputs, state: Any, seeds: Array, first: Array, last: Array
    ) -> tuple[Any, Array]:
        """Make the steps from `first` to `last`. Returns the state, and how many points failed."""

        def step(done: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, (failed, _) = self.step(inputs, carry[0], seeds, done + 1)
            return state, carry[1] + failed

        return lax.fori_loop(first - 1, last, step, (state, jnp.zeros(seeds.shape, jnp.int32)))

    def generation(self, inputs: Inputs, state: Any, seeds: Array, first: Array) -> Any:
        """For logged runs: one generation, and its evaluations as [*runs, step, point, ...]."""
        steps = first + jnp.arange(self.algorithm.steps, dtype=first.dtype)
        state, (failed, made) = lax.scan(
            lambda s, at: self.step(inputs, s, seeds, at), state, steps
        )
        return state, failed.sum(0), jax.tree.map(lambda a: jnp.moveaxis(a, 0, seeds.ndim), made)

    def step(self, inputs: Inputs, state: Any, seeds: Array, step: Array) -> tuple[Any, Any]:
        """Returns the state, and beside it the count of failures and what `evaluate` gave."""
        X, notes = self.ask(inputs, state, seeds, step)

        def bred() -> tuple[Any, ...]:
            keys = self.keys(seeds, first_evaluation(self.algorithm, step), X.shape[-2])
            children, details = self.evaluate(inputs, X, keys)
            return children, count_true(children.failed), notes, details

        def refined() -> tuple[Any, ...]:
            def descend(evaluate: Any, space: Space, members: Population) -> Any:
                assert self.refinement is not None
                return self.refinement.descend(lambda X: evaluate(X)[0], space, members)

            unasked = notes and self._each_run(
                lambda a, _, own: tuple(map(a.unasked, own)), inputs, notes
            )
            return *self._each_problem(descend, inputs, state.population), unasked, {}

        # All runs of a batch are at the same step, so only one branch executes.
        children, failed, noted, details = (
            lax.cond(step % self.refinement.every == 0, refined, bred)
            if self.refinement
            else bred()
        )
        state = self.tell(inputs, state, seeds, step, children, noted)
        return state, (failed, (children, details))

    def ask(self, inputs: Inputs, state: Any, seeds: Array, step: Array) -> tuple[Array, Any]:
        """The points, and the notes: what `ask` passes on to `tell`."""

        def one(algorithm: Algorithm, setup: Setup, state: Any, seed: Array) -> tuple[Array, Any]:
            X, notes = algorithm.propose(setup, state, step_key(seed, step))
            return _inside(setup.space, X, algorithm), notes

        return self._each_run(one, inputs, state, seeds)

    @jax.named_scope("evaluation")
    def evaluate(self, inputs: Inputs, X: Array, keys: Any) -> tuple[Population, dict[str, Any]]:
        """The points, mended and evaluated, and their details if these are logged."""

        def one(evaluate: Any, space: Space, own: tuple[Array, Any]) -> Any:
            population, values = evaluate(*own)
            return population, values.details if self.logged else {}

        if self.shares == 1:
            return self._each_problem(one, inputs, (X, keys))
        count, size = X.shape[2], -(-X.shape[2] // self.shares)
        own = jnp.minimum(lax.axis_index(SHARES) * size + jnp.arange(size), count - 1)
        made = self._each_problem(one, inputs, jax.tree.map(lambda a: a[:, :, own], (X, keys)))
        return jax.tree.map(
            lambda a: lax.all_gather(a, SHARES, axis=2, tiled=True)[:, :, :count], made
        )

    def keys(self, seeds: Any, first: Any, count: int) -> Any:
        noisy = any(functions.stochastic for functions in self.functions)
        return noise.keys(seeds, first, count) if noisy else None

    def tell(
        self, inputs: Inputs, state: Any, seeds: Array, step: Array, children: Any, notes: Any
    ) -> Any:
        def one(algorithm: Algorithm, setup: Setup, *own: Any) -> Any:
            state, seed, children, notes = own
            return algorithm.tell(setup, state, children, step_key(seed, step), *notes)

        return self._each_run(one, inputs, state, seeds, children, notes)

    def init(self, inputs: Inputs, population: Population) -> Any:
        return self._each_run(lambda a, setup, own: a.init(setup, own), inputs, population)

    def report(self, inputs: Inputs, state: Any) -> tuple[Population, dict[str, Array]]:
        """What a run shows of itself: its members and its diagnostics."""
        return self._each_run(
            lambda a, setup, own: (a.population(setup, own), a.diagnostics(own)), inputs, state
        )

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
        per_run = materialize(per_run)
        if self.layout is None:
            return lax.switch(inputs.branch, branches, per_run)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *(b(per_run) for b in branches))


def step_key(seed: Array, step: Array) -> Array:
    """A run's randomness depends on its seed and step alone, never on batches or chunks."""
    return jnp.stack([seed.astype(jnp.uint32), step.astype(jnp.uint32)])


def sample(size: int, space: Space, seed: Array, step: Array) -> Array:
    """A random population. It depends on the seed and the box, not on the algorithm."""
    return space.sample(Draws.from_key(step_key(seed, step)), size)


def first_evaluation(algorithm: Algorithm, step: Any) -> Any:
    """The number of a step's first point, for its random key. Step 0 is the first population."""
    return algorithm.size + (step - 1) * algorithm.batch_size


def evaluator(functions: Functions, instance: ProblemInputs) -> Callable[..., Any]:
    """From points to a population with objectives to minimise, and the values behind it."""

    def evaluate(X: Array, keys: Any = None) -> tuple[Population, Values]:
        if functions.repair is not None:
            X = instance.space.snap(functions.mended(X, instance.data))
            X = materialize(X)  # so that the very same point is evaluated and stored
        values = materialize(functions.traced(X, instance.data, keys))
        excess = jnp.concatenate([values.G, jnp.abs(values.H) - instance.tolerance], axis=1)
        return Population.from_values(X, values.F * instance.signs[None], excess), values

    return evaluate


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
