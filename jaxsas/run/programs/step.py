"""Ask, evaluate, tell: the pure functions that get compiled, for one run or for a batch."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, materialize
from jaxsas.algorithms.base import Algorithm
from jaxsas.algorithms.hooks import has_outcome, has_parameter
from jaxsas.algorithms.setup import Setup
from jaxsas.core import noise, rows
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.core.rows import Values
from jaxsas.core.space import Space
from jaxsas.problems.outcome import Outcome
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.programs import remeasuring
from jaxsas.run.programs.compiler import SHARES
from jaxsas.run.programs.functions import TracedFunctions
from jaxsas.run.programs.remeasuring import Noise

Details = dict[str, Any]  # constraint values and extras, named as in `rows`


class Search(NamedTuple):
    """A job's algorithm, with its rates as arrays, and its setup."""

    algorithm: Algorithm
    setup: Setup
    noise: Noise | None = None  # if the problem is stochastic

    @property
    def remeasures(self) -> bool:
        """Whether the state is `Remeasured`, and holds the algorithm's own."""
        return self.noise is not None and not self.algorithm.averages_noise(self.setup)


class Instance(NamedTuple):
    """What evaluating a job's problem needs, apart from its functions."""

    space: Space
    signs: Any
    tolerance: Any
    data: Any


class Inputs(NamedTuple):
    """The arrays that stay the same throughout a run. They are placed on the device once."""

    search: Search
    instances: tuple[Instance, ...] = ()  # one for each of the program's functions
    branch: Any = None  # for a single run, which of them is its own


class Layout(NamedTuple):
    """How a batch lies along the axes [job, seed] of its state.

    An axis is given for each leaf: 0 if it differs between the jobs, and None if they share it.
    """

    job_counts: tuple[int, ...]  # how many jobs have each of the program's functions
    search_axes: tuple[int | None, ...]
    instance_axes: tuple[tuple[int | None, ...], ...]


