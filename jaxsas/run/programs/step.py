"""The algorithm's programs: `init`, `ask`, `tell` and `report`, for one run or for a batch.

They hold nothing of the problem's functions, so they are compiled once for an algorithm and shape.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import PyTree
from jaxsas.algorithms.base import Algorithm, has_parameter
from jaxsas.algorithms.setup import Setup
from jaxsas.core import noise, rows
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.core.space import Space
from jaxsas.problems.outcome import Outcome
from jaxsas.run.programs import remeasuring
from jaxsas.run.programs.remeasuring import Noise

Details = dict[str, Array]  # constraint values and extras, named as in `rows`
Axes = tuple[int | None, ...]  # for each leaf: 0 if it differs between jobs, None if they share it


class Search(NamedTuple):
    """The inputs of these programs: a job's algorithm, with its rates as arrays, and its setup."""

    algorithm: Algorithm
    setup: Setup
    noise: Noise | None = None  # if the problem is stochastic

    @property
    def remeasures(self) -> bool:
        """Whether the state is `Remeasured`, and holds the algorithm's own."""
        return self.noise is not None and not self.algorithm.traits.averages_noise


class Proposal(NamedTuple):
    """What `ask` gives."""

    X: Array
    void: Array  # where the algorithm gave NaN; a valid point stands in, and is told as failed
    note: PyTree  # for `tell`, or None


@dataclass(frozen=True)
class Steps:
    """With `axes`, every argument but the search and the step leads with the axes [job, seed]."""

    size: int
    batch_size: int
    per_generation: int
    axes: Axes | None = None

    def init(self, search: Search, population: Population, details: Details) -> PyTree:
        def one(search: Search, population: Population, details: Details) -> PyTree:
            named = _arguments_for(search, search.algorithm.init, population, details)
            state = search.algorithm.init(search.setup, population, **named)
            if not search.remeasures:
                return state
            return remeasuring.first_state(state, population, _excess(search, population, details))

        return each_run(one, self.axes, search, population, details)

    def recall(self, search: Search, state: PyTree, earlier: Population) -> PyTree:
        def one(search: Search, state: PyTree, earlier: Population) -> PyTree:
            recalled = search.algorithm.recall(search.setup, _searching(search, state), earlier)
            return state._replace(searching=recalled) if search.remeasures else recalled

        return each_run(one, self.axes, search, state, earlier)

    def ask(self, search: Search, state: PyTree, seeds: Array, step: Array) -> Proposal:
        def one(search: Search, state: PyTree, seed: Array) -> Proposal:
            algorithm, setup, searching = search.algorithm, search.setup, _searching(search, state)
            asked = algorithm.ask(setup, searching, step_key(seed, step))
            X, note = asked if isinstance(asked, tuple) else (asked, None)
            space, expected = setup.space, (self.batch_size, setup.space.lower.shape[1])
            if jnp.shape(X) != expected:
                raise ValueError(
                    f"ask of {algorithm.name} must give shape {expected}, got {jnp.shape(X)}"
                )
            if search.remeasures:
                measuring, due = self._measuring(search, step)
                X = jnp.where(measuring, algorithm.population(setup, searching).X[due], X)
            snapped = space.snap(jnp.where(jnp.isnan(X), space.lower, X).astype(space.lower.dtype))
            return Proposal(snapped, jnp.isnan(X).any(axis=1), note)

        return each_run(one, self.axes, search, state, seeds)

    def to_refine(self, search: Search, state: PyTree, note: PyTree) -> tuple[Population, PyTree]:
        """The members that a refinement starts from, and the note that goes with its points."""

        def one(search: Search, state: PyTree, note: PyTree) -> tuple[Population, PyTree]:
            return state.population, search.algorithm.unasked(note)

        return each_run(one, self.axes, search, state, note)

    def tell(
        self,
        search: Search,
        state: PyTree,
        seeds: Array,
        step: Array,
        children: Population,
        details: Details,
        note: PyTree,
    ) -> PyTree:
        def one(search: Search, state: PyTree, seed: Array, told: PyTree) -> PyTree:
            algorithm, (children, details, note) = search.algorithm, told

            def searched(children: Population) -> PyTree:
                named = _arguments_for(search, algorithm.tell, children, details)
                searching, key = _searching(search, state), step_key(seed, step)
                notes = () if note is None else (note,)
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

        return each_run(one, self.axes, search, state, seeds, (children, details, note))

    def report(self, search: Search, state: PyTree) -> tuple[Population, dict[str, Array]]:
        """What a run shows of itself: its members and its diagnostics."""

        def one(search: Search, state: PyTree) -> tuple[Population, dict[str, Array]]:
            algorithm = search.algorithm
            shown = state.shown if search.remeasures else algorithm.population(search.setup, state)
            return shown, algorithm.diagnostics(_searching(search, state))

        return each_run(one, self.axes, search, state)

    def generation_of(self, step: PyTree) -> PyTree:
        """Steps count from 1, and so do the generations after the first population."""
        return (step - 1) // self.per_generation + 1

    def first_evaluation(self, step: PyTree) -> PyTree:
        """The number of a step's first point, from which its random keys are counted."""
        return self.size + (step - 1) * self.batch_size

    def _measuring(self, search: Search, step: Array) -> tuple[Array, Array]:
        """Whether this step of a noisy run evaluates members again, and which."""
        assert search.noise is not None
        measuring = remeasuring.is_measuring(self.generation_of(step), search.noise.closing)
        return measuring, remeasuring.members_due(self.size, self.batch_size, step)


def step_key(seed: Array, step: Array) -> Array:
    """A run's randomness depends on its seed and step alone, never on batches or chunks."""
    return jnp.stack([seed.astype(jnp.uint32), step.astype(jnp.uint32)])


def sample(size: int, space: Space, seed: Array, step: Array) -> Array:
    """A random population. It depends on the seed and the box, not on the algorithm."""
    return space.drawn_to_start(space.sample(Draws.from_key(step_key(seed, step)), size))


def each_run(
    function: Callable[..., PyTree], axes: Axes | None, per_job: PyTree, *per_run: PyTree
) -> PyTree:
    """`function(per_job, *per_run)` over the axes [job, seed], or without `axes` for one run."""
    if axes is None:
        return function(per_job, *per_run)
    leaves, structure = jax.tree.flatten(per_job)

    def one(leaves: tuple[Array, ...], per_run: PyTree) -> PyTree:
        return function(jax.tree.unflatten(structure, leaves), *per_run)

    return jax.vmap(jax.vmap(one, (None, 0)), (axes, 0))(tuple(leaves), per_run)


def _searching(search: Search, state: PyTree) -> PyTree:
    """The algorithm's own state."""
    return state.searching if search.remeasures else state


def _arguments_for(
    search: Search, method: Callable[..., PyTree], points: Population, details: Details
) -> dict[str, PyTree]:
    """`outcome`, and under noise `excess`, if the method takes them."""
    named: dict[str, PyTree] = {}
    if has_parameter(method, "outcome"):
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