@dataclass(frozen=True, eq=False)
class Program:
    """What is static about some runs. Without a layout, it is for one run at a time."""

    size: int
    batch_size: int
    steps: int  # in a generation
    functions: tuple[TracedFunctions, ...] = ()  # none if the host evaluates
    refinement: Refinement | None = None
    layout: Layout | None = None
    detailed: bool = False  # whether evaluations bring their constraint values and extras along
    shares: int = 1  # how many devices make the same run, each evaluating a share of its points

    def start(
        self, inputs: Inputs, seeds: Array, bare: Array, known: Population
    ) -> tuple[Any, tuple[Population, Details]]:
        """The first state, and the evaluations made for it.

        The user's rows lead the population. They are `known` with their values, or `bare`.
        """

        def points(search: Search, seed: Array, bare: Array, known: Population) -> Array:
            X = sample(self.size, search.setup.space, seed, jnp.int32(0))
            return X[len(known.X) :].at[: len(bare)].set(bare)

        def init(search: Search, known: Population, fresh: Population, details: Details) -> Any:
            def padded(column: Array) -> Array:
                return jnp.concatenate(
                    [jnp.full((len(known.X), *column.shape[1:]), jnp.nan), column]
                )

            return _init(search, known.join(fresh), jax.tree.map(padded, details))

        X = self._each_run(points, inputs, seeds, bare, known)
        made = self._evaluate(inputs, X, seeds, jnp.int32(0))
        return self._each_run(init, inputs, known, *made), made

    def advance(
        self, inputs: Inputs, state: Any, seeds: Array, first: Array, last: Array
    ) -> tuple[Any, Array]:
        """Make the steps from `first` to `last`. Returns the state, and the failures of `step`."""

        def step(done: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, (failed, _) = self.step(inputs, carry[0], seeds, done + 1)
            return state, carry[1] + failed

        none = jnp.zeros((*seeds.shape, 2), jnp.int32)
        return lax.fori_loop(first - 1, last, step, (state, none))

    def generation(self, inputs: Inputs, state: Any, seeds: Array, first: Array) -> Any:
        """For logged runs: one generation, and its evaluations as [*runs, step, point, ...]."""
        steps = first + jnp.arange(self.steps, dtype=first.dtype)
        state, (failed, made) = lax.scan(
            lambda s, at: self.step(inputs, s, seeds, at), state, steps
        )
        return state, failed.sum(0), jax.tree.map(lambda a: jnp.moveaxis(a, 0, seeds.ndim), made)

    def step(self, inputs: Inputs, state: Any, seeds: Array, step: Array) -> tuple[Any, Any]:
        """Returns the state, and beside it the failures and the evaluations.

        The failures are two counts: of all points that failed, and of those among them that were
        void, since the algorithm gave NaN for them.
        """
        X, notes, void = self.ask(inputs, state, seeds, step)

        def bred() -> tuple[Any, ...]:
            first = first_evaluation(self.size, self.batch_size, step)
            children, details = self._evaluate(inputs, X, seeds, first)
            children = children.failing(void)
            return children, count_true(jnp.stack([children.failed, void], -2)), notes, details

        def refined() -> tuple[Any, ...]:
            def descend(functions: TracedFunctions, instance: Instance, members: Population) -> Any:
                assert self.refinement is not None
                return descent(self.refinement, functions, instance, members)

            unasked = notes and self._each_run(
                lambda search, own: tuple(map(search.algorithm.unasked, own)), inputs, notes
            )
            members, failed = self._each_problem(descend, inputs, state.population)
            return members, jnp.stack([failed, jnp.zeros_like(failed)], -1), unasked, {}

        # All runs of a batch are at the same step, so only one branch executes.
        children, failed, noted, details = (
            lax.cond(step % self.refinement.every == 0, refined, bred)
            if self.refinement
            else bred()
        )
        state = self.tell(inputs, state, seeds, step, children, details, noted)
        return state, (failed, (children, details))

    def init(self, inputs: Inputs, population: Population, details: Details) -> Any:
        return self._each_run(_init, inputs, population, details)

    def recall(self, inputs: Inputs, state: Any, earlier: Population) -> Any:
        def one(search: Search, state: Any, earlier: Population) -> Any:
            recalled = search.algorithm.recall(search.setup, _searching(search, state), earlier)
            return state._replace(searching=recalled) if search.remeasures else recalled

        return self._each_run(one, inputs, state, earlier)

    def ask(
        self, inputs: Inputs, state: Any, seeds: Array, step: Array
    ) -> tuple[Array, Any, Array]:
        """The points, the notes that `ask` passes on to `tell`, and which points are void.

        A void point held NaN. One within the bounds stands in for it, and must be told as failed.
        """

        def one(search: Search, state: Any, seed: Array) -> tuple[Array, Any, Array]:
            algorithm, setup, searching = search.algorithm, search.setup, _searching(search, state)
            X, notes = algorithm.propose(setup, searching, step_key(seed, step))
            space, expected = setup.space, (self.batch_size, setup.space.lower.shape[1])
            if jnp.shape(X) != expected:
                raise ValueError(
                    f"ask of {algorithm.name} must give shape {expected}, got {jnp.shape(X)}"
                )
            if search.remeasures:
                measuring, due = self._measuring(search, step)
                X = jnp.where(measuring, algorithm.population(setup, searching).X[due], X)
            snapped = space.snap(jnp.where(jnp.isnan(X), space.lower, X).astype(space.lower.dtype))
            return snapped, notes, jnp.isnan(X).any(axis=1)

        return self._each_run(one, inputs, state, seeds)

    def tell(self, inputs: Inputs, state: Any, seeds: Array, step: Array, *told: Any) -> Any:
        """`told` is the children, their details and the notes."""

        def one(search: Search, state: Any, seed: Array, *told: Any) -> Any:
            algorithm, (children, details, notes) = search.algorithm, told

            def searched(children: Population) -> Any:
                named = _arguments_for(search, algorithm.tell, children, details)
                searching, key = _searching(search, state), step_key(seed, step)
                return algorithm.tell(search.setup, searching, children, key, *notes, **named)

            if not search.remeasures:
                return searched(children)
            measuring, due = self._measuring(search, step)
            excess = noise.fitted(_excess(search, children, details), state.measured.excess)
            feasible = algorithm.population(search.setup, state.searching).feasible
            cautious = remeasuring.with_margin(state, children, excess)
            return lax.cond(
                measuring,
                lambda: remeasuring.after_measuring(state, due, feasible, children, excess),
                lambda: remeasuring.after_search(state, searched(cautious)),
            )

        return self._each_run(one, inputs, state, seeds, *told)

    def report(self, inputs: Inputs, state: Any) -> tuple[Population, dict[str, Array]]:
        """What a run shows of itself: its members and its diagnostics."""

        def one(search: Search, state: Any) -> tuple[Population, dict[str, Array]]:
            algorithm = search.algorithm
            shown = state.shown if search.remeasures else algorithm.population(search.setup, state)
            return shown, algorithm.diagnostics(_searching(search, state))

        return self._each_run(one, inputs, state)

    def _measuring(self, search: Search, step: Array) -> tuple[Array, Array]:
        """Whether this step of a noisy run evaluates members again, and which."""
        assert search.noise is not None
        measuring = remeasuring.is_measuring((step - 1) // self.steps + 1, search.noise.closing)
        return measuring, remeasuring.members_due(self.size, self.batch_size, step)

    @jax.named_scope("evaluation")
    def _evaluate(
        self, inputs: Inputs, X: Array, seeds: Array, first: Array
    ) -> tuple[Population, Details]:
        """The points, repaired and evaluated. `first` is the number of the first evaluation."""

        def one(functions: TracedFunctions, instance: Instance, own: tuple[Array, Array]) -> Any:
            X, seed = own
            count, share = len(X), -(-len(X) // self.shares)
            keys = noise.keys(seed, first, count) if functions.stochastic else None
            if functions.common_noise:
                born = (first - self.size) // (self.steps * self.batch_size) + 1
                keys = noise.keys(seed, jnp.maximum(born, 0), count, True)
            if self.shares > 1:
                at = jnp.minimum(lax.axis_index(SHARES) * share + jnp.arange(share), count - 1)
                X, keys = jax.tree.map(lambda array: array[at], (X, keys))
            population, values = evaluate(functions, instance, X, keys)
            return population, values.details if self.detailed else {}

        made = self._each_problem(one, inputs, (X, seeds))
        if self.shares == 1:
            return made
        return jax.tree.map(
            lambda a: lax.all_gather(a, SHARES, axis=2, tiled=True)[:, :, : X.shape[2]], made
        )

    def _each_run(self, function: Callable[..., Any], inputs: Inputs, *per_run: Any) -> Any:
        """`function(search, *per_run)`, once over all the runs."""
        if self.layout is None:
            return function(inputs.search, *per_run)
        return _over_jobs_and_seeds(function, self.layout.search_axes, inputs.search, per_run)

    def _each_problem(self, function: Callable[..., Any], inputs: Inputs, per_run: Any) -> Any:
        """`function(functions, instance, per_run)`, where each problem sees its own runs only."""

        def branch(at: int, per_run: Any) -> Any:
            one = functools.partial(function, self.functions[at])
            if self.layout is None:
                return one(inputs.instances[at], per_run)
            start, stop = sum(self.layout.job_counts[:at]), sum(self.layout.job_counts[: at + 1])
            own = jax.tree.map(lambda array: array[start:stop], per_run)
            axes = self.layout.instance_axes[at]
            return _over_jobs_and_seeds(one, axes, inputs.instances[at], (own,))

        branches = [functools.partial(branch, at) for at in range(len(self.functions))]
        per_run = materialize(per_run)
        if self.layout is None:
            return lax.switch(inputs.branch, branches, per_run)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *(b(per_run) for b in branches))


def step_key(seed: Array, step: Array) -> Array:
    """A run's randomness depends on its seed and step alone, never on batches or chunks."""
    return jnp.stack([seed.astype(jnp.uint32), step.astype(jnp.uint32)])


def sample(size: int, space: Space, seed: Array, step: Array) -> Array:
    """A random population. It depends on the seed and the box, not on the algorithm."""
    return space.drawn_to_start(space.sample(Draws.from_key(step_key(seed, step)), size))


def first_evaluation(size: int, batch_size: int, step: Any) -> Any:
    """The number of a step's first point, for its random key. Step 0 is the first population."""
    return size + (step - 1) * batch_size


def evaluate(
    functions: TracedFunctions, instance: Instance, X: Array, keys: Any = None
) -> tuple[Population, Values]:
    """From points to a population with objectives to minimise, and the values behind it."""
    if functions.repairs:
        X = instance.space.snap(functions.mended(X, instance.data), linear=False)
        X = materialize(X)  # so that the very same point is evaluated and stored
    values = materialize(functions.values(X, instance.data, keys))
    excess = jnp.concatenate([values.G, jnp.abs(values.H) - instance.tolerance], axis=1)
    if functions.may_leave_linear:
        excess = jnp.concatenate([excess, functions.beyond_linear(X)], axis=1)
    return Population.from_values(X, values.F * instance.signs[None], excess), values


def descent(
    refinement: Refinement, functions: TracedFunctions, instance: Instance, members: Population
) -> tuple[Population, Array]:
    """The members after gradient steps, and the number of failed evaluations."""
    return refinement.descend(
        lambda X: evaluate(functions, instance, X)[0], instance.space, members
    )


def _init(search: Search, population: Population, details: Details) -> Any:
    named = _arguments_for(search, search.algorithm.init, population, details)
    state = search.algorithm.init(search.setup, population, **named)
    if not search.remeasures:
        return state
    return remeasuring.first_state(state, population, _excess(search, population, details))


def _searching(search: Search, state: Any) -> Any:
    """The algorithm's own state."""
    return state.searching if search.remeasures else state


def _arguments_for(
    search: Search, method: Callable[..., Any], points: Population, details: Details
) -> Details:
    """`outcome`, and under noise `excess`, if the method takes them."""
    named: Details = {}
    if has_outcome(method):
        named["outcome"] = _outcome(points, details)
    if search.noise is not None and has_parameter(method, "excess"):
        named["excess"] = _excess(search, points, details)
    return named


def _outcome(points: Population, details: Details) -> Outcome:
    """With every number in the run's precision."""
    columns = {name: column.astype(points.F.dtype) for name, column in details.items()}
    G, H = (columns.get(name, points.F[:, :0]) for name in rows.CONSTRAINTS)
    return Outcome(points.F, G, H, rows.under(rows.EXTRAS, columns))


def _excess(search: Search, points: Population, details: Details) -> Array:
    assert search.noise is not None
    outcome = _outcome(points, details)
    return noise.excess(points, outcome.constraints, outcome.equalities, search.noise.tolerance)


def _over_jobs_and_seeds(
    function: Callable[..., Any], axes: tuple[int | None, ...], per_job: Any, per_run: Any
) -> Any:
    leaves, structure = jax.tree.flatten(per_job)

    def one(leaves: tuple[Array, ...], per_run: Any) -> Any:
        return function(jax.tree.unflatten(structure, leaves), *per_run)

    return jax.vmap(jax.vmap(one, (None, 0)), (axes, 0))(tuple(leaves), per_run)
